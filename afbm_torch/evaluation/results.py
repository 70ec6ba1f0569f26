"""A sweep's results as tables."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from afbm_torch.evaluation.baselines import BOUND, TRUE_CHANNEL
from afbm_torch.evaluation.case import Case
from afbm_torch.evaluation.statistics import (
    ber_interval,
    mean_interval,
    percentile_interval,
    resampled_means,
    share_interval,
    snr_at,
)
from afbm_torch.evaluation.sweep import StoppingRule
from afbm_torch.storage.record import Point, Record

Row = dict[str, Any]
UNLOCKED_NMSE = 0.1


@dataclass
class Results:
    """What `evaluate` and `train` return. `print` gives the table of BERs.

    Each table is a list of rows, as in the CSV file of its name. A missing figure is None.

    >>> link = at.Link(at.AFDM(64), at.ChannelModel("awgn"))
    >>> results = at.evaluate(link=link, snr_db=[4], frames=99, baselines=["lmmse"], progress=False)
    >>> row = results.rows[0]
    >>> row["detector"], row["frames"], row["ber_low"] < 0.0565 < row["ber_high"]
    ('lmmse', 99, True)
    """

    rows: list[Row] = field(default_factory=list)
    """results.csv: the BER of each waveform, detector and SNR."""
    layers: list[Row] = field(default_factory=list)
    """The BER after each layer."""
    summary: list[Row] = field(default_factory=list)
    """Each detector's SNR at the target BER, and its time a frame."""
    gains: list[Row] = field(default_factory=list)
    """How much less SNR one curve needs than another at the target BER."""
    ratios: list[Row] = field(default_factory=list)
    """One detector's BER over another's at each SNR."""

    def __post_init__(self) -> None:
        self.folder: Path | None = None
        """Where the tables and figures were written, if they were."""

    def __str__(self) -> str:
        waveforms = dict.fromkeys(row["waveform"] for row in self.rows)
        return "\n\n".join(self._text(waveform) for waveform in waveforms)

    def _text(self, waveform: str) -> str:
        rows = [row for row in self.rows if row["waveform"] == waveform]
        summary = [row for row in self.summary if row["waveform"] == waveform]
        lines = [["SNR dB", *(row["detector"] for row in summary), "frames"]]
        for snr_db in sorted({row["snr_db"] for row in rows}):
            point = [row for row in rows if row["snr_db"] == snr_db]
            stop = f"{point[0]['frames']} ({point[0]['stopped_by'].replace('_', ' ')})"
            lines.append([f"{snr_db:g}", *map(_ber_text, point), stop])
        for title, key in (
            (f"dB at {summary[0]['target_ber']:g}", "snr_db"),
            ("ms a frame", "ms_per_frame"),
        ):
            lines.append(
                [title, *("-" if r[key] is None else f"{r[key]:.2f}" for r in summary), ""]
            )
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        for name in dict.fromkeys(row["detector"] for row in rows if row.get("nmse")):
            nmses = (10 * math.log10(row["nmse"]) for row in rows if row["detector"] == name)
            text.append(f"NMSE of {name} by SNR: {', '.join(f'{x:.1f}' for x in nmses)} dB")
        first = (waveform, summary[0]["detector"])
        for gain in self.gains:
            if (gain["waveform"], gain["detector"]) == first and gain[
                "reference_waveform"
            ] == waveform:
                limits = ", ".join(
                    "?" if gain[k] is None else f"{gain[k]:+.2f}" for k in ("gain_low", "gain_high")
                )
                text.append(
                    f"{first[1]} over {gain['reference']}: {gain['gain_db']:+.2f} dB [{limits}]"
                )
        return "\n".join([f"{waveform}: BER, with 95 % intervals over frames", *text])


def _ber_text(row: Row) -> str:
    if row["ber"] == 0:
        return f"< {row['ber_high']:.1e}"
    below, above = (round(100 * abs(row[key] / row["ber"] - 1)) for key in ("ber_low", "ber_high"))
    return f"{row['ber']:.2e} -{below}/+{above if above < 1000 else '>999'}%"


