"""What the rows of all tables have in common: their swept settings, and their groups."""

import json
import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from afbm_torch.evaluation.baselines import TRUE_CHANNEL

Row = dict[str, Any]
SEEDS = ("training.seed", "seed")
CRAMER_RAO = "cramer_rao"
"""The name and the `kind` of the bound's rows in a sensing sweep."""
KNOWLEDGE = "channel_knowledge"
_GIVEN = {"perfect": "true channel", "imperfect": "imperfect channel", "given": "given channel"}


def swept_keys(rows: Sequence[Row]) -> list[str]:
    """The columns that hold a swept setting."""
    return [key for key in _keys(rows) if "." in key or key in SEEDS]


def metric_names(rows: Sequence[Row]) -> list[str]:
    """The columns that have an interval, and a value in some row."""
    keys = _keys(rows)
    return [k for k in keys if f"{k}_low" in keys and any(row.get(k) is not None for row in rows)]


def given_channel(own: Sequence[Row], rows: Sequence[Row]) -> str:
    """The channel that the detector of `own` is given, if some of `rows` must estimate theirs."""
    known = set(distinct(own, KNOWLEDGE))
    is_beside_receiver = "estimated" in distinct(rows, KNOWLEDGE)
    if not is_beside_receiver or own[0].get("kind") == TRUE_CHANNEL or not known <= _GIVEN.keys():
        return ""
    return _GIVEN[known.pop() if len(known) == 1 else "given"]


def efficiency_text(rows: Sequence[Row]) -> str:
    """What the links of `rows` carry without errors, as in "0.5 bit/s/Hz", if they all share it."""
    rates = _rates(rows)
    return f"{rates.pop()} bit/s/Hz" if len(rates) == 1 and "" not in rates else ""


def have_unequal_rates(rows: Sequence[Row]) -> bool:
    return len(_rates(rows) - {""}) > 1


def cells(swept: Mapping[str, Any], prefix: str = "") -> Row:
    """Settings as columns. What is not a number is text."""
    return {
        prefix + key: value if is_number(value) or isinstance(value, str) else json.dumps(value)
        for key, value in swept.items()
    }


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def shown(value: object) -> str:
    return f"{value:.10g}" if is_number(value) else str(value)


def distinct(rows: Iterable[Row], key: str) -> list[Any]:
    return list(dict.fromkeys(row.get(key) for row in rows))


def grouped(rows: Iterable[Row], keys: Sequence[str]) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row.get(key) for key in keys), []).append(row)
    return groups


def filled(rows: Sequence[Row]) -> list[Row]:
    """Each with every key that any has."""
    empty = dict.fromkeys(_keys(rows))
    return [empty | row for row in rows]


def averages(rows: Sequence[Row], summary: Sequence[Row]) -> list[Row]:
    """The mean and spread of runs that differ only in their seed."""
    curve = ["waveform", "detector", *(key for key in swept_keys(rows) if key not in SEEDS)]
    crossings, metrics, found = grouped(summary, curve), metric_names(rows), []
    for (*name, snr_db), runs in grouped(rows, [*curve, "snr_db"]).items():
        row = dict(zip(curve, name, strict=True)) | {"snr_db": snr_db, "runs": len(runs)}
        row |= _spread("ber", [run["ber"] for run in runs])
        row |= _spread(
            "target_snr", [run["snr_db"] for run in crossings.get((*name,), [])] or [None]
        )
        for metric in dict.fromkeys(["bler", *metrics]):
            row |= _spread(metric, [run.get(metric) for run in runs])
        found.append(row | {key: runs[0][key] for key in ("kind", KNOWLEDGE, "max_throughput")})
    return found


def _spread(name: str, values: list[Any]) -> Row:
    """If a run has no value, a mean of the others would leave out the worst."""
    figures = dict.fromkeys(("mean", "std", "min", "max"))
    if None not in values:
        deviation = statistics.stdev(values) if len(values) > 1 else None
        figures = {"mean": statistics.fmean(values), "std": deviation}
        figures |= {"min": min(values), "max": max(values)}
    return {f"{name}_{key}": value for key, value in figures.items()}


def _rates(rows: Sequence[Row]) -> set[str]:
    """Older tables have none."""
    return {f"{rate:.3g}" if rate else "" for rate in distinct(rows, "max_throughput")}


def _keys(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))
