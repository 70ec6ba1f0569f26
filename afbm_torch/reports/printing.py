"""Results as the text that the commands print."""

import math
from collections.abc import Callable, Sequence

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

_COLUMNS_A_TABLE = 3
_WIDE = 3.0
"""An interval whose limits are further apart than this factor gets advice."""


def sweep_text(rows: Sequence[Row], summary: Sequence[Row], gains: Sequence[Row]) -> str:
    keys, target = ["waveform", *swept_keys(rows)], Target.in_row(summary[0])
    rows = [row for row in rows if row.get(target.metric) is not None]
    if len(keys) > 1 and len(distinct(rows, "snr_db")) == 1:
        across = keys[len(distinct(rows, "waveform")) == 1 :]
        name = "At" if "waveform" in across else f"{rows[0]['waveform']} at"
        heading = f"{name} {rows[0]['snr_db']:g} dB: {_heading(target.metric.upper(), rows)}"
        blocks = [[heading, *_metric_lines(rows, across, target.metric)]]
    else:
        summaries, own_gains = grouped(summary, keys), grouped(gains, keys)
        blocks = [
            _link_lines(keys, some, summaries[name], own_gains.get(name, []))
            for name, some in grouped(rows, keys).items()
        ]
    notes = []
    if any("[?" in line or "?]" in line for lines in blocks for line in lines):
        notes.append(
            "A limit shown as ? is unknown, because a curve may not cross the target at all. Add "
            "frames, or SNRs close to the crossing."
        )
    notes += _width_notes(rows, target.metric)
    return "\n\n".join("\n".join(lines) for lines in (*blocks, notes) if lines)


def averages_text(averages: Sequence[Row], target: Target) -> str:
    """One line for each setting of a sweep of trainings, and for each of its detectors."""
    keys = [key for key in swept_keys(averages) if key not in SEEDS] + ["waveform", "detector"]
    snrs = [f"{snr_db:g} dB" for snr_db in distinct(averages, "snr_db")]
    lines = [[*keys, "runs", *snrs, f"SNR for {target_text(target)}"]]
    for name, rows in grouped(averages, keys).items():
        rates = [_mean_text(row, target.metric, scientific) for row in rows]
        crossing = _mean_text(rows[0], "target_snr", "{:.2f}".format)
        lines.append([*map(shown, name), str(rows[0]["runs"]), *rates, crossing])
    heading = (
        f"{target.metric.upper()}: the mean ± the standard deviation over seeds. "
        "results.csv has the intervals."
    )
    return "\n".join([heading, *aligned(lines)])


def scientific(value: float, digits: int = 2) -> str:
    """Such as 1.5e-3."""
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent)}" if value else "0"


def target_text(target: Target) -> str:
    rate = f"{target.rate:g}" if target.rate >= 0.01 else scientific(target.rate, 3)
    return f"{target.metric.upper()} {rate.replace('.00e', 'e')}"


def rate_text(row: Row, metric: str) -> str:
    rate, low, high = (scientific(row[metric + end]) for end in ("", "_low", "_high"))
    return f"{rate if row[metric] else 'no errors'} [{low}, {high}]"


def gain_text(gain: Row) -> str | None:
    return _bracketed(gain, "gain_db", "gain", "{:+z.2f}".format, " dB")


def aligned(lines: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]


def depth_text(rows: Sequence[Row]) -> str:
    """Such as "5 layers", if all `rows` of a detector share that."""
    depths, kind = distinct(rows, "layers"), rows[0].get("kind") or ""
    if len(depths) > 1 or not depths[0] or kind.startswith(("pilot_", "true_channel")):
        return ""
    is_classic = kind in ("gabp", "gabp_tuned", "ep", "oamp", "mrc")
    unit = "iterations" if is_classic else "rounds" if rows[0].get("nmse") else "layers"
    return f"{depths[0]} {unit}"


def _link_lines(
    keys: list[str], rows: list[Row], summary: list[Row], gains: list[Row]
) -> list[str]:
    target, first = Target.in_row(summary[0]), summary[0]["detector"]
    over = {
        gain["reference"]: gain_text(gain)
        for gain in gains
        if gain["detector"] == first and all(gain[k] == gain[f"reference_{k}"] for k in keys)
    }
    columns: dict[str, Callable[[Row], str | None]] = {
        f"SNR for {target_text(target)}": lambda row: _bracketed(
            row, "snr_db", "snr", "{:.1f}".format, " dB"
        ),
        f"gain of {first} over it": lambda row: over.get(row["detector"], ""),
        "ms per frame": lambda row: row.get("ms_per_frame") and f"{row['ms_per_frame']:.1f}",
        "operations": lambda row: row.get("flops") and scientific(row["flops"]),
    }
    filled = {title: cell for title, cell in columns.items() if any(map(cell, summary))}
    lines = [["", *filled]]
    lines += [[row["detector"], *(cell(row) or "" for cell in filled.values())] for row in summary]
    name = [rows[0]["waveform"], *(f"{key} = {shown(rows[0][key])}" for key in keys[1:])]
    return [
        f"{', '.join(name)}: {_heading(target.metric.upper(), rows)}",
        *_metric_lines(rows, ["snr_db"], target.metric),
        *(["", *aligned(lines)] if filled else []),
        *(_crossing_notes(summary, target) if len(distinct(rows, "snr_db")) > 1 else []),
    ]


