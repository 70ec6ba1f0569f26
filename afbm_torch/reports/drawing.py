"""A chart in matplotlib."""

import io
import textwrap
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from afbm_torch.errors import InputError
from afbm_torch.io.atomic import write_bytes
from afbm_torch.reports.chart import Chart, Curve, Label, Look, Panel

_LINE_WIDTH, _LEGEND_POINTS = 1.1, 7
# In inches: a legend's character and line, and the room for its sample of the curve.
_CHARACTER, _LINE, _SAMPLE = 0.056, 0.15, 0.55


def _true_type() -> AbstractContextManager[None]:
    """Publishers refuse matplotlib's Type 3 fonts."""
    return matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42})


class _Publishable(Figure):
    """It has TrueType fonts also where a user saves it."""

    def savefig(self, *positional: Any, **named: Any) -> None:
        with _true_type():
            super().savefig(*positional, **named)


def draw(chart: Chart) -> Figure:
    (rows, columns), width = chart.shape, chart.panel_width
    entries = {tuple((curve.label, curve.look) for curve in one.curves) for one in chart.panels}
    shares_legend = len(chart.panels) > 1 and len(entries) == 1
    fullest = max(chart.panels, key=lambda panel: panel.has_error_free)
    below = rows * max(_legend_height(panel, width) for panel in chart.panels)
    below = 0.2 + _legend_height(fullest, width * columns) if shares_legend else below
    below += rows * max(_extra_tick_height(panel, width) for panel in chart.panels)
    size = (width * columns, min(0.85 * width, 3.6) * rows + below)
    figure = _Publishable(figsize=size, layout="constrained")
    for index, panel in enumerate(chart.panels):
        axes = figure.add_subplot(rows, columns, index + 1)
        lines = _draw_panel(axes, panel, width)
        if not shares_legend:
            _add_legend(axes, lines, panel, width)
        elif panel is fullest:
            _add_legend(figure, lines, panel, width * columns)
    return figure


def write_figure(figure: Figure, path: Path) -> None:
    """By the suffix of `path`."""
    content, suffix = io.BytesIO(), path.suffix[1:].lower()
    metadata = {"CreationDate": None} if suffix == "pdf" else {}
    with _true_type():
        figure.savefig(content, format=suffix, dpi=200, metadata=metadata)
    write_bytes(path, content.getvalue())


def line_style(look: Look) -> dict[str, Any]:
    dashes = (0, [length / _LINE_WIDTH for length in look.dashes]) if look.dashes else "-"
    line = {"color": look.colour, "linestyle": dashes, "linewidth": _LINE_WIDTH}
    face = look.colour if look.filled else "none"
    marks = {"marker": look.marker, "markersize": 4.5, "markerfacecolor": face}
    return line | marks if look.marker else line


def add_grid(axes: Axes) -> None:
    axes.grid(which="major", color="0.82", linewidth=0.5)
    axes.grid(which="minor", color="0.93", linewidth=0.4)
    axes.tick_params(which="both", labelsize=8)
    axes.set_axisbelow(True)


def _draw_panel(axes: Axes, panel: Panel, width: float) -> list[Line2D]:
    add_grid(axes)
    axes.set_xscale("log" if panel.x.log else "linear")
    axes.set_yscale("log" if panel.y.log else "linear")
    handles = [_draw_curve(axes, panel, curve) for curve in panel.curves]
    if panel.y.marks_zero:
        axes.axhline(0, color="black", linewidth=0.8, zorder=1)
    axes.set(xlim=panel.x.limits, ylim=panel.y.limits)
    axes.set_title(_text(panel.title, int(width / 0.08)), fontsize=9)
    axes.set_xlabel(_text(panel.x.label), fontsize=9)
    axes.set_ylabel(_text(panel.y.label), fontsize=9)
    if panel.x.ticks:
        axes.set_xticks(range(len(panel.x.ticks)), _tick_names(panel, width))
    elif panel.x.whole and not panel.x.log:
        steps = [1, 2, 4, 5, 10]
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=steps, min_n_ticks=1))
    return handles


