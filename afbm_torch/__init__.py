"""Deep-unfolded detection of Affine Filter Bank Modulation.

The names in `__all__` are the public API; everything else is internal. They load on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from afbm_torch.channels.model import ChannelModel as ChannelModel
    from afbm_torch.channels.propagation import DoublyDispersiveChannel as DoublyDispersiveChannel
    from afbm_torch.channels.propagation import Paths as Paths
    from afbm_torch.detectors.exact import EP as EP
    from afbm_torch.detectors.exact import LMMSE as LMMSE
    from afbm_torch.detectors.gabp import GaBP as GaBP
    from afbm_torch.detectors.unfolded_ep import UnfoldedEP as UnfoldedEP
    from afbm_torch.detectors.unfolded_gabp import UnfoldedGaBP as UnfoldedGaBP
    from afbm_torch.errors import InputError as InputError
    from afbm_torch.evaluation.api import evaluate as evaluate
    from afbm_torch.link.link import Link as Link
    from afbm_torch.settings.detector_file import load_detector as load_detector
    from afbm_torch.settings.detector_file import load_link as load_link
    from afbm_torch.settings.detector_file import save_detector as save_detector
    from afbm_torch.waveforms.afbm import AFBM as AFBM
    from afbm_torch.waveforms.afdm import AFDM as AFDM
    from afbm_torch.waveforms.base import Waveform as Waveform
    from afbm_torch.waveforms.metrics import ambiguity_db as ambiguity_db
    from afbm_torch.waveforms.metrics import emission_db as emission_db
    from afbm_torch.waveforms.metrics import papr_db as papr_db
    from afbm_torch.waveforms.metrics import sir_db as sir_db
    from afbm_torch.waveforms.metrics import spectrum_db as spectrum_db
    from afbm_torch.waveforms.ofdm import OFDM as OFDM
    from afbm_torch.waveforms.otfs import OTFS as OTFS

__version__ = "0.1.0"

_EXPORTS = {
    "channels.model": ["ChannelModel"],
    "channels.propagation": ["DoublyDispersiveChannel", "Paths"],
    "detectors.exact": ["EP", "LMMSE"],
    "detectors.gabp": ["GaBP"],
    "detectors.unfolded_ep": ["UnfoldedEP"],
    "detectors.unfolded_gabp": ["UnfoldedGaBP"],
    "errors": ["InputError"],
    "evaluation.api": ["evaluate"],
    "link.link": ["Link"],
    "settings.detector_file": ["load_detector", "load_link", "save_detector"],
    "waveforms.afbm": ["AFBM"],
    "waveforms.afdm": ["AFDM"],
    "waveforms.base": ["Waveform"],
    "waveforms.metrics": ["ambiguity_db", "emission_db", "papr_db", "sir_db", "spectrum_db"],
    "waveforms.ofdm": ["OFDM"],
    "waveforms.otfs": ["OTFS"],
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'afbm_torch' has no attribute {name!r}")
    return getattr(import_module(f"afbm_torch.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
