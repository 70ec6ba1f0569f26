"""The curves' styles. They differ in marker or dashes as well as colour, so they survive grey."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

from afbm_torch.evaluation.baselines import BASELINES, BOUND
from afbm_torch.evaluation.rows import CRAMER_RAO, Row, distinct, grouped
from afbm_torch.reports.chart import Look

T = TypeVar("T")
_COLOURS = (
    *("#0060a0", "#c85000", "#00805a", "#a04c88", "#7a5c00", "#3c9fd0"),
    *("#555555", "#c02040", "#6a9a00", "#5030b0", "#d09000", "#009aa0"),
)
_MARKERS = "os^DXP*vph<>"
_DASHES: tuple[tuple[float, ...], ...] = (
    *((), (4, 1.5), (5, 1.5, 1, 1.5), (1.2, 1.2), (8, 2), (3, 1, 1, 1, 1, 1)),
    *((2.5, 2.5), (9, 1.5, 1, 1.5), (1, 3), (6, 1.5, 3, 1.5), (1, 1, 1, 3), (12, 3)),
)
_BOUND_DASHES = _DASHES[3]
# So that a baseline looks the same from run to run, where nothing else takes its place.
_USUAL = {name: place for place, name in enumerate(BASELINES, start=1) if name != BOUND}


def is_bound(row: Row) -> bool:
    return row.get("kind") in (BOUND, CRAMER_RAO)


def look(index: int, marked: bool = True) -> Look:
    """A gross of them differ, and a dozen differ in every respect."""
    turn, marker = index // len(_COLOURS), _MARKERS[index % len(_MARKERS)] if marked else None
    return Look(_pick(_COLOURS, index + turn), marker, _pick(_DASHES, index), bool(turn % 2))


def looks(rows: Sequence[Row], keys: Sequence[str]) -> dict[tuple[Hashable, ...], Look]:
    """By (detector, the values of `keys`). Give it all rows, so that a choice changes no look.

    The marker shows the detector and the dashes the rest. The colour goes with a swept value, or
    else with whichever of the two there are more of.
    """
    simulated = [row for row in rows if not is_bound(row)]
    places, variants = _places(simulated), list(grouped(rows, keys))
    is_swept = any(len(distinct(rows, key)) > 1 for key in keys if key not in ("run", "waveform"))
    by_variant, found = is_swept or len(variants) > len(places), {}
    curves = grouped(rows, ["detector", *keys])
    is_ragged = is_swept and len(curves) < len(variants) * len(distinct(rows, "detector"))
    for number, ((name, *variant), (row, *_)) in enumerate(curves.items()):
        index, place = variants.index(tuple(variant)), places.get(name, 0)
        if is_bound(row):
            dashes = _pick(_DASHES, index) if len(variants) > 1 else _BOUND_DASHES
            own = Look(look(index).colour if by_variant else "#000000", None, dashes)
        elif is_ragged:
            own = look(number)
        elif len(variants) == 1 or len(places) == 1:
            own = look(place if len(variants) == 1 else index)
        else:
            colour = look(index if by_variant else place).colour
            own = Look(colour, look(place).marker, _pick(_DASHES, index), bool(index % 2))
        found[name, *variant] = own
    return found


def _places(rows: Sequence[Row]) -> Mapping[str, int]:
    kinds = {row["detector"]: row.get("kind") for row in rows}
    usual = {name: _USUAL[name] for name, kind in kinds.items() if kind == name in _USUAL}
    free = (place for place in range(len(kinds) + len(_USUAL)) if place not in usual.values())
    return {
        name: usual[name] if name in usual else next(free) for name in distinct(rows, "detector")
    }


def _pick(choices: Sequence[T], index: int) -> T:
    return choices[index % len(choices)]
