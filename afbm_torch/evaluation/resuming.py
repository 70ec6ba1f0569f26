"""Deciding whether a stored record is of this sweep, or of a part of it.

Descriptions cannot be complete, so behaviour is compared too: the signatures that the record was
started with, and the counts of some of its frames, made again.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from afbm_torch.errors import require
from afbm_torch.evaluation.batches import modest_batches
from afbm_torch.evaluation.case import Case
from afbm_torch.evaluation.corrections import has_other_frames, other_curves, set_aside
from afbm_torch.evaluation.identity import FREE_KEYS, changes, signatures, signed_record
from afbm_torch.evaluation.metrics import BIT_ERRORS, MEASURES, is_error_measure, without_user
from afbm_torch.evaluation.migration import name_columns
from afbm_torch.evaluation.sampling import samples_alike
from afbm_torch.evaluation.settings import Evaluation
from afbm_torch.settings.layers import differences
from afbm_torch.settings.links import without_idle_keys
from afbm_torch.storage.record import NAMED_SINCE, UNNAMED, WEIGHT, Key, Point, Record

# What another machine's rounding may change: a signature, and the counts of a few frames.
_SIGNATURE_TOLERANCE = 1e-4
_ROUNDED_SHARE = 0.125


def resumed_record(cases: Sequence[Case], seed: int, path: Path) -> Record:
    """A record for `cases` with the counts at `path`, which must be of a part of this sweep."""
    if not path.exists():
        return signed_record(cases, seed)
    stored = Record.load(path)
    record = signed_record(cases, seed, stored.check_every)
    begun = [case for case in cases if case.key in stored.points]
    for case in begun:
        _follow_names(case, stored, record)
    _require_all_named(path, cases, stored)

    # What a release has corrected is taken out of `stored`, and so is compared with nothing.
    snrs, kept, corrected = stored.identity["evaluation"]["snr_db"], [], []
    for case in begun:
        was, now = (one.identity["links"][case.key] for one in (stored, record))
        was["link"] = without_idle_keys(was["link"])
        old, is_same = stored.signatures.get(case.key, {}), snrs == case.settings.snr_db
        new = record.signatures[case.key] if is_same else signatures(case, snrs, record.check_every)
        if has_other_frames(case, stored, now["link"], f"the link {case.key}" in apart(old, new)):
            del stored.identity["links"][case.key]
            corrected.append(f"the frames of {case.key}")
            continue
        obsolete = other_curves(case, stored, now["detectors"])
        for name in was["detectors"].keys() & obsolete:
            was["detectors"][name] = {}
            old.pop(f"the detector {name}", None)
        kept.append((case, old, new, obsolete))
    refuse(path, _changed_settings(cases, stored, record))

    for case, old, new, obsolete in kept:
        refuse(path, [f"{name} behaves differently" for name in apart(old, new)])
        if stored.version < NAMED_SINCE and not name_columns(case, stored):
            refuse(path, [f"the detectors on {case.key} have other depths"])
        points = record.points[case.key]
        for snr_db, point in zip(snrs, stored.points[case.key], strict=True):
            for name in obsolete:
                point.forget(name, constants=case.baselines.family_of(name))
            points[case.settings.snr_db.index(snr_db)] = point
        exactly = bool(old) and all(new.get(name) == values for name, values in old.items())
        refuse(path, _recounted(case, points, seed, record.check_every, exactly))
        corrected += obsolete
    if corrected:
        set_aside(path, stored.version, list(dict.fromkeys(corrected)))
    return record


def _require_all_named(path: Path, cases: Sequence[Case], stored: Record) -> None:
    """Every curve and metric keeps the same frames, so none can sit out."""
    links, named = stored.identity["links"], {case.key: case for case in cases}
    absent = [key for key in links if key not in named]
    for key in links.keys() & named.keys():
        absent += [name for name in links[key]["detectors"] if name not in named[key].receivers]
    known = {BIT_ERRORS, *MEASURES, *cases[0].settings.metrics}
    kept = {key for points in stored.points.values() for point in points for key in point.series}
    measured = {without_user(key.measure) for key in kept if key.curve}
    absent += sorted(f"the metric {name}" for name in measured - known)
    refuse(
        path,
        [f"it has {name}" for name in dict.fromkeys(absent)],
        "To add to it, name its links, detectors and metrics again beside the new ones. Otherwise "
        "use another --out.",
    )


def refuse(path: Path, changed: list[str], remedy: str = "Use another --out.") -> None:
    causes = "; ".join(changed[:4])
    require(not changed, f"{path.parent} holds a sweep with other settings: {causes}. {remedy}")


def apart(old: Mapping[str, list[float]], new: Mapping[str, list[float]]) -> list[str]:
    """The names whose signatures differ in more than one number, which may be a chaotic frame's."""
    misses = {
        name: np.sum(~np.isclose(old[name], values, _SIGNATURE_TOLERANCE, 0))
        if len(old[name]) == len(values)
        else np.inf
        for name, values in new.items()
        if name in old
    }
    return [name for name, count in misses.items() if count > min(1, len(new[name]) - 1)]


