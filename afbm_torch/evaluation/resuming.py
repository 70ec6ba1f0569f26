"""Deciding whether a stored record is of this sweep, or of a part of it.

Descriptions cannot be complete, so behaviour is compared too: the signatures that the record was
started with, and the counts of some of its frames, made again.
"""

import hashlib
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
from afbm_torch.evaluation.case import BOUND, Case
from afbm_torch.evaluation.corrections import has_other_frames, other_curves, set_aside, shared
from afbm_torch.settings.components import DETECTORS, describe
from afbm_torch.settings.layers import differences
from afbm_torch.settings.links import describe_link, without_idle_keys
from afbm_torch.settings.sections import Evaluation
from afbm_torch.storage.fidelity import link_signature, plain_attributes, scalars
from afbm_torch.storage.record import Point, Record
from afbm_torch.tensors import seeded

# These change no count that is already made.
_FREE = ("frames", "target_ber", "target_bler", "metric")
# What another machine's rounding may change: a signature, and the counts of a few frames.
_SIGNATURE_TOLERANCE = 1e-4
_ROUNDED_SHARE = 0.125


def swept_values(cases: Sequence[Case]) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {key: [] for key in cases[0].swept}
    for key, value in (pair for case in cases for pair in case.swept.items()):
        found[key] += [value] * (value not in found[key])
    return found


def new_record(cases: Sequence[Case], seed: int) -> Record:
    settings, over = cases[0].settings, swept_values(cases)
    own = [key.removeprefix("evaluation.") for key in over]
    identity = {
        "seed": seed,
        "evaluation": {k: v for k, v in asdict(settings).items() if k not in (*_FREE, *own)},
        "over": over,
        "links": {case.key: _identity(case) for case in cases},
    }
    return Record(identity, {case.key: [Point() for _ in settings.snr_db] for case in cases})


@torch.no_grad()
def signed_record(cases: Sequence[Case], seed: int) -> Record:
    record = new_record(cases, seed)
    record.signatures = {case.key: _signatures(case, case.settings.snr_db) for case in cases}
    return record


@torch.no_grad()
def resumed_record(cases: Sequence[Case], seed: int, path: Path) -> Record:
    """A record for `cases` with the counts at `path`, which must be of a part of this sweep."""
    if not path.exists():
        return signed_record(cases, seed)
    stored = Record.load(path)
    for case in cases:
        _adopt_layout(case, stored)
    _require_all_named(path, cases, stored)
    record, snrs = signed_record(cases, seed), stored.identity["evaluation"]["snr_db"]
    recounted: dict[str, list[str]] = {}
    signatures, corrected = {}, []
    for case in (case for case in cases if case.key in stored.points):
        is_same = snrs == case.settings.snr_db
        signatures[case.key] = record.signatures[case.key] if is_same else _signatures(case, snrs)
        if _forget_other_frames(case, stored, record, signatures[case.key]):
            corrected.append(f"the frames of {case.key}")
        else:
            recounted[case.key] = _forget_other_curves(case, stored, record)
    _refuse(path, _changed_settings(cases, stored, record))
    for case in (case for case in cases if case.key in recounted):
        old, new = stored.signatures.get(case.key, {}), signatures[case.key]
        _refuse(path, [f"{name} behaves differently" for name in _apart(old, new)])
        points, places = record.points[case.key], case.places(_curves(stored, case.key))
        for snr_db, earlier in zip(snrs, stored.points[case.key], strict=True):
            if earlier.frames and earlier.table().shape[1] != len(places):
                _refuse(path, [f"the detectors on {case.key} have other depths"])
            point = earlier.rearranged(case.width, places)
            for name in recounted[case.key]:
                point.table()[:, case.places([name])[1:]] = np.nan
                point.dampings.pop(name, None)
            points[case.settings.snr_db.index(snr_db)] = point
        exactly = bool(old) and all(new.get(name) == values for name, values in old.items())
        _refuse(path, _recounted(case, points, seed, exactly))
    corrected += dict.fromkeys(name for names in recounted.values() for name in names)
    if corrected:
        set_aside(path, stored.version, corrected)
    return record


def _forget_other_frames(
    case: Case, stored: Record, record: Record, signatures: Mapping[str, list[float]]
) -> bool:
    """Take the link out of `stored` if a release has corrected its frames, and say if it has."""
    earlier, now = stored.identity["links"][case.key], record.identity["links"][case.key]
    earlier["link"] = without_idle_keys(earlier["link"])
    is_apart = f"the link {case.key}" in _apart(stored.signatures.get(case.key, {}), signatures)
    if is_other := has_other_frames(case, stored, now["link"], is_apart):
        del stored.identity["links"][case.key]
    return is_other


def _forget_other_curves(case: Case, stored: Record, record: Record) -> list[str]:
    """The curves that a release has corrected. `stored` forgets how their detectors behaved."""
    earlier, now = (one.identity["links"][case.key]["detectors"] for one in (stored, record))
    names = other_curves(case, stored, now)
    for name in earlier.keys() & set(names):
        earlier[name] = {}
        stored.signatures.get(case.key, {}).pop(f"the detector {name}", None)
    return names


def _curves(stored: Record, key: str) -> list[str]:
    """In the order of their columns."""
    baselines = sorted(stored.identity["evaluation"]["baselines"], key=lambda name: name == BOUND)
    return [*stored.identity["links"][key]["detectors"], *baselines]


