"""Deep-unfolded detection of Affine Filter Bank Modulation.

The names in `__init__.pyi` are the public API; everything else is internal.
"""

import lazy_loader

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
