"""The figures that every sweep and training draws by itself."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from afbm_torch.evaluation.results import Results
from afbm_torch.evaluation.rows import Row
from afbm_torch.reports.chart import COLUMN_INCHES, Axis, Chart, Curve, Label, Panel
from afbm_torch.reports.curves import (
    chart,
    cost_metric,
    rows_by_cost,
    snr_near_target,
    usual_panels,
    usual_x,
)
from afbm_torch.reports.drawing import add_grid, draw, line_style, write_figure
from afbm_torch.reports.looks import look
from afbm_torch.reports.titles import title as title


def ber_figure(
    rows: Sequence[Row],
    x: str | None = None,
    *,
    panel: str | None = None,
    curve: str | None = None,
    columns: int = 3,
    y: str = "ber",
) -> Figure:
    """`y` against `x`, with a panel for each value of the key `panel`. The rest are the curves."""
    x, having = x or usual_x(rows), [row for row in rows if row.get(y) is not None]
    panel = panel or {"waveform": "detector", "detector": "waveform"}.get(curve or "")
    drawn = chart(having, x, [panel] if panel else usual_panels(rows, x), y=y, everything=rows)
    return draw(replace(drawn, columns=columns))


def nmse_figure(rows: Sequence[Row], columns: int = 3) -> Figure:
    """Of those among `rows` that have one."""
    estimating, x = [row for row in rows if row.get("nmse")], usual_x(rows)
    drawn = chart(estimating, x, usual_panels(rows, x), y="nmse", everything=rows)
    return draw(replace(drawn, columns=columns))


def cost_figure(results: Results, x: str) -> Figure | None:
    """The error rate against `layer` or `flops` near the target, if that is more than a point."""
    snr_db, y = snr_near_target(results.rows, results.target), cost_metric(results, x)
    rows = [row for row in rows_by_cost(results, x) if row["snr_db"] == snr_db]
    if len({(row["detector"], row[x]) for row in rows}) < 2:
        return None
    return draw(chart(rows, x, usual_panels(rows, x), y=y, everything=results.rows))


def schedule_chart(schedule: Mapping[str, Sequence[float]]) -> Chart:
    """A detector's values, such as β and α, against the layer."""
    sizes = [value for values in schedule.values() for value in values]
    y = Axis(Label("Learned value"), log=0 < 30 * min(sizes) < max(sizes))
    curves = [
        Curve(Label(title(name)), look(index), range(1, len(values) + 1), values)
        for index, (name, values) in enumerate(schedule.items())
    ]
    return Chart([Panel(Label(""), Axis(Label("Layer"), whole=True), y, curves)])


def schedule_figure(schedule: Mapping[str, Sequence[float]]) -> Figure:
    return draw(schedule_chart(schedule))


def save_figure(figure: Figure, stem: Path) -> None:
    """Write `stem`.png and `stem`.pdf."""
    for suffix in ("png", "pdf"):
        write_figure(figure, stem.with_name(f"{stem.name}.{suffix}"))


def style(index: int, marked: bool = True) -> dict[str, Any]:
    """For programs written against version 0.1.0, which draw directly in matplotlib."""
    return line_style(look(index, marked))


def panels(count: int, columns: int = 3, **options: Any) -> tuple[Figure, list[Axes]]:
    """Likewise: a grid of empty panels, each as wide as a journal's column."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(COLUMN_INCHES * columns, 3.3 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for spare in axes[count:]:
        spare.remove()
    for one in axes[:count]:
        add_grid(one)
    return figure, axes[:count]