def _require_all_named(path: Path, cases: Sequence[Case], stored: Record) -> None:
    """Every curve keeps the same frames, so none can sit out."""
    links, named = stored.identity["links"], {case.key: case for case in cases}
    absent = [key for key in links if key not in named]
    for key in links.keys() & named.keys():
        absent += [name for name in links[key]["detectors"] if name not in named[key].detectors]
    require(
        not absent,
        f"{path.parent} holds a sweep with other settings: it has "
        f"{'; '.join(list(dict.fromkeys(absent))[:4])}. To add to it, name its links and detectors "
        "again beside the new ones. Otherwise use another --out.",
    )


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


def _signatures(case: Case, snrs: Sequence[float]) -> dict[str, list[float]]:
    """Soft outputs, which show a change even where it flips no decision of these few frames."""
    found = {f"the link {case.key}": link_signature(case.link).tolist()}
    frames = case.link.frames(range(min(4, case.settings.batch_size)), stream="validation")
    snr_db = np.linspace(snrs[0], snrs[-1], len(frames.bits))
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
        if len(old[name]) == len(values)
        else np.inf
        for name, values in new.items()
        if name in old
    }
    return [name for name, count in misses.items() if count > min(1, len(new[name]) - 1)]


def _adopt_layout(case: Case, stored: Record) -> None:
    """Version 1 named a subclass after its base, and counted only our own detectors by layer."""
    earlier = stored.identity["links"].get(case.key)
    if earlier is None:
        return
    if stored.version == 1 and len(earlier["detectors"]) == len(case.detectors):
        pairs = zip(earlier["detectors"].items(), case.detectors.items(), strict=True)
        earlier["detectors"] = {
            name if name.startswith(type(detector).__name__) else old: fingerprint
            for (old, fingerprint), (name, detector) in pairs
        }
    _follow_names(case, stored)
    for name in earlier["detectors"].keys() & case.detectors.keys():
        detector = case.detectors[name]
        ours = isinstance(detector, Detector) and not overrides(detector, Detector, "forward")
        if earlier.get("layers", {}).get(name, 0 if ours else 1) == 1:
            case.count_only_last_layer(name)


def _follow_names(case: Case, stored: Record) -> None:
    """A detector that was alone went by its type, and beside others goes by its file's name."""
    earlier, signatures = stored.identity["links"][case.key], stored.signatures.get(case.key, {})
    unknown = {n: one for n, one in case.detectors.items() if n not in earlier["detectors"]}
    names = {}
    for old, was in earlier["detectors"].items():
        for new in list(unknown) if old not in case.detectors else ():
            now = _fingerprint(unknown[new])
            if shared(was, now) == shared(now, was):
                names[old] = new
                del unknown[new]
                break
    for part in {"detectors", "layers"} & earlier.keys():
        earlier[part] = {names.get(name, name): value for name, value in earlier[part].items()}
    for old, new in names.items():
        if f"the detector {old}" in signatures:
            signatures[f"the detector {new}"] = signatures.pop(f"the detector {old}")


def _changed_settings(cases: Sequence[Case], stored: Record, record: Record) -> list[str]:
    old, new = stored.identity, record.identity
    # A key that the record's release did not have had the effect of its default.
    defaults = {k: v for k, v in asdict(Evaluation()).items() if k not in _FREE}
    changed = differences(old.get("seed"), new["seed"], "seed")
    now = new["evaluation"]
    was = {key: value for key, value in (defaults | old["evaluation"]).items() if key in now}
    changed |= differences(was, without_additions(was, now), "evaluation")
    for label in old["links"]:
        was, now = old["links"][label], new["links"][label]
        changed |= differences(shared(was, now), shared(now, was), label)
    done = max(point.frames for points in stored.points.values() for point in points)
    if done > cases[0].settings.frames:
        changed["frames"] = f"evaluation.frames ({done} are already run)"
    return list(changed.values())


def without_additions(was: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    """The evaluation settings `now`, with their further SNRs and baselines taken back."""
    added = [name for name in now["baselines"] if name not in was["baselines"]]
    own_keys = [key for key in now if key.startswith(tuple(f"{name}_" for name in added))]
    grown = [key for key in ("snr_db", "baselines") if set(was[key]) <= set(now[key])]
    return {**now} | {key: was[key] for key in own_keys + grown}


def _recounted(case: Case, points: list[Point], seed: int, exactly: bool) -> list[str]:
    """Count each point's first batch and its worst again, and name the curves that differ.

    `exactly` says that the signatures came out the same to the last digit.
    """
    size, changed = case.settings.batch_size, {}
    finals = [columns[-1] for columns in case.columns.values()]
    wanted: dict[range, dict[int, Point]] = {}
    for index, point in enumerate(points):
        if point.frames:
            worst = int(np.nansum(point.table()[:, finals], 1).argmax()) // size * size
            for first in {0, worst}:
                wanted.setdefault(range(first, min(first + size, point.frames)), {})[index] = point
    for indices, some in wanted.items():
        firsts = np.array([point.table()[indices.start] for point in some.values()])
        counted = [n for n, c in case.columns.items() if not np.isnan(firsts[:, c[-1]]).all()]
        for index, table in case.count(indices, some, seed, counted).items():
            apart = np.abs(table - points[index].table()[indices.start : indices.stop])
            few = int(_ROUNDED_SHARE * len(indices))
            for name, columns in case.columns.items():
                # Rounding flips a bit here and there, and moves a diverging frame's count a lot.
                some_bits, many_bits = (np.sum(apart[:, columns[-1]] > x) for x in (0.01, 1))
                strict = exactly and name in case.detectors
                if some_bits > max(few, 1) or many_bits > (0 if strict else few):
                    changed[name] = f"{name} now makes other errors on {case.key}'s frames"
    return list(changed.values())
