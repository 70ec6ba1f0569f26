"""The table and the figures of a finished sensing sweep."""

from collections.abc import Sequence
from operator import itemgetter
from pathlib import Path

from afbm_torch.errors import require
from afbm_torch.evaluation.rows import Row, distinct, grouped, swept_keys
from afbm_torch.io.tables import write_csv
from afbm_torch.reports.chart import Axis, Chart, Curve, Label, Panel
from afbm_torch.reports.drawing import draw
from afbm_torch.reports.figures import metric_figure, save_figure
from afbm_torch.reports.looks import look
from afbm_torch.reports.sensing import FIRST_FIGURE, FORMAT_VERSION, TABLE, TRADE_OFF
from afbm_torch.reports.titles import joined_title, metric_title

_DRAWN = (FIRST_FIGURE, "velocity_rmse_mps", "detected", "false_targets")


def write_sensing(rows: Sequence[Row], folder: Path) -> None:
    write_csv(folder / TABLE, [row | {"format_version": FORMAT_VERSION} for row in rows])
    for name in _DRAWN:
        save_figure(metric_figure(rows, name), folder / name)
    if any(row.get("ber") is not None for row in rows):
        save_figure(draw(trade_off_chart(rows)), folder / TRADE_OFF)


def trade_off_chart(rows: Sequence[Row], intervals: bool = True) -> Chart:
    """The receivers' BER against their error in range. A curve runs through the SNRs."""
    rows = [row for row in rows if row.get("ber") is not None and row.get(FIRST_FIGURE)]
    require(rows, f"The figure {TRADE_OFF} needs `afbm sense` with a receiver. Name such a sweep.")
    keys = ["run", "waveform", "detector", *swept_keys(rows)]
    naming = [key for key in keys if len(distinct(rows, key)) > 1] or ["detector"]
    rows.sort(key=itemgetter("snr_db"))
    curves = [
        Curve(
            joined_title(naming, own),
            look(index),
            x=[row[FIRST_FIGURE] for row in own],
            y=[row["ber"] for row in own],
            intervals=[(row["ber_low"], row["ber_high"]) for row in own if intervals],
        )
        for index, own in enumerate(grouped(rows, keys).values())
    ]
    rates = [row["ber"] for row in rows if row["ber"]] or [1 / max(row["bits"] for row in rows)]
    y = Axis(Label("BER"), log=True, limits=(min(rates) / 4, min(4 * max(rates), 1)))
    snrs = ", ".join(f"{snr_db:g}" for snr_db in distinct(rows, "snr_db"))
    title = Label(f"From right to left: {snrs} dB" if "," in snrs else f"At {snrs} dB")
    return Chart([Panel(title, Axis(Label(metric_title(FIRST_FIGURE)), log=True), y, curves)])
