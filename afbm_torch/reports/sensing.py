"""The names in a sensing sweep's table, and its text."""

import re
from collections.abc import Sequence

from afbm_torch.evaluation.rows import CRAMER_RAO, Row, grouped, shown, swept_keys
from afbm_torch.reports.printing import aligned, rate_text

TABLE = "sensing.csv"
FORMAT_VERSION = 1
FIRST_FIGURE = "range_rmse_m"
TRADE_OFF = "trade-off"
METHOD_TITLES: dict[str, str] = {
    "search": "Path search",
    "cfar": "Matched filter with CFAR",
    "grid": "PDA on a grid",
    CRAMER_RAO: "Cramér-Rao bound",
}
_UNITS = {"range": ("m", "m"), "velocity": ("mps", "m/s")}
_TITLES = {
    "detected": "Detection probability",
    "all_detected": "Share of frames with all targets found",
    "false_targets": "False targets per frame",
} | {
    column: title
    for name, (unit, printed) in _UNITS.items()
    for column, title in {
        f"{name}_rmse_{unit}": f"RMSE of the {name} ({printed})",
        f"{name}_found_rmse_{unit}": f"RMSE of the found targets' {name} ({printed})",
        f"{name}_median_{unit}": f"Median error of the {name} ({printed})",
        f"{name}_excess_db": f"RMSE of the {name} over the bound (dB)",
        f"{name}_median_excess_db": f"Median error of the {name} over the bound's (dB)",
    }.items()
}
_MISSES = "A missed target counts in the RMSE with an error of half a resolution cell."


def is_sensing(rows: Sequence[Row]) -> bool:
    return any(row.get("kind") == CRAMER_RAO for row in rows)


def sensing_title(column: str) -> str | None:
    target = re.fullmatch(r"detected_target(\d+)", column)
    return f"Detection probability of target {target[1]}" if target else _TITLES.get(column)


def sensing_text(rows: Sequence[Row]) -> str:
    keys, blocks = ["waveform", *swept_keys(rows)], []
    for (waveform, *values), own in grouped(rows, keys).items():
        bounds = {row["snr_db"]: row for row in own if row["kind"] == CRAMER_RAO}
        swept = "".join(f", {k} = {shown(v)}" for k, v in zip(keys[1:], values, strict=True))
        for (name,), curve in grouped(own, ["detector"]).items():
            if name == CRAMER_RAO:
                continue
            has_bits = curve[0].get("ber") is not None
            lines = [["SNR (dB)", "range RMSE (m)", "bound", "velocity RMSE (m/s)", "bound"]]
            lines[0] += ["detected", "false per frame", *["BER"] * has_bits]
            for row in curve:
                cells = [f"{row['snr_db']:g}"]
                for column in ("range_rmse_m", "velocity_rmse_mps"):
                    bound = bounds[row["snr_db"]].get(column)
                    cells += [_with_interval(row, column, ".3g"), f"{bound:.3g}" if bound else "-"]
                cells += [_with_interval(row, c, ".3f") for c in ("detected", "false_targets")]
                lines.append(cells + ([rate_text(row, "ber")] if has_bits else []))
            title = f"{waveform}{swept}: {name}, {curve[0]['frames']} frames"
            blocks.append("\n".join([title, *aligned(lines)]))
    return "\n\n".join([*blocks, f"Brackets hold 95 % intervals over frames. {_MISSES}"])


def _with_interval(row: Row, column: str, style: str) -> str:
    value, low, high = (format(row[column + end], style) for end in ("", "_low", "_high"))
    return f"{value} [{low}, {high}]"
