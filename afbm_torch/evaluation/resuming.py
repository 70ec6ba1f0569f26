"""Deciding whether a stored record is of this very sweep.

Descriptions cannot be complete, so behaviour is compared too: the signatures that the record was
started with, and the counts of some of its frames, made again.
"""

import hashlib
import shutil
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from afbm_torch.detectors.base import Detector, overrides
from afbm_torch.detectors.calling import AnyDetector, evaluating, uncompiled
from afbm_torch.errors import InputError, require
from afbm_torch.evaluation.case import Case
from afbm_torch.settings.components import DETECTORS, describe
from afbm_torch.settings.layers import differences
from afbm_torch.settings.links import describe_link
from afbm_torch.settings.sections import Evaluation
from afbm_torch.storage.fidelity import link_signature, plain_attributes, scalars
from afbm_torch.storage.record import Point, Record
from afbm_torch.tensors import seeded

# These two change no count that is already made.
_FREE = ("frames", "target_ber")
# What another machine's rounding may change: a signature, and the counts of a few frames.
_SIGNATURE_TOLERANCE = 1e-4
_ROUNDED_SHARE = 0.125


def new_record(cases: Sequence[Case], seed: int) -> Record:
    settings = cases[0].settings
    identity = {
        "seed": seed,
        "evaluation": {k: v for k, v in asdict(settings).items() if k not in _FREE},
        "links": {case.label: _identity(case) for case in cases},
    }
    return Record(identity, {case.label: [Point() for _ in settings.snr_db] for case in cases})


@torch.no_grad()
def signed_record(cases: Sequence[Case], seed: int) -> Record:
    record = new_record(cases, seed)
    record.signatures = {case.label: _signatures(case) for case in cases}
    return record


@torch.no_grad()
def resumed_record(cases: Sequence[Case], seed: int, path: Path) -> Record:
    """The record at `path` if there is one, which must be of this very sweep."""
    if not path.exists():
        return signed_record(cases, seed)
    stored = Record.load(path)
    for case in cases:
        _adopt_layout(case, stored)
    _refuse(path, _changed_settings(cases, stored, new_record(cases, seed)))
    record = signed_record(cases, seed)
    for case in cases:
        if stored.version == 1 and case.link.channel.line_of_sight:
            _set_aside(path, case.label)
            continue
        old, new = stored.signatures.get(case.label, {}), record.signatures[case.label]
        _refuse(path, [f"{name} behaves differently" for name in _apart(old, new)])
        _refuse(path, _recounted(case, stored.points[case.label], seed, exactly=old == new))
        record.points[case.label] = stored.points[case.label]
    return record


def _refuse(path: Path, changed: list[str]) -> None:
    require(
        not changed,
        f"{path.parent} holds a sweep with other settings: {'; '.join(changed[:4])}. "
        "Use another --out.",
    )


def _identity(case: Case) -> dict[str, Any]:
    link = {}
    with suppress(InputError):  # Its signature stands for it.
        link = describe_link(case.link)
    return {
        "link": link,
        "attributes": {
            name: scalars(part)
            for name, part in (("channel", case.link.channel), ("waveform", case.link.waveform))
            if not type(part).__module__.startswith("afbm_torch.")
        },
        "detectors": {name: _fingerprint(one) for name, one in case.detectors.items()},
        "layers": {name: len(columns) for name, columns in case.columns.items()},
    }


def _fingerprint(detector: AnyDetector) -> dict[str, Any]:
    detector = uncompiled(detector)
    settings: dict[str, Any] = {
        "type": getattr(detector, "__qualname__", type(detector).__qualname__)
    }
    if isinstance(detector, partial):
        bound = {str(i): value for i, value in enumerate(detector.args)} | detector.keywords
        settings |= {k: repr(v) for k, v in bound.items() if isinstance(v, int | float | str)}
    if isinstance(detector, nn.Module):
        with suppress(InputError):  # Its signature stands for it.
            settings = describe(detector, DETECTORS)
        digest = hashlib.sha256()
        for value in detector.state_dict().values():
            digest.update(value.cpu().reshape(-1).contiguous().view(torch.uint8).numpy().tobytes())
        # Whole numbers and lists are left to the signature, as they may only count the calls.
        held = plain_attributes(detector).items()
        settings["attributes"] = {k: repr(v) for k, v in held if isinstance(v, float)}
        settings["weights"] = digest.hexdigest()[:16]
    return settings


