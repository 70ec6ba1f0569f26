"""Keeping a kernel from standing in for torch code that has been changed.

Each file that a kernel copies ends with a call of `copied_by_kernel`. The kernel runs only while
those files are as they were, on disk and in memory. A test traces the torch code, and fails if it
passes through a file that lacks the call.
"""

import hashlib
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple


class _Original(NamedTuple):
    digest: str
    is_edited: bool
    members: list[tuple[Any, dict[str, Any]]]
    """The module and each of its classes, with what they held once they were defined."""


_originals: dict[str, _Original] = {}


def copied_by_kernel(name: str, digest: str) -> None:
    """`digest` is that of the text above this call, when the kernel last matched it."""
    module = sys.modules[name]
    source = Path(str(module.__file__)).read_text("utf-8").rpartition("copied_by_kernel(")[0]
    found = hashlib.sha256(source.encode()).hexdigest()[:8]
    classes = [c for c in vars(module).values() if isinstance(c, type) and c.__module__ == name]
    members = [(owner, dict(vars(owner))) for owner in (module, *classes)]
    _originals[name] = _Original(found, found != digest, members)


def changed_modules(*names: str) -> list[str]:
    """Those of these modules of afbm_torch that have been edited or patched."""
    changed = []
    for name in names:
        original = _originals[f"afbm_torch.{name}"]
        if original.is_edited:
            warnings.warn(
                f"afbm_torch.{name} has been edited, so its code runs in torch and not in the "
                f"faster kernel. Once the kernel does the same, set the digest at the end of that "
                f"file to {original.digest}.",
                stacklevel=1,
            )
        is_patched = any(
            not held.items() <= vars(owner).items() for owner, held in original.members
        )
        if original.is_edited or is_patched:
            changed.append(name)
    return changed
