"""Saying when a stored detector is used outside the links or SNRs that it was trained on."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from afbm_torch.errors import InputError
from afbm_torch.evaluation.baselines import TRUE_CHANNEL
from afbm_torch.evaluation.case import Case
from afbm_torch.link.link import Link
from afbm_torch.receivers.base import Receiver
from afbm_torch.receivers.known_channel import unwrapped
from afbm_torch.settings.classes import Allowed
from afbm_torch.settings.layers import differences, lookup
from afbm_torch.settings.links import (
    build_links,
    by_prototype,
    describe_link,
    link_classes,
    link_sections,
)
from afbm_torch.settings.random_links import RANDOM
from afbm_torch.storage.detector_file import DetectorFile, origin
from afbm_torch.tensors import seeded

_OFFSETS = ("timing_offset", "carrier_offset_hz")
_RANGES = ("paths", "max_doppler", "speed_kmh", *_OFFSETS)
_DOPPLER_KEYS = tuple(f"channel.{key}" for key in ("max_doppler", "speed_kmh", "doppler_unit"))
_ADVICE = "It may make many more errors there. Compare it with a baseline, or fine-tune it."


class TrainingRangeWarning(UserWarning):
    """Warns that a stored detector is evaluated outside the links or SNRs of its training.

    A value within a trained range of paths or Doppler counts as trained. `afbm detect` knows only
    the size and the mean SNR of your frames, and warns of those. Calling a detector yourself checks
    nothing. A detector that was saved without `snr_db` has no range of SNRs.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=at.TrainingRangeWarning):
        ...     at.evaluate("hermite-qpsk", snr_db=[40], progress=False)
        Traceback (most recent call last):
        afbm_torch.evaluation.training_range.TrainingRangeWarning: unfolded_gabp is used ...
    """


def warn_outside_training(cases: Sequence[Case]) -> None:
    for name, receiver in cases[0].receivers.items():
        if stored := _trained(receiver):
            # Off the grid, a receiver that has trained on a mixture is meant for any link.
            mixture = lookup(stored.run_config(), "training", "other_links")
            is_general = receiver.off_grid and mixture
            found = [
                f"The link {case.key} {change}."
                for case in cases
                if stored.links and not is_general and (change := _change(stored, case.link))
            ]
            _warn(name, found + _other_snrs(stored, cases[0].settings.snr_db, margin=0))


def warn_reference_outside_training(cases: Sequence[Case]) -> None:
    """A stored detector that fails as the baseline `true_channel` would flatter every receiver."""
    for case in (case for case in cases if TRUE_CHANNEL in case.settings.baselines):
        stored = _trained(case.baselines.make(TRUE_CHANNEL, {}))
        link = case.link.without_pilot() if case.link.pilot else case.link
        if stored and stored.links and (change := _change(stored, link)):
            warnings.warn(
                f"The baseline true_channel runs {case.settings.true_channel_detector}, and the "
                f"link {case.key} {change}. Set evaluation.true_channel_detector to null for "
                "exact EP.",
                TrainingRangeWarning,
                stacklevel=2,
            )


def warn_frames_outside_training(
    name: str,
    receiver: Receiver,
    shape: tuple[int, int],
    snr_db: float,
    frames: int,
    allowed: Allowed,
) -> None:
    """Of a user's frames only the size and the mean SNR are known, the latter up to the fading."""
    if not (stored := _trained(receiver)):
        return
    links = [_built(section, allowed) for section in _sections(stored)]
    shapes = {link.shape for link in links if link}
    links = links if receiver.is_given_channel else []  # Another refuses any other size.
    found = _other_snrs(stored, [round(snr_db, 1)], margin=1 + 6 / frames**0.5)
    if links and all(links) and shape not in shapes:
        sizes = ", ".join(f"{rows} x {columns}" for rows, columns in sorted(shapes))
        found.insert(0, f"It was trained on matrices of {sizes}, not {shape[0]} x {shape[1]}.")
    _warn(name, found)


