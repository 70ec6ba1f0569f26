"""Results as the text that the commands print."""

import math
from collections.abc import Callable, Sequence

from afbm_torch.evaluation import metrics
from afbm_torch.evaluation.rows import (
    SEEDS,
    Row,
    distinct,
    efficiency_text,
    given_channel,
    grouped,
    have_unequal_rates,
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
        with_rate = have_unequal_rates(rows)
        blocks = [
            _link_lines(keys, some, summaries[name], own_gains.get(name, []), with_rate)
            for name, some in grouped(rows, keys).items()
        ]
    notes = []
    if any("[?" in line or "?]" in line for lines in blocks for line in lines):
        notes.append(
            "A limit shown as ? is unknown, because too few frames have errors there, or a curve "
            "may not cross the target at all. Add frames, or SNRs close to the crossing."
        )
    notes += pilot_notes(rows) + _width_notes(rows, target.metric)
    return "\n\n".join("\n".join(lines) for lines in (*blocks, notes) if lines)


def brief_text(rows: Sequence[Row], summary: Sequence[Row], gains: Sequence[Row]) -> str:
    """One table: each curve's SNR for the target, and the first's gain over it.

    If the first curve does not cross the target on every link, only its error rates can speak.
    """
    first, target = summary[0]["detector"], Target.in_row(summary[0])
    if any(row["snr_db"] is None for row in summary if row["detector"] == first):
        return sweep_text(rows, summary, gains)
    over = {
        (gain["waveform"], gain["reference"]): gain_text(gain)
        for gain in gains
        if gain["detector"] == first and gain["waveform"] == gain["reference_waveform"]
    }
    lines = [["", "", f"SNR for {target_text(target)}", f"gain of {first} over it"]]
    curves = grouped(rows, ["waveform", "detector"])
    for row in summary:
        own = curves[key := (row["waveform"], row["detector"])]
        snr = _bracketed(row, "snr_db", "snr", "{:.1f}".format, " dB") or "not crossed"
        link = row["waveform"] if row["detector"] == first else ""
        lines.append([link, _name(own, rows, depth_text(own)), snr, over.get(key) or ""])
    is_open = any("?" in cell for line in lines for cell in line[2:])
    notes = ["Brackets hold 95 % intervals." + " A ? rests on too few errors." * is_open]
    return "\n".join([*aligned(lines), "", *notes, *pilot_notes(rows)])


def pilot_notes(rows: Sequence[Row]) -> list[str]:
    """A gain over a rival that is held to our pilot flatters us."""
    held = distinct([r for r in rows if (r.get("kind") or "").startswith("pilot_")], "detector")
    note = (
        f"{' and '.join(map(str, held))} must use this link's pilot. A superimposed one does not "
        "suit a receiver that estimates once. `afbm compare` gives each rival its own pilot, at "
        "equal rate."
    )
    return [note] if held else []


def averages_text(averages: Sequence[Row], target: Target) -> str:
    """One line for each setting of a sweep of trainings, and for each of its detectors."""
    keys = [key for key in swept_keys(averages) if key not in SEEDS] + ["waveform", "detector"]
    snrs = [f"{snr_db:g} dB" for snr_db in distinct(averages, "snr_db")]
    with_rate = have_unequal_rates(averages)
    lines = [[*keys, *["rate"] * with_rate, "runs", *snrs, f"SNR for {target_text(target)}"]]
    for (*setting, _), rows in grouped(averages, keys).items():
        names = [*map(shown, setting), _name(rows, averages), *[efficiency_text(rows)] * with_rate]
        rates = [_mean_text(row, target.metric, scientific) for row in rows]
        crossing = _mean_text(rows[0], "target_snr", "{:.2f}".format)
        lines.append([*names, str(rows[0]["runs"]), *rates, crossing])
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
    return f"{rate if row[metric] else metrics.metric(metric).at_zero} [{low}, {high}]"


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
    keys: list[str], rows: list[Row], summary: list[Row], gains: list[Row], with_rate: bool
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
    names = {name: _name(own, rows) for (name,), own in grouped(rows, ["detector"]).items()}
    lines += [[names[r["detector"]], *(cell(r) or "" for cell in filled.values())] for r in summary]
    name = [rows[0]["waveform"], *(f"{key} = {shown(rows[0][key])}" for key in keys[1:])]
    name += [efficiency_text(rows)] * with_rate
    return [
        f"{', '.join(name)}: {_heading(target.metric.upper(), rows)}",
        *_metric_lines(rows, ["snr_db"], target.metric),
        *(["", *aligned(lines)] if filled else []),
        *(_crossing_notes(summary, target) if len(distinct(rows, "snr_db")) > 1 else []),
    ]


def _name(own: Sequence[Row], rows: Sequence[Row], depth: str = "") -> str:
    """Of the detector that has the rows `own`, among `rows`."""
    return ", ".join(filter(None, [own[0]["detector"], depth, given_channel(own, rows)]))


def _metric_lines(rows: Sequence[Row], across: list[str], target: str) -> list[str]:
    """The table of the `target` metric, and those of any others that a reader needs."""
    lines = _table(rows, rows, across, _cell_of(target), is_first=True)
    for name in (name for name in metric_names(rows) if _is_printed(name, rows, target)):
        having = [row for row in rows if row[name] is not None]
        heading = _heading(metrics.metric(name).title, having)
        lines += ["", heading, *_table(having, rows, across, _cell_of(name))]
    return lines


def _is_printed(name: str, rows: Sequence[Row], target: str) -> bool:
    """Beside the table of the `target`."""
    of_all = metrics.without_user(name)
    if name == "failed":  # Flagged frames can make most of a BER.
        return any(row[name] for row in rows)
    return of_all == "nmse" or of_all not in metrics.METRICS or (of_all == target != name)


def _heading(title: str, rows: Sequence[Row]) -> str:
    sampled = distinct(rows, "importance_sampling")
    weighted = "partly " * (len(sampled) > 1) + "importance-weighted " * any(sampled)
    return f"{title}, with 95 % intervals over {weighted}frames"


def _cell_of(name: str) -> Callable[[Row], str | None]:
    of_all = metrics.without_user(name)
    if of_all == "nmse":
        return lambda row: _bracketed(row, name, name, _decibels, " dB")
    if of_all in ("ber", "bler", "failed"):
        return lambda row: rate_text(row, name)
    return lambda row: _bracketed(row, name, name, "{:.3g}".format)


def _decibels(ratio: float) -> str:
    return f"{10 * math.log10(ratio):z.1f}" if ratio else "-inf"


def _table(
    rows: Sequence[Row],
    everything: Sequence[Row],
    across: list[str],
    cell: Callable[[Row], str | None],
    is_first: bool = False,
) -> list[str]:
    """A line for each detector and a column for each point, in parts that fit a terminal."""
    points, parts = list(grouped(rows, across).values()), []
    for first in range(0, len(points), _COLUMNS_A_TABLE):
        some = points[first : first + _COLUMNS_A_TABLE]
        lines = [[_title(key), *(_value(point[0], key) for point in some)] for key in across]
        if is_first and have_unequal_rates(rows):
            lines.append(["rate", *map(efficiency_text, some)])
        for (name,), own in grouped(rows, ["detector"]).items():
            cells = (next((cell(r) for r in point if r["detector"] == name), "") for point in some)
            label = _name(own, everything, depth_text(own) if is_first else "")
            lines.append([label, *(one or "" for one in cells)])
        if is_first:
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
    is_plain = not any(distinct(rows, "importance_sampling"))
    fades = " With one stream over few paths, importance sampling helps too." * is_plain
    return [f"Some intervals are wide. To narrow them, run more frames.{fades}"]
