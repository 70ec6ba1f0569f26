"""The figures that every sweep and training draws by itself."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from afbm_torch.evaluation.metrics import metric
from afbm_torch.evaluation.results import Tables
from afbm_torch.evaluation.rows import Row, metric_names
from afbm_torch.reports.chart import Axis, Chart, Curve, Label, Panel
from afbm_torch.reports.curves import (
    chart,
    cost_metric,
    rows_by_cost,
    snr_near_target,
    usual_panels,
    usual_x,
)
from afbm_torch.reports.drawing import draw, write_figure
from afbm_torch.reports.looks import look
from afbm_torch.reports.titles import title


def drawn_metrics(results: Tables) -> list[str]:
    names = metric_names(results.rows)
    return [name for name in names if metric(name).is_drawn or name == results.target.metric]


def metric_figure(rows: Sequence[Row], y: str, panel: str | None = None) -> Figure:
    """The metric `y` against the SNR or a swept key, with a panel for each value of `panel`."""
    x, having = usual_x(rows), [row for row in rows if row.get(y) is not None]
    return draw(chart(having, x, [panel] if panel else usual_panels(rows, x), y=y, everything=rows))


def cost_figure(results: Tables, x: str) -> Figure | None:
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