def _trained(receiver: Receiver) -> DetectorFile | None:
    stored = origin(unwrapped(receiver))
    return stored if stored and stored.weights else None


def _warn(name: str, found: list[str]) -> None:
    if found:
        message = "\n  ".join([f"{name} is used outside its training.", *found, _ADVICE])
        warnings.warn(message, TrainingRangeWarning, stacklevel=2)


def _other_snrs(stored: DetectorFile, snrs: Sequence[float], margin: float) -> list[str]:
    others = lookup(stored.run_config(), "training", "other_links")
    if not stored.snr_db or others in (RANDOM, [RANDOM]):  # Each random link has its own SNR.
        return []
    low, high = stored.snr_db[0], stored.snr_db[-1]
    below, above = [x for x in snrs if x < low - margin], [x for x in snrs if x > high + margin]
    spans = " and ".join(_span(side) for side in (below, above) if side)
    return [f"It was trained at {_span(stored.snr_db)} dB, not at {spans} dB."] if spans else []


def _span(values: Sequence[float]) -> str:
    return " to ".join(f"{value:g}" for value in sorted({min(values), max(values)}))


def _sections(stored: DetectorFile) -> list[dict[str, Any]]:
    sections = link_sections(stored.links) if stored.links else []
    return [one for section in sections for one in by_prototype(section)]


def _built(section: dict[str, Any], allowed: Allowed) -> Link | None:
    """None for a link of a user's class that may not be loaded."""
    with suppress(InputError), seeded(0), warnings.catch_warnings(action="ignore"):
        return build_links(section, allowed)[0]
    return None


def _change(stored: DetectorFile, link: Link) -> str | None:
    """How `link` differs from the most similar one in training, if it differs from all."""
    try:
        used = describe_link(link)
    except InputError:
        return "has settings that a detector file cannot hold"
    changes = []
    for section in _sections(stored):
        # Building it again fills in the keys that an older release did not have.
        built = _built(section, link_classes([link]))
        trained = describe_link(built) if built else section | {"name": None}
        changed = differences(_spelled_out(trained), _spelled_out(used))
        changed.pop("decoder_iterations", None)
        if not np.any(stored.settings.get("feedback")):  # Nothing else sees the code.
            changed.pop("code_rate", None)
        for key in _RANGES:
            value = lookup(used, "channel", key)
            value = value or 0 if key in _OFFSETS else value  # A link leaves out an offset of 0.
            if _within(value, lookup(trained, "channel", key)):
                changed = {k: v for k, v in changed.items() if not k.startswith(f"channel.{key}")}
        if built and ({"channel.speed_kmh", "channel.doppler_unit"} & changed.keys()):
            was, now = (f"{one.channel.max_doppler(one.waveform):.3g}" for one in (built, link))
            changed = {k: v for k, v in changed.items() if not k.startswith(_DOPPLER_KEYS)}
            changed |= differences(was, now, "the Doppler in cycles per frame")
        changes.append(changed)
    nearest = min(changes, key=lambda changed: ("waveform.type" in changed, len(changed)))
    shown = [nearest["waveform.type"]] if "waveform.type" in nearest else list(nearest.values())
    listed = ", ".join(shown).replace(" None", " not set")
    return f"differs from the nearest training link in {listed}" if shown else None


def _spelled_out(link: dict[str, Any]) -> dict[str, Any]:
    """With what a stored link leaves out, so that a difference reads plainly."""
    usual = {"users": 1, "tx_antennas": 1, "rx_antennas": 1, "amplifier": {}}
    usual |= {"tx_hardware": [], "rx_hardware": []}
    return usual | {key: value for key, value in link.items() if value is not None}


def _within(used: Any, trained: Any) -> bool:
    if used is None or not isinstance(trained, list):
        return False
    ends = used if isinstance(used, list) else [used]
    return bool(trained[0] <= ends[0] and ends[-1] <= trained[-1])
