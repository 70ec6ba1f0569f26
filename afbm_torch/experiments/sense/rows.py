"""The table of a sensing sweep, from each frame's errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from afbm_torch.evaluation.rows import CRAMER_RAO, Row, cells, filled
from afbm_torch.evaluation.statistics import (
    Interval,
    ber_interval,
    mean_interval,
    percentile_interval,
    share_interval,
)
from afbm_torch.experiments.sense.case import SensingCase
from afbm_torch.sensing.matching import GATE
from afbm_torch.storage.record import Record

_GAUSSIAN_MEDIAN = 0.6745  # Of |error|, in standard deviations.
_RESAMPLES = 400
_Errors = dict[str, np.ndarray]
"""Those of one curve at one SNR, by measure."""


class _Quantity(NamedTuple):
    name: str
    unit: str
    bounds: np.ndarray
    """[frames, targets], in that unit."""
    errors: np.ndarray | None
    """Absolute, in the same shape; NaN for a missed target."""
    gate: float


def tabulate(cases: Sequence[SensingCase], record: Record) -> list[Row]:
    rows = []
    for case in cases:
        frames = case.settings.frames
        for name in case.curves:
            for snr_db, point in zip(case.settings.snr_db, record.points[case.key], strict=True):
                own, least = (
                    {key.measure: point.values(key)[:frames] for key in case.record_keys(one)}
                    for one in (name, CRAMER_RAO)
                )
                row = {"waveform": case.label, **cells(case.swept), "detector": name}
                row |= {"kind": "joint" if name in case.receivers else name}
                row |= {"snr_db": snr_db, "frames": frames}
                for quantity in _quantities(case, own, least):
                    row |= _error_cells(quantity)
                rows.append(row if name == CRAMER_RAO else row | _count_cells(case, own))
    return filled(rows)


def _quantities(case: SensingCase, own: _Errors, least: _Errors) -> list[_Quantity]:
    def of(name: str, unit: str, scale: float, key: str, cell: float) -> _Quantity:
        errors = own.get(f"{key}_errors")
        scaled = None if errors is None else scale * np.abs(errors)
        return _Quantity(name, unit, scale * least[f"{key}s"], scaled, scale * cell)

    metres, speed = case.scene.range_m(1.0), case.scene.velocity_mps(-1.0, case.link.waveform)
    return [
        of("range", "m", metres, "delay", GATE * case.cell.delay),
        of("velocity", "mps", speed, "doppler", GATE * case.cell.doppler),
    ]


def _error_cells(quantity: _Quantity) -> Row:
    """A missed target counts with the error of half a cell, in all but the `found` column."""
    name, unit, bounds, errors, gate = quantity
    bound = float(np.sqrt(np.square(bounds).mean()))
    has_bound = bool(np.isfinite(bound) and bounds.all())
    if errors is None:
        return _cells(f"{name}_rmse_{unit}", Interval(bound, bound, bound) if has_bound else None)
    counted, is_found = np.nan_to_num(errors, nan=gate), np.isfinite(errors)
    rmse = Interval(*np.sqrt(mean_interval(np.square(counted).mean(1))))
    of_found = None
    if is_found.any():
        total = mean_interval(np.nansum(np.square(errors), 1))
        of_found = Interval(*np.sqrt(np.array(total) / is_found.sum(1).mean()))
    excess = median_excess = None
    if has_bound:
        excess = _decibels(rmse, bound)
        median_excess = _decibels(_median(counted / bounds), _GAUSSIAN_MEDIAN)
    return {
        **_cells(f"{name}_rmse_{unit}", rmse),
        **_cells(f"{name}_excess_db", excess),
        **_cells(f"{name}_found_rmse_{unit}", of_found),
        **_cells(f"{name}_median_{unit}", _median(counted)),
        **_cells(f"{name}_median_excess_db", median_excess),
    }


def _count_cells(case: SensingCase, own: _Errors) -> Row:
    is_found = np.isfinite(own["delay_errors"])
    shares = {"detected": is_found.mean(1), "all_detected": is_found.all(1)}
    shares |= {f"detected_target{index + 1}": one for index, one in enumerate(is_found.T)}
    row: Row = {"missed": int((~is_found).sum())}
    for name, share in shares.items():
        row |= _cells(name, share_interval(1.0 * share, 1.0 - share, max_weight=1))
    row |= _cells("false_targets", ber_interval(own["false_targets"][:, 0], 2, most=np.inf))
    if "error_rate" in own:
        row |= _cells("ber", ber_interval(own["error_rate"][:, 0]))
        row["bits"] = len(is_found) * case.link.information_bits
    return row


def _median(values: np.ndarray) -> Interval:
    """Of [frames, targets]. The bootstrap draws whole frames, as their targets fail together."""
    rng = np.random.default_rng(0)
    draws = (values[rng.integers(len(values), size=len(values))] for _ in range(_RESAMPLES))
    return percentile_interval(np.array([np.median(values), *map(np.median, draws)]))


def _decibels(deviation: Interval, reference: float) -> Interval:
    return Interval(*(20 * np.log10(np.maximum(deviation, 1e-30) / reference)))


def _cells(name: str, interval: Interval | None) -> Row:
    values = (None,) * 3 if interval is None else map(float, interval)
    return dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))