def _metric_lines(rows: Sequence[Row], across: list[str], target: str) -> list[str]:
    """The table of the `target` metric, and those of any others that a reader needs."""
    lines = _table(rows, across, lambda row: rate_text(row, target), with_frames=True)
    tables: dict[str, Callable[[Row], str | None]] = {
        "NMSE of the channel": lambda row: (
            row.get("nmse") and f"{10 * math.log10(row['nmse']):z.1f} dB"
        )
    }
    if any(row.get("failed") for row in rows):  # They can make most of a BER.
        tables[_heading("Share of frames flagged as failed", rows)] = _cell_of("failed", True)
    for name in metric_names(rows):
        one = metrics.metric(name)
        is_of_a_user = metrics.is_error_measure(one.measure)
        if name not in metrics.METRICS and (not is_of_a_user or name.startswith(f"{target}_")):
            tables[_heading(one.title, rows)] = _cell_of(name, is_rate=is_of_a_user)
    for title, cell in tables.items():
        if having := [row for row in rows if cell(row)]:
            lines += ["", title, *_table(having, across, cell)]
    return lines


def _heading(title: str, rows: Sequence[Row]) -> str:
    weighted = "importance-weighted " * bool(rows[0].get("importance_sampling"))
    return f"{title}, with 95 % intervals over {weighted}frames"


def _cell_of(name: str, is_rate: bool) -> Callable[[Row], str | None]:
    if is_rate:
        return lambda row: None if row[name] is None else rate_text(row, name)
    return lambda row: _bracketed(row, name, name, "{:.3g}".format)


def _table(
    rows: Sequence[Row],
    across: list[str],
    cell: Callable[[Row], str | None],
    with_frames: bool = False,
) -> list[str]:
    """A line for each detector and a column for each point, in parts that fit a terminal."""
    points, parts = list(grouped(rows, across).values()), []
    for first in range(0, len(points), _COLUMNS_A_TABLE):
        some = points[first : first + _COLUMNS_A_TABLE]
        lines = [[_title(key), *(_value(point[0], key) for point in some)] for key in across]
        for (name,), own in grouped(rows, ["detector"]).items():
            cells = (next((cell(r) for r in point if r["detector"] == name), "") for point in some)
            depth = depth_text(own) if with_frames else ""
            lines.append([f"{name}, {depth}" if depth else name, *(one or "" for one in cells)])
        if with_frames:
            lines.append(["frames", *(_frames_text(point[0]) for point in some)])
        parts += ["", *aligned(lines)]
    return parts[1:]


def _title(key: str) -> str:
    return "SNR" if key == "snr_db" else key


def _value(row: Row, key: str) -> str:
    return shown(row[key]) + " dB" * (key == "snr_db")


def _frames_text(row: Row) -> str:
    return f"{row['frames']}{' (precision reached)' * (row['stopped_by'] == 'precision')}"


def _bracketed(
    row: Row, key: str, prefix: str, text: Callable[[float], str], unit: str = ""
) -> str | None:
    """A value with its interval, whose limits are PREFIX_low and PREFIX_high."""
    if row[key] is None:
        return None
    limits = (row[f"{prefix}_{end}"] for end in ("low", "high"))
    return f"{text(row[key])}{unit} [{', '.join('?' if x is None else text(x) for x in limits)}]"


def _mean_text(row: Row, name: str, text: Callable[[float], str]) -> str:
    mean, deviation = row[f"{name}_mean"], row[f"{name}_std"]
    if mean is None or (name in ("ber", "bler") and mean == 0):
        return "-" if mean is None else "no errors"
    return text(mean) + ("" if deviation is None else f" ± {text(deviation)}")


def _crossing_notes(summary: Sequence[Row], target: Target) -> list[str]:
    if not (lacking := distinct((row for row in summary if row["snr_db"] is None), "detector")):
        return []
    return [
        f"The SNR for {target_text(target)} is not known for {', '.join(lacking)}. It takes a "
        "point with errors on each side of that rate, so add SNRs or frames."
    ]


def _width_notes(rows: Sequence[Row], metric: str) -> list[str]:
    if all(row[f"{metric}_high"] <= _WIDE * row[f"{metric}_low"] for row in rows):
        return []
    is_plain = not rows[0].get("importance_sampling")
    fades = " Where deep fades make the errors, importance sampling helps too." * is_plain
    return [f"Some intervals are wide. To narrow them, run more frames.{fades}"]