def _follow_names(case: Case, stored: Record, record: Record) -> None:
    """A detector that was alone went by its type, and beside others goes by its file's name.

    Version 1 named a subclass after its base, so that any of its names may have moved.
    """
    earlier, signed = stored.identity["links"][case.key], stored.signatures.get(case.key, {})
    was, now = earlier["detectors"], record.identity["links"][case.key]["detectors"]
    settled = {n for n in was.keys() & now if stored.version > 1 or not changes(was[n], now[n])}
    names: dict[str, str] = {}
    for old, new in product(was, now):
        is_free = not {old, new} & settled and old not in names and new not in names.values()
        if is_free and not changes(was[old], now[new]):
            names[old] = new
    for part in {"detectors", "layers"} & earlier.keys():
        earlier[part] = {names.get(name, name): value for name, value in earlier[part].items()}
    for old, new in names.items():
        if f"the detector {old}" in signed:
            signed[f"the detector {new}"] = signed.pop(f"the detector {old}")
    for point in stored.points[case.key]:
        pairs = point.series.items()
        point.series = {Key(names.get(k.curve, k.curve), k.measure): one for k, one in pairs}


def _changed_settings(cases: Sequence[Case], stored: Record, record: Record) -> list[str]:
    old, new = stored.identity, record.identity
    # A key that the record's release did not have had the effect of its default.
    defaults = {k: v for k, v in Evaluation().stored().items() if k not in FREE_KEYS}
    changed = differences(old.get("seed"), new["seed"], "seed")
    now = new["evaluation"]
    was = {key: value for key, value in (defaults | old["evaluation"]).items() if key in now}
    changed |= differences(was, without_additions(was, now), "evaluation")
    sampling = was["importance_sampling"], now["importance_sampling"]
    if samples_alike([case.link for case in cases], *sampling):
        changed.pop("evaluation.importance_sampling", None)
    for label in old["links"]:
        changed |= changes(old["links"][label], new["links"][label], label)
    key = WEIGHT if stored.version >= NAMED_SINCE else UNNAMED
    done = max(point.counted([key]) for points in stored.points.values() for point in points)
    if done > cases[0].settings.frames:
        changed["frames"] = f"frames ({done} are already run, so ask for at least that many)"
    return list(changed.values())


def without_additions(was: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    """The evaluation settings `now`, with their further SNRs, baselines and metrics taken back."""
    added = [name for name in now["baselines"] if name not in was["baselines"]]
    own_keys = [key for key in now if key.startswith(tuple(f"{name}_" for name in added))]
    lists = was.keys() & {"snr_db", "baselines", "metrics"}
    grown = [key for key in lists if set(was[key]) <= set(now[key])]
    return {**now} | {key: was[key] for key in own_keys + grown}


def _recounted(case: Case, points: list[Point], seed: int, size: int, exactly: bool) -> list[str]:
    """Count each point's first `size` frames and its worst again, and name what differs.

    `exactly` says that the signatures came out the same to the last digit.
    """
    batches, changed = modest_batches(case, size), {}
    wanted: dict[range, dict[int, Point]] = {}
    for index, point in enumerate(points):
        if point.frames:
            for first in {0, _worst_frame(case, point) // size * size}:
                wanted.setdefault(range(first, min(first + size, point.frames)), {})[index] = point
    for indices, some in wanted.items():
        counted = {key.curve for point in some.values() for key in point.series}
        count = partial(case.count, points=some, seed=seed, names=counted)
        results = [found for _, found in batches.run(count, indices)]
        for index, measured in results[0].items():
            for key in measured:
                new = np.concatenate([found[index][key] for found in results])
                old = points[index].values(key)[indices.start : indices.stop]
                is_strict = exactly and key.curve in case.receivers
                if not old.size or key == WEIGHT or without_user(key.measure) in MEASURES:
                    continue
                if key.measure == BIT_ERRORS and _has_other_errors(old, new, is_strict):
                    changed[key.curve] = (
                        f"{key.curve} now makes other errors on {case.key}'s frames"
                    )
                elif not is_error_measure(key.measure) and _has_other_values(old, new):
                    changed[key.measure] = f"the metric {key.measure} now gives other values"
    return list(changed.values())


def _worst_frame(case: Case, point: Point) -> int:
    total = np.zeros(point.frames)
    for errors in (point.values(Key(name, BIT_ERRORS)) for name in case.curves):
        total[: len(errors)] += errors[:, -1] if errors.size else 0
    return int(total.argmax())


def _has_other_errors(old: np.ndarray, new: np.ndarray, is_strict: bool) -> bool:
    """Rounding flips a bit here and there, and moves a diverging frame's count a lot."""
    apart, few = np.abs(new[: len(old), -1] - old[:, -1]), int(_ROUNDED_SHARE * len(new))
    some_bits, many_bits = np.sum(apart > 0.01), np.sum(apart > 1)
    has_other_depth = old.shape[1] not in (1, new.shape[1])
    return bool(has_other_depth or some_bits > max(few, 1) or many_bits > (0 if is_strict else few))


def _has_other_values(old: np.ndarray, new: np.ndarray) -> bool:
    if not new.size:
        return True
    apart = ~np.isclose(new[: len(old), -1], old[:, -1], rtol=1e-2, atol=0)
    # Where most frames have the value 0, only the others can show a change.
    telling = np.count_nonzero(np.abs(old[:, -1]) + np.abs(new[: len(old), -1]))
    return bool(apart.sum() > telling / 2)
