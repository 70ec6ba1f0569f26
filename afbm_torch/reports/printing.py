"""Results as the text that the commands print."""

import math
from collections.abc import Sequence

from afbm_torch.evaluation import metrics
from afbm_torch.evaluation.rows import (
    SEEDS,
    Row,
    distinct,
    grouped,
    metric_names,
    shown,
    swept_keys,
)
from afbm_torch.evaluation.settings import Target

_HEADING = "with 95 % intervals over frames"
_NO_LIMIT = (
    "?: in over 2.5 % of the resamples a curve does not fall through the target, so that limit is "
    "unknown. Add frames, or SNRs close to the target."
)


def sweep_text(rows: Sequence[Row], summary: Sequence[Row], gains: Sequence[Row]) -> str:
    keys, metric = ["waveform", *swept_keys(rows)], Target.in_row(summary[0]).metric
    rows = [row for row in rows if row.get(metric) is not None]
    if len(keys) > 1 and len(distinct(rows, "snr_db")) == 1:
        leading = keys[len(distinct(rows, "waveform")) == 1 :]
        name = "At" if "waveform" in leading else f"{rows[0]['waveform']} at"
        lines = aligned(_rate_lines(rows, leading, metric)) + _nmse_lines(rows, "row")
        lines += _failed_lines(rows, "row") + _own_metric_lines(rows, leading, metric)
        return "\n".join([f"{name} {rows[0]['snr_db']:g} dB: {metric.upper()}, {_HEADING}", *lines])
    summaries, own_gains = grouped(summary, keys), grouped(gains, keys)
    text = "\n\n".join(
        _link_text(keys, some, summaries[name], own_gains.get(name, []))
        for name, some in grouped(rows, keys).items()
    )
    return f"{text}\n{_NO_LIMIT}" if "[?" in text or "?]" in text else text


def averages_text(averages: Sequence[Row], target: Target) -> str:
    """One line for each setting of a sweep of trainings, and for each of its detectors."""
    keys = [key for key in swept_keys(averages) if key not in SEEDS] + ["waveform", "detector"]
    snrs = [f"{snr_db:g} dB" for snr_db in distinct(averages, "snr_db")]
    lines = [[*keys, "runs", *snrs, f"dB at {target.rate:g}"]]
    for name, rows in grouped(averages, keys).items():
        bers = [_mean_text(row, target.metric, ".2e", ".1e") for row in rows]
        crossing = _mean_text(rows[0], "target_snr", ".2f", ".2f")
        lines.append([*map(shown, name), str(rows[0]["runs"]), *bers, crossing])
    heading = (
        f"{target.metric.upper()}: the mean ± the standard deviation over seeds. "
        "results.csv has the intervals."
    )
    return "\n".join([heading, *aligned(lines)])


def _mean_text(row: Row, name: str, mean_format: str, deviation_format: str) -> str:
    mean, deviation = row[f"{name}_mean"], row[f"{name}_std"]
    if mean is None or (name in ("ber", "bler") and mean == 0):
        return "-" if mean is None else "no errors"
    return f"{mean:{mean_format}}" + (
        "" if deviation is None else f" ± {deviation:{deviation_format}}"
    )


def _link_text(keys: list[str], rows: list[Row], summary: list[Row], gains: list[Row]) -> str:
    target = Target.in_row(summary[0])
    lines = _rate_lines(rows, ["snr_db"], target.metric)
    for title, key, style in (
        (f"dB at {target.rate:g}", "snr_db", ".2f"),
        ("ms a frame", "ms_per_frame", ".2f"),
        ("operations", "flops", ".2e"),
    ):
        values = (row.get(key) for row in summary)
        lines.append([title, *("-" if x is None else f"{x:{style}}" for x in values), ""])
    text = aligned(lines) + _nmse_lines(rows, "SNR") + _failed_lines(rows, "SNR")
    first = summary[0]["detector"]
    for gain in gains:
        if gain["detector"] == first and all(gain[k] == gain[f"reference_{k}"] for k in keys):
            limits = ", ".join(
                "?" if gain[k] is None else f"{gain[k]:+.2f}" for k in ("gain_low", "gain_high")
            )
            text.append(f"{first} over {gain['reference']}: {gain['gain_db']:+.2f} dB [{limits}]")
    text += _own_metric_lines(rows, ["snr_db"], target.metric)
    name = [rows[0]["waveform"], *(f"{key} = {shown(rows[0][key])}" for key in keys[1:])]
    return "\n".join([f"{', '.join(name)}: {target.metric.upper()}, {_HEADING}", *text])


def _rate_lines(rows: Sequence[Row], leading: list[str], metric: str) -> list[list[str]]:
    lines = [[*_titles(leading), *distinct(rows, "detector"), "frames"]]
    for name, point in grouped(rows, leading).items():
        stop = f"{point[0]['frames']} ({point[0]['stopped_by'].replace('_', ' ')})"
        lines.append([*map(shown, name), *(_rate_text(row, metric) for row in point), stop])
    return lines


def _nmse_lines(rows: Sequence[Row], by: str) -> list[str]:
    estimating = grouped((row for row in rows if row.get("nmse")), ["detector"])
    nmses = {name: [10 * math.log10(r["nmse"]) for r in own] for (name,), own in estimating.items()}
    return [
        f"NMSE of {name} by {by}: {', '.join(f'{x:.1f}' for x in values)} dB"
        for name, values in nmses.items()
    ]


def _failed_lines(rows: Sequence[Row], by: str) -> list[str]:
    """Only where there are any, as they can make most of a BER."""
    flagging = grouped((row for row in rows if row.get("failed") is not None), ["detector"])
    shares = {name: [row["failed"] for row in own] for (name,), own in flagging.items()}
    return [
        f"Frames that {name} flagged as failed, by {by}: {', '.join(f'{x:.2%}' for x in values)}"
        for name, values in shares.items()
        if any(values)
    ]


def _own_metric_lines(rows: Sequence[Row], leading: list[str], target: str) -> list[str]:
    """A table for each of your own metrics, and for each user's error rate in the `target`."""
    text = []
    for name in (name for name in metric_names(rows) if name not in metrics.METRICS):
        if metrics.is_error_measure(metrics.metric(name).measure) and not name.startswith(
            f"{target}_"
        ):
            continue
        having = [row for row in rows if row[name] is not None]
        curves, keys = distinct(having, "detector"), (name, f"{name}_low", f"{name}_high")
        lines = [[*_titles(leading), *curves]]
        for place, point in grouped(having, leading).items():
            found = {
                r["detector"]: "{:.3g} [{:.3g}, {:.3g}]".format(*map(r.get, keys)) for r in point
            }
            lines.append([*map(shown, place), *(found.get(curve, "-") for curve in curves)])
        text += ["", f"{metrics.metric(name).title}, {_HEADING}", *aligned(lines)]
    return text


def _titles(keys: list[str]) -> list[str]:
    return ["SNR dB" if key == "snr_db" else key for key in keys]


def _rate_text(row: Row, metric: str) -> str:
    rate, low, high = (row[metric + suffix] for suffix in ("", "_low", "_high"))
    if rate == 0:
        return f"no errors (< {high:.1e})"
    below, above = (round(100 * abs(limit / rate - 1)) for limit in (low, high))
    return f"{rate:.2e} -{below}/+{above if above < 1000 else '>999'}%"


def aligned(lines: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
