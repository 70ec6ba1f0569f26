"""A sweep's results as tables."""

import itertools
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from afbm_torch.evaluation.baselines import BOUND, TRUE_CHANNEL
from afbm_torch.evaluation.case import Case
from afbm_torch.evaluation.complexity import Cost
from afbm_torch.evaluation.printing import averages_text, sweep_text
from afbm_torch.evaluation.rows import Row as Row
from afbm_torch.evaluation.rows import cells
from afbm_torch.evaluation.statistics import (
    interval_cells,
    mean_interval,
    resampled_means,
    snr_at,
)
from afbm_torch.evaluation.sweep import StoppingRule
from afbm_torch.settings.sections import Target
from afbm_torch.storage.record import Point, Record

UNLOCKED_NMSE = 0.1


@dataclass
class Results:
    """What `evaluate` and `train` return. `print` gives the table of error rates.

    Each table is a list of rows, as in the CSV file of its name. A missing figure is None.

    >>> link = at.Link(at.AFDM(64), at.ChannelModel("awgn"))
    >>> results = at.evaluate(link=link, snr_db=[4], frames=99, baselines=["lmmse"], progress=False)
    >>> row = results.rows[0]
    >>> row["detector"], row["frames"], row["ber_low"] < 0.0565 < row["ber_high"]
    ('lmmse', 99, True)
    """

    rows: list[Row] = field(default_factory=list)
    """results.csv: the BER and BLER of each waveform, detector and SNR."""
    layers: list[Row] = field(default_factory=list)
    """The BER after each layer."""
    summary: list[Row] = field(default_factory=list)
    """Each detector's SNR at the target, and its cost."""
    gains: list[Row] = field(default_factory=list)
    """How much less SNR one curve needs than another at the target."""
    ratios: list[Row] = field(default_factory=list)
    """One detector's error rate over another's at each SNR."""
    averages: list[Row] = field(default_factory=list)
    """Of a sweep of trainings: the mean and spread over seeds."""

    def __post_init__(self) -> None:
        self.folder: Path | None = None
        """Where the tables and figures were written, if they were."""

    @property
    def target(self) -> Target:
        """The `metric` and the `rate` that the summary, gains and ratios go by."""
        return Target.in_row(self.summary[0] if self.summary else {})

    def __str__(self) -> str:
        if self.averages:
            return averages_text(self.averages, self.target)
        return sweep_text(self.rows, self.summary, self.gains)

    def plot(self, out: str | os.PathLike[str] | None = None, **options: Any) -> Any:
        """Draw these results, and return matplotlib's figure. The options are those of `plot`."""
        # By name, as nothing else in this folder may depend on matplotlib.
        return import_module("afbm_torch.reports.plotting").plot(self, out=out, **options)


def tabulate(cases: Sequence[Case], record: Record, costs: dict[str, dict[str, Cost]]) -> Results:
    """`costs` are by the cases' keys."""
    results, crossings = Results(), []
    for case in cases:
        points, settings, swept = record.points[case.key], case.settings, cells(case.swept)
        _add_points(results, case, points, any(case.nmse_columns for case in cases))
        finals = case.measured
        means = resampled_means([case.rates(point, list(finals.values())) for point in points])
        curves = dict(zip(finals, np.moveaxis(means, 2, 0), strict=True))
        for name, curve in curves.items():
            crossing = snr_at(np.array(settings.snr_db), curve, case.target.rate)
            crossings += [(case, name, crossing)] * bool(np.isfinite(crossing[0]))
            results.summary.append(
                {"waveform": case.label, "detector": name}
                | case.target.cells()
                | interval_cells(crossing, "snr_db", "snr")
                | costs[case.key].get(name, Cost())._asdict()
                | swept
            )
        for name, reference in itertools.permutations(curves, 2):
            head = {"waveform": case.label, "detector": name, "reference": reference}
            for index, snr_db in enumerate(settings.snr_db):
                with np.errstate(divide="ignore", invalid="ignore"):
                    ratio = curves[name][:, index] / curves[reference][:, index]
                if 0 < ratio[0] < math.inf:
                    figures = interval_cells(ratio, "ratio", "ratio")
                    results.ratios.append(head | {"snr_db": snr_db} | figures | swept)
    for (case, name, own), (other, reference, theirs) in itertools.permutations(crossings, 2):
        # Comparing every swept point with every other would take their number squared.
        is_paired = case.swept == other.swept or cases[0].swept in (case.swept, other.swept)
        if case is other or (name == reference and is_paired):
            results.gains.append(
                {"waveform": case.label, "detector": name}
                | {"reference_waveform": other.label, "reference": reference}
                | case.target.cells()
                | interval_cells(theirs - own, "gain_db", "gain")
                | cells(case.swept)
                | cells(other.swept, "reference_")
            )
    return results


def _add_points(results: Results, case: Case, points: list[Point], has_receivers: bool) -> None:
    swept, bits_db = cells(case.swept), 10 * math.log10(case.frame_bits / case.link.waveform.size)
    for snr_db, point in zip(case.settings.snr_db, points, strict=True):
        detectors, reason = case.detectors_at(point), StoppingRule(case, point).reason()
        for name, columns in case.columns.items():
            head = {"waveform": case.label, "detector": name, "snr_db": snr_db}
            for layer, column in enumerate(columns, start=1):
                ber, low, high = case.ber(point, column)
                figures = {"ber": ber, "ber_low": low, "ber_high": high}
                channel = _channel_figures(case, point, name, layer) if has_receivers else {}
                if len(columns) > 1:
                    results.layers.append(head | {"layer": layer} | figures | channel | swept)
            counts = {
                "frames": point.frames,
                "bits": point.frames * case.frame_bits,
                "bit_errors": round(point.table()[:, columns[-1]].sum()),
            }
            depth = case.layers.get(name, 1) if case.link.code else len(columns)
            classic = name in case.settings.baselines and name not in (BOUND, TRUE_CHANNEL)
            details = {
                "stopped_by": reason,
                "importance_sampling": int(case.settings.importance_sampling),
                "layers": depth if depth > 1 else None,
                "damping": getattr(detectors[name], "damping", None) if classic else None,
            }
            more = {"kind": case.kind(name), "ebn0_db": snr_db - bits_db}
            more |= _block_figures(case, point, name)
            results.rows.append(head | counts | figures | details | channel | more | swept)


def _block_figures(case: Case, point: Point, name: str) -> Row:
    """The throughput is in bit/s/Hz, and counts only frames without an error."""
    keys = ("bler", "bler_low", "bler_high", "throughput", "throughput_low", "throughput_high")
    if not case.has_bler(name):
        return dict.fromkeys(keys)
    bler, low, high = case.bler(point, case.columns[name][-1])
    throughputs = (case.link.spectral_efficiency * (1 - lost) for lost in (bler, high, low))
    return dict(zip(keys, (bler, low, high, *throughputs), strict=True))


def _channel_figures(case: Case, point: Point, name: str, layer: int) -> Row:
    """The mean of the frames' NMSE, and the share of them that have not locked."""
    figures: dict[str, Any] = {"nmse": (None,) * 3, "unlocked": (None,) * 3}
    if name in case.nmse_columns:
        weight, nmse = point.table()[:, 0], point.table()[:, case.nmse_columns[name][layer - 1]]
        figures["nmse"] = mean_interval(case.by_channel(weight * nmse))
        figures["unlocked"] = case.share(point, nmse > UNLOCKED_NMSE)
    return {
        key + suffix: value
        for key, values in figures.items()
        for suffix, value in zip(("", "_low", "_high"), values, strict=True)
    }