def _tick_names(panel: Panel, width: float) -> list[str]:
    ticks = panel.x.ticks
    return [_text(tick, int((width - 0.7) / len(ticks) / 0.065)) for tick in ticks]


def _extra_tick_height(panel: Panel, width: float) -> float:
    """Of names that take more than one line."""
    return _LINE * max((name.count("\n") for name in _tick_names(panel, width)), default=0)


def _add_legend(owner: Axes | Figure, handles: list[Line2D], panel: Panel, width: float) -> None:
    names = _legend_names(panel, width)
    handles += [Line2D([], [], linestyle="none")] * (len(names) - len(handles))
    place: dict[str, Any] = {"ncols": _legend_columns(names, width), "frameon": False}
    if isinstance(owner, Figure):
        place |= {"loc": "outside lower center"}
    elif panel.has_room_for_legend:
        place = {"loc": "best"}
    else:
        drop = 0.48 + _extra_tick_height(panel, width)
        shift = ScaledTranslation(-0.2, -drop, owner.figure.dpi_scale_trans)
        place |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 0}
        place |= {"bbox_transform": owner.transAxes + shift}
    spacing: dict[str, Any] = {"handlelength": 3.5, "columnspacing": 1}
    owner.legend(handles, names, fontsize=_LEGEND_POINTS, **spacing | place)


def _draw_curve(axes: Axes, panel: Panel, curve: Curve) -> Line2D:
    style, x, y = line_style(curve.look), np.array(curve.x), np.array(curve.y, float)
    seen = (y > 0) | (not panel.y.log)
    if not curve.joined or (len(x) == 1 and curve.look.marker):
        style["linestyle"] = "none"
    elif len(x) == 1:
        style |= {"marker": "_", "markersize": 12}
    (line,) = axes.plot(x, np.where(seen, y, np.nan), **style)
    if curve.intervals:
        low, high = np.array(curve.intervals).T
        low = np.maximum(low, y / 100) if panel.y.log else low
        # As one broken line, which the legend avoids; it would cover `vlines`.
        ends = np.stack([low, high, np.full_like(low, np.nan)], 1)[seen]
        axes.plot(x[seen].repeat(3), ends.ravel(), color=curve.look.colour, linewidth=0.6)
    if curve.look.marker and panel.y.limits and (free := panel.error_free(curve)):
        on_axis: dict[str, Any] = style | {"linestyle": "none", "clip_on": False, "zorder": 3}
        axes.plot(free, [panel.y.limits[0]] * len(free), **on_axis)
        for place in free:
            start: dict[str, Any] = {"xytext": (0, 14), "textcoords": "offset points"}
            arrow = {"arrowstyle": "->", "color": curve.look.colour, "linewidth": 0.6, "shrinkB": 3}
            axes.annotate("", (place, panel.y.limits[0]), arrowprops=arrow, **start)
    return line


def _legend_names(panel: Panel, width: float) -> list[str]:
    room = int((width - 0.6 - _SAMPLE) / _CHARACTER)
    labels = [curve.label for curve in panel.curves]
    labels += [Label(panel.zero_note)] * panel.has_error_free
    return [_text(label, room) for label in labels]


def _legend_columns(names: list[str], width: float) -> int:
    longest = max(len(line) for name in names for line in name.split("\n"))
    return max(int((width - 0.2) / (longest * _CHARACTER + _SAMPLE)), 1)


def _legend_height(panel: Panel, width: float) -> float:
    """0 for one that lies within the axes."""
    names = _legend_names(panel, width)
    lines = sum(name.count("\n") + 1 for name in names)
    return 0 if panel.has_room_for_legend else _LINE * -(-lines // _legend_columns(names, width))


def _text(label: Label, room: int = 200) -> str:
    if not label.math:
        wrapper = textwrap.TextWrapper(max(room, 8), break_long_words=room > 20)
        return "\n".join(map(wrapper.fill, label.text.splitlines())).replace("$", r"\$")
    try:
        MathTextParser("path").parse(label.text)
    except ValueError as error:
        reason = str(error).strip().splitlines()[-1]
        raise InputError(
            f"Cannot set the formula in {label.text!r} ({reason}). Use matplotlib's mathtext, or "
            "write a .tex file."
        ) from error
    return label.text
