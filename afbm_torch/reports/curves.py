"""Rows of results as a chart: what lies on the x axis, what makes a curve, and what a panel."""

import math
import statistics
from collections.abc import Callable, Sequence
from operator import itemgetter

from afbm_torch.errors import require
from afbm_torch.evaluation.metrics import METRICS, metric, without_user
from afbm_torch.evaluation.results import Tables
from afbm_torch.evaluation.rows import (
    CRAMER_RAO,
    SEEDS,
    Row,
    distinct,
    efficiency_text,
    given_channel,
    grouped,
    have_unequal_rates,
    is_number,
    metric_names,
    shown,
    swept_keys,
)
from afbm_torch.evaluation.settings import Target
from afbm_torch.reports.chart import Axis, Chart, Curve, Label, Look, Panel
from afbm_torch.reports.looks import is_bound, looks
from afbm_torch.reports.sensing import is_sensing
from afbm_torch.reports.titles import axis_title, joined_title, metric_title, title

_WAVEFORM_KEYS = ("link.waveform.type", "link.waveform.prototype")
_COSTS = ("layer", "flops")
_MOST_CURVES = 8


def dimensions(rows: Sequence[Row]) -> list[str]:
    """The keys but `detector` that tell rows apart. One that the waveform's name shows is none."""
    keys = [key for key in swept_keys(rows) if key not in SEEDS]
    shown_by_name = [
        key
        for key in _WAVEFORM_KEYS
        if len(grouped(rows, ["waveform", key])) == len(distinct(rows, "waveform"))
    ]
    return ["run", "waveform", *(key for key in keys if key not in shown_by_name), "snr_db"]


def usual_x(rows: Sequence[Row]) -> str:
    """The SNR or the swept number with most values; or with one SNR, whatever was swept."""
    keys = dimensions(rows)[2:]
    numeric = [key for key in reversed(keys) if all(is_number(row.get(key)) for row in rows)]
    x = max(numeric, key=lambda key: len(distinct(rows, key)))
    if len(distinct(rows, x)) > 1 or not set(swept_keys(rows)) - set(SEEDS):
        return x
    return next((key for key in [*keys, "waveform"] if len(distinct(rows, key)) > 1), x)


def usual_panels(rows: Sequence[Row], x: str) -> list[str]:
    """A panel for each waveform; and for each detector, where swept values make many curves."""
    others = [key for key in dimensions(rows)[2:] if key != x and len(distinct(rows, key)) > 1]
    if is_sensing(rows):  # A method stays beside its bound.
        has_several = len(set(distinct(rows, "detector")) - {CRAMER_RAO}) > 1
        return ["waveform"] * (has_several and x != "waveform") + others
    if x not in _COSTS and any(key in _WAVEFORM_KEYS for key in swept_keys(rows)):
        return others if x == "waveform" else ["detector"]
    if x in _COSTS:
        return ["waveform", *(key for key in others if key.startswith("link."))]
    idle = _idle_keys(rows, x)
    varied = [name for name in distinct(rows, "detector") if set(others) - idle[name]]
    first = grouped(_once(rows, idle, x), ["waveform"])[rows[0]["waveform"],]
    is_crowded = len(grouped(first, ["detector", *others])) > _MOST_CURVES
    return ["waveform", *["detector"] * (len(varied) > 1 and is_crowded)]


def _idle_keys(rows: Sequence[Row], x: str) -> dict[str, set[str]]:
    """By detector, the swept settings of other detectors, which change nothing of its own rows."""
    every = [*dimensions(rows), *SEEDS]
    keys = [key for key in swept_keys(rows) if key != x and not key.startswith(("link.", *SEEDS))]
    outcomes = [*metric_names(rows), "layers", "flops"]
    return {
        name: {
            key
            for key in keys
            if len(distinct(own, key)) > 1
            and all(
                len(grouped(same, outcomes)) == 1
                for same in grouped(own, [other for other in every if other != key]).values()
            )
        }
        for (name,), own in grouped(rows, ["detector"]).items()
    }


def _once(rows: Sequence[Row], idle: dict[str, set[str]], x: str) -> list[Row]:
    """Without the repeats that `idle` settings make."""
    blanked = [row | dict.fromkeys(idle[row["detector"]]) for row in rows]
    keys = ["run", "waveform", "detector", "snr_db", x, *swept_keys(rows)]
    return [same[0] for same in grouped(blanked, keys).values()]


