"""The counts of an older record that a later release has made obsolete. They are made again."""

import shutil
import warnings
from pathlib import Path
from typing import Any

from torch import nn

from afbm_torch.channels.from_file import ChannelFile
from afbm_torch.detectors.base import Detector
from afbm_torch.detectors.ep.exact import EP
from afbm_torch.detectors.mrc import MRC
from afbm_torch.evaluation.case import Case
from afbm_torch.evaluation.identity import changes
from afbm_torch.receivers.base import Receiver
from afbm_torch.receivers.joint import JointReceiver
from afbm_torch.receivers.known_channel import unwrapped
from afbm_torch.storage.detector_file import origin
from afbm_torch.storage.record import Point, Record

CORRECTED_IN = 4
"""The first version of the record with today's EP, MRC, prefixes, files and shipped weights."""
_OFF_GRID_SINCE = 5
"""Before it, the shipped receivers, an untrained one and their baselines worked on a grid."""
_CHECKED_SINCE = 6
"""Before it, the joint receiver's steps had no limit, and no LLRs were held to the residual."""
_RETRAINED = [f"{f}-{k}" for f in ("hermite", "phydyas") for k in ("qpsk", "16qam", "16qam-ep")]


def has_other_frames(case: Case, stored: Record, link: dict[str, Any], is_apart: bool) -> bool:
    """`link` describes the case's, and `is_apart` says that its signature has changed."""
    channel = case.link.channel
    if stored.version == 1 and channel.line_of_sight:  # Its Doppler had the wrong sign.
        return True
    if stored.version >= CORRECTED_IN:
        return False
    if changes(stored.identity["links"][case.key]["link"], link):
        # A swept key could lose the settings beside it.
        return any(key.startswith("link.") for key in case.swept)
    leaks = channel.fractional_delays and case.link.waveform.prefix().length is not None
    return leaks or (isinstance(channel, ChannelFile) and is_apart)


def other_curves(case: Case, stored: Record, fingerprints: dict[str, Any]) -> list[str]:
    """The curves whose algorithm has been corrected, or whose shipped name has new weights."""
    if stored.version >= _CHECKED_SINCE:
        return []
    earlier, found = stored.identity["links"][case.key]["detectors"], []
    for name, receiver in case.receivers_at(Point()).items():
        if name not in earlier and name not in stored.identity["evaluation"]["baselines"]:
            continue
        is_corrected = stored.version < CORRECTED_IN and _is_corrected(
            case, receiver, earlier.get(name), fingerprints.get(name)
        )
        is_off_grid = stored.version < _OFF_GRID_SINCE and receiver.off_grid
        if is_corrected or is_off_grid or any(_has_changed(case, p) for p in receiver.modules()):
            found.append(name)
    return found


def _has_changed(case: Case, part: nn.Module) -> bool:
    """By `_CHECKED_SINCE`. The check of the residual moves no decision, but a decoder's input."""
    if isinstance(part, JointReceiver) or getattr(part, "lmmse_fallback", False):
        return True
    is_checked = isinstance(part, Detector) and part.checks_residual and list(part.parameters())
    return bool(is_checked and (case.link.code or case.settings.metrics))


def _is_corrected(case: Case, receiver: Receiver, was: Any, now: Any) -> bool:
    """By `CORRECTED_IN`. `was` and `now` are its fingerprints, which a baseline does not have."""
    module, file = unwrapped(receiver), origin(unwrapped(receiver))
    parts = module.modules() if isinstance(module, nn.Module) else ()
    if any(isinstance(p, MRC) or (isinstance(p, EP) and p.by_axis) for p in parts):
        return True
    is_retrained = file is not None and file.shipped_name in _RETRAINED
    if was is None:
        return is_retrained
    is_swept = any(key.startswith("detector.") for key in case.swept)
    return bool(changes(was, now)) and (is_swept or is_retrained)


def set_aside(path: Path, version: int, obsolete: list[str]) -> None:
    kept = path.with_name(f"{path.stem}-version-{version}{path.suffix}")
    shutil.copyfile(path, kept)
    warnings.warn(
        f"This release has corrected {'; '.join(obsolete[:4])}{' and more' * (len(obsolete) > 4)}, "
        f"which will be counted again. The old counts are in {kept}.",
        stacklevel=1,
    )