def _signatures(case: Case) -> dict[str, list[float]]:
    """Soft outputs, which show a change even where it flips no decision of these few frames."""
    found = {f"the link {case.label}": link_signature(case.link).tolist()}
    frames = case.link.frames(range(min(4, case.settings.batch_size)), stream="validation")
    snr_db = np.linspace(case.settings.snr_db[0], case.settings.snr_db[-1], len(frames.bits))
    with evaluating(case.detectors.values()), seeded(0):
        for name, detector in case.detectors.items():
            llr = (
                case.run(name, detector, frames, torch.tensor(snr_db)).llrs[0].double().nan_to_num()
            )
            found[f"the detector {name}"] = (
                (llr * (2.0 * frames.bits - 1)).asinh().mean((1, 2)).tolist()
            )
    return found


def _apart(old: Mapping[str, list[float]], new: Mapping[str, list[float]]) -> list[str]:
    """The names whose signatures differ in more than one number, which may be a chaotic frame's."""
    misses = {
        name: np.sum(~np.isclose(old[name], values, _SIGNATURE_TOLERANCE, 0))
        for name, values in new.items()
        if name in old
    }
    return [name for name, count in misses.items() if count > min(1, len(new[name]) - 1)]


def _adopt_layout(case: Case, stored: Record) -> None:
    """Version 1 named a subclass after its base, and counted only our own detectors by layer."""
    earlier = stored.identity["links"].get(case.label)
    if earlier is None:
        return
    if stored.version == 1 and len(earlier["detectors"]) == len(case.detectors):
        pairs = zip(earlier["detectors"].items(), case.detectors.items(), strict=True)
        earlier["detectors"] = {
            name if name.startswith(type(detector).__name__) else old: fingerprint
            for (old, fingerprint), (name, detector) in pairs
        }
    for name, detector in case.detectors.items():
        ours = isinstance(detector, Detector) and not overrides(detector, Detector, "forward")
        if earlier.get("layers", {}).get(name, 0 if ours else 1) == 1:
            case.count_only_last_layer(name)


def _changed_settings(cases: Sequence[Case], stored: Record, record: Record) -> list[str]:
    old, new = stored.identity, record.identity
    # A key that the record's release did not have had the effect of its default.
    defaults = {k: v for k, v in asdict(Evaluation()).items() if k not in _FREE}
    changed = differences(old.get("seed"), new["seed"], "seed")
    changed |= differences(defaults | old["evaluation"], new["evaluation"], "evaluation")
    changed |= differences(sorted(old["links"]), sorted(new["links"]), "the links")
    for label in old["links"].keys() & new["links"].keys():
        was, now = old["links"][label], new["links"][label]
        # The order of the detectors is that of the table's columns.
        changed |= differences(list(was["detectors"]), list(now["detectors"]), "the detectors")
        changed |= differences(_shared(was, now), _shared(now, was), label)
    done = max(point.frames for points in stored.points.values() for point in points)
    if done > cases[0].settings.frames:
        changed["frames"] = f"evaluation.frames ({done} are already run)"
    return list(changed.values())


def _shared(settings: Any, other: Any) -> Any:
    """`settings` without the keys that `other` lacks. Behaviour shows whether those matter."""
    if not isinstance(settings, dict) or not isinstance(other, dict):
        return settings
    return {key: _shared(value, other[key]) for key, value in settings.items() if key in other}


def _recounted(case: Case, points: list[Point], seed: int, exactly: bool) -> list[str]:
    """Count each point's first batch and its worst again, and name the curves that differ.

    `exactly` says that the signatures came out the same to the last digit.
    """
    size, changed = case.settings.batch_size, {}
    finals = [columns[-1] for columns in case.columns.values()]
    wanted: dict[range, dict[int, Point]] = {}
    for index, point in enumerate(points):
        if point.frames and point.table().shape[1] != case.width:
            return [f"the detectors on {case.label} have other depths"]
        if point.frames:
            worst = int(point.table()[:, finals].sum(1).argmax()) // size * size
            for first in {0, worst}:
                wanted.setdefault(range(first, min(first + size, point.frames)), {})[index] = point
    for indices, some in wanted.items():
        for index, table in case.count(indices, some, seed).items():
            apart = np.abs(table - points[index].table()[indices.start : indices.stop])
            few = int(_ROUNDED_SHARE * len(indices))
            for name, columns in case.columns.items():
                # Rounding flips a bit here and there, and moves a diverging frame's count a lot.
                some_bits, many_bits = (np.sum(apart[:, columns[-1]] > x) for x in (0.01, 1))
                strict = exactly and name in case.detectors
                if some_bits > max(few, 1) or many_bits > (0 if strict else few):
                    changed[name] = f"{name} now makes other errors on {case.label}'s frames"
    return list(changed.values())


def _set_aside(path: Path, label: str) -> None:
    kept = path.with_name(f"{path.stem}-version-1{path.suffix}")
    shutil.copyfile(path, kept)
    warnings.warn(
        f"{label} was counted with the wrong sign on its line of sight's Doppler, and is counted "
        f"again. The old counts are in {kept}.",
        stacklevel=1,
    )