def rows_by_cost(results: Tables, x: str) -> list[Row]:
    """The rows of each layer, or those with `flops`, with what `results.rows` says of them."""
    keys = ["run", "waveform", "detector", *swept_keys(results.rows)]
    if x == "layer":
        finals = grouped(results.rows, [*keys, "snr_db"])
        layers = grouped(results.layers, [*keys, "snr_db"]).items()
        return [finals[name][0] | row for name, rows in layers for row in rows]
    costs = {name: rows[0].get("flops") for name, rows in grouped(results.summary, keys).items()}
    curves = grouped(results.rows, keys).items()
    return [
        row | {"flops": costs[name]} for name, rows in curves if costs.get(name) for row in rows
    ]


def cost_metric(results: Tables, x: str) -> str:
    """Layers have only a BER."""
    return "ber" if x == "layer" else results.target.metric


def snr_near_target(rows: Sequence[Row], target: Target) -> float:
    """Where the first curve comes closest to the target; if it can be, with errors in all."""
    error_free = {row["snr_db"] for row in rows if row["ber"] == 0}
    rows = [row for row in rows if row["snr_db"] not in error_free] or rows
    curve = next(iter(grouped(rows, ["detector", *dimensions(rows)[:-1]]).values()))
    misses = [abs(math.log((row.get(target.metric) or 1e-30) / target.rate)) for row in curve]
    return float(curve[misses.index(min(misses))]["snr_db"])


def chart(
    rows: Sequence[Row],
    x: str,
    panels: Sequence[str],
    *,
    y: str = "ber",
    everything: Sequence[Row] = (),
    intervals: bool = True,
    per_bit: bool = False,
) -> Chart:
    """`everything` holds the rows that `rows` were chosen from, and fixes the curves' looks."""
    compared = everything or rows
    # Along another x axis than their own, the curves are other ones.
    everything = everything if everything and x in (usual_x(everything), *_COSTS) else rows
    idle = _idle_keys(everything, x)
    idle = {name: keys - set(panels) for name, keys in idle.items()}
    rows, everything = _once(rows, idle, x), _once(everything, idle, x)
    keys = [key for key in dimensions(everything) if key != x]
    if x == "flops":  # A detector's settings move it along one curve.
        keys = [key for key in keys if not key.startswith(("detector.", "evaluation."))]
    styled = [key for key in keys if key != "snr_db" or x not in _COSTS]
    if x in _COSTS and "snr_db" not in panels and len(distinct(rows, "snr_db")) > 1:
        styled.append("snr_db")
    if is_sensing(everything):
        styled = [key for key in styled if key not in panels]
    found = looks(everything, styled)
    seeds = [key for key in SEEDS if key != x and len(distinct(rows, key)) > 1]
    rows = _over_seeds(rows, y, ["detector", x, *dimensions(everything)]) if seeds else rows
    x_axis, place = _x_axis(rows, "ebn0_db" if per_bit and x == "snr_db" else x)
    y_title = metric_title(y) + (": mean and range over seeds" if seeds and intervals else "")
    y_axis = _y_axis(Label(y_title), rows, y, intervals)
    varying = [k for k in ("detector", *keys) if k not in panels and len(distinct(rows, k)) > 1]
    naming = varying or ["detector"]
    shared = [key for key in (*keys, "detector") if key not in naming and key != "run"]
    drawn, with_rates = [], have_unequal_rates(rows)
    for own in grouped(rows, panels).values():
        heading = joined_title([*shared, *["run"] * ("run" in panels)], own)
        channel = "" if "detector" in naming else given_channel(own, compared)
        panel = Panel(_with(heading, channel, efficiency_text(own) * with_rates), x_axis, y_axis)
        for points in grouped(own, ["detector", *keys]).values():
            name = joined_title(naming, points)
            name = name if name.text else joined_title(["detector"], points)
            channel = given_channel(points, compared) if "detector" in naming else ""
            name = _with(name, channel, efficiency_text(points) * have_unequal_rates(own))
            look = found[tuple(points[0].get(key) for key in ("detector", *styled))]
            curve = _curve(name, look, points, [place(row) for row in points], y, intervals)
            curve.joined = not x_axis.ticks or not look.marker
            panel.curves.append(curve)
        drawn.append(panel)
    return Chart(drawn)