def tabulate(cases: Sequence[Case], record: Record, times: dict[str, dict[str, float]]) -> Results:
    results, crossings = Results(), {}
    for case in cases:
        points, settings = record.points[case.label], case.settings
        _add_points(results, case, points, any(case.nmse_columns for case in cases))
        finals = [columns[-1] for columns in case.columns.values()]
        means = resampled_means([case.rates(point, finals) for point in points])
        curves = dict(zip(case.columns, np.moveaxis(means, 2, 0), strict=True))
        for name, curve in curves.items():
            crossing = snr_at(np.array(settings.snr_db), curve, settings.target_ber)
            crossings[case.label, name] = crossing
            results.summary.append(
                {"waveform": case.label, "detector": name, "target_ber": settings.target_ber}
                | _interval(crossing, "snr_db", "snr")
                | {"ms_per_frame": times[case.label].get(name)}
            )
        for name, reference in itertools.permutations(curves, 2):
            for index, snr_db in enumerate(settings.snr_db):
                with np.errstate(divide="ignore", invalid="ignore"):
                    ratio = curves[name][:, index] / curves[reference][:, index]
                if 0 < ratio[0] < math.inf:
                    results.ratios.append(
                        {
                            "waveform": case.label,
                            "detector": name,
                            "reference": reference,
                            "snr_db": snr_db,
                        }
                        | _interval(ratio, "ratio", "ratio")
                    )
    for one, other in itertools.permutations(crossings, 2):
        gain = crossings[other] - crossings[one]
        if (one[0] == other[0] or one[1] == other[1]) and np.isfinite(gain[0]):
            names = ("waveform", "detector", "reference_waveform", "reference")
            row: Row = dict(zip(names, one + other, strict=True))
            row["target_ber"] = cases[0].settings.target_ber
            results.gains.append(row | _interval(gain, "gain_db", "gain"))
    return results


def _interval(resamples: np.ndarray, key: str, prefix: str) -> Row:
    values = (None if math.isnan(x) else x for x in percentile_interval(resamples))
    return dict(zip((key, f"{prefix}_low", f"{prefix}_high"), values, strict=True))


def _add_points(results: Results, case: Case, points: list[Point], has_receivers: bool) -> None:
    for snr_db, point in zip(case.settings.snr_db, points, strict=True):
        detectors, reason = case.detectors_at(point), StoppingRule(case, point).reason()
        for name, columns in case.columns.items():
            head = {"waveform": case.label, "detector": name, "snr_db": snr_db}
            for layer, column in enumerate(columns, start=1):
                ber, low, high = ber_interval(case.rates(point, [column])[:, 0], case.max_weight)
                figures = {"ber": ber, "ber_low": low, "ber_high": high}
                channel = _channel_figures(case, point, name, layer) if has_receivers else {}
                if len(columns) > 1:
                    results.layers.append(head | {"layer": layer} | figures | channel)
            counts = {
                "frames": point.frames,
                "bits": point.frames * case.frame_bits,
                "bit_errors": round(point.table()[:, columns[-1]].sum()),
            }
            classic = name in case.settings.baselines and name not in (BOUND, TRUE_CHANNEL)
            details = {
                "stopped_by": reason,
                "importance_sampling": int(case.settings.importance_sampling),
                "layers": len(columns) if len(columns) > 1 else None,
                "damping": getattr(detectors[name], "damping", None) if classic else None,
            }
            results.rows.append(head | counts | figures | details | channel)


def _channel_figures(case: Case, point: Point, name: str, layer: int) -> Row:
    """The mean of the frames' NMSE, and the share of them that have not locked."""
    figures: dict[str, Any] = {"nmse": (None,) * 3, "unlocked": (None,) * 3}
    if name in case.nmse_columns:
        weight, nmse = point.table()[:, 0], point.table()[:, case.nmse_columns[name][layer - 1]]
        figures["nmse"] = mean_interval(weight * nmse)
        figures["unlocked"] = share_interval(nmse > UNLOCKED_NMSE, weight, case.max_weight)
    return {
        key + suffix: value
        for key, values in figures.items()
        for suffix, value in zip(("", "_low", "_high"), values, strict=True)
    }