def _with(label: Label, *notes: str) -> Label:
    return Label(", ".join(filter(None, [label.text, *notes])))


def _curve(
    label: Label, look: Look, rows: list[Row], x: list[float], y: str, intervals: bool
) -> Curve:
    order = sorted(range(len(rows)), key=x.__getitem__)
    rows, bars = [rows[index] for index in order], intervals and look.marker
    limits = [(row[f"{y}_low"], row[f"{y}_high"]) for row in rows] if bars else []
    return Curve(label, look, sorted(x), [row[y] for row in rows], limits)


def _x_axis(rows: Sequence[Row], key: str) -> tuple[Axis, Callable[[Row], float]]:
    """And the place of a row on it."""
    values = distinct(rows, key)
    require(None not in values, f"Not all of these results have {key}. Choose another x, or fewer.")
    if not all(map(is_number, values)):
        ticks = [_tick(key, own, rows) for own in grouped(rows, [key]).values()]
        axis = Axis(axis_title(key), limits=(-0.5, len(values) - 0.5), ticks=ticks)
        return axis, lambda row: values.index(row[key])
    if key == "flops":
        decades = (
            math.floor(math.log10(min(values) / 1.2)),
            math.ceil(math.log10(1.2 * max(values))),
        )
        return Axis(axis_title(key), True, (10 ** decades[0], 10 ** decades[1])), itemgetter(key)
    spans_decades = 0 < min(values) < 1 and max(values) >= 100 * min(values)
    is_log = spans_decades and not key.endswith("_db")
    whole = all(float(value).is_integer() for value in values)
    return Axis(axis_title(key), is_log, whole=whole), itemgetter(key)


def _tick(key: str, own: Sequence[Row], rows: Sequence[Row]) -> Label:
    name = shown(own[0][key])
    rate = efficiency_text(own) * have_unequal_rates(rows)
    return _with(Label(title(name) if key == "waveform" else name), rate)


def _y_axis(label: Label, rows: Sequence[Row], y: str, intervals: bool) -> Axis:
    """A user's metric gets a logarithmic axis if it is positive and spans a decade."""
    values = [row[y] for row in rows]
    if y == "throughput":
        return Axis(label, limits=(0, 1.05 * max(row["throughput_high"] for row in rows) or 1))
    if y.startswith(("detected", "all_detected")):
        return Axis(label, limits=(0, 1.02))
    if y == "false_targets":
        return Axis(label, limits=(0, 1.05 * max(row["false_targets_high"] for row in rows)))
    if y.endswith("_excess_db"):
        return Axis(label, marks_zero=True)
    if without_user(y) not in METRICS and not 0 <= 10 * min(values) < max(values):
        return Axis(label)
    limits = _log_limits(rows, y, intervals)
    return Axis(label, log=True, limits=limits, at_zero=metric(y).at_zero)


def _log_limits(rows: Sequence[Row], y: str, intervals: bool) -> tuple[float, float]:
    """The bound on AWGN falls without end, and would flatten every simulated curve."""
    simulated = [row for row in rows if not is_bound(row)] or rows
    seen = [row[y] for row in simulated if row[y] > 0]
    if not seen:
        return 0.1 / max(row["bits" if y == "ber" else "frames"] for row in rows), 1
    tops = [min(row[f"{y}_high"], 3 * row[y]) for row in simulated if intervals]
    top = max(1.6 * max(seen), 1.1 * max(tops, default=0))
    bounds = [max(row[y], min(seen) / 5) for row in rows if is_bound(row)]
    has_zero = len(seen) < len(simulated)
    is_rate = without_user(y) in ("ber", "bler")
    return min(seen + bounds) / (5 if has_zero else 2), min(top, 1) if is_rate else top


def _over_seeds(rows: Sequence[Row], y: str, keys: list[str]) -> list[Row]:
    merged = []
    for runs in grouped(rows, keys).values():
        values = [run[y] for run in runs]
        spread = {y: statistics.fmean(values), f"{y}_low": min(values), f"{y}_high": max(values)}
        merged.append(runs[0] | spread)
    return merged
