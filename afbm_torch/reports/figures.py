"""BER figures for print. Curves differ in marker and dashes, so they survive grey."""

import io
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from afbm_torch.evaluation.case import BOUND
from afbm_torch.evaluation.results import Row
from afbm_torch.io.atomic import write_bytes

SNR_LABEL = "$E_s/N_0$ (dB)"
_COLOURS = ("#0060a0", "#c85000", "#00805a", "#a04c88", "#7a5c00", "#3c8fc0", "#555555")
_MOST_IN_PANEL = 12
_MARKERS = "os^DXP*"
_DASHES: tuple[Any, ...] = ("-", "--", "-.", (0, (3, 1, 1, 1, 1, 1)), (0, (6, 2)), (0, (2, 2)))
_BASELINE_STYLES = {"gabp_tuned": 1, "gabp": 2, "lmmse": 3, "ep": 4}
_BASELINE_STYLES |= {"joint_tuned": 8, "pilot_gabp": 9, "pilot_lmmse": 10, "true_channel": 6}
_TITLES = {
    "unfolded_gabp": "Unfolded GaBP",
    "unfolded_ep": "Unfolded EP",
    "gabp": "GaBP",
    "lmmse": "LMMSE",
    "ep": "Exact EP",
    "joint": "Joint receiver",
    "joint_tuned": "Joint receiver, tuned constants",
    "true_channel": "True channel, no pilot",
    "pilot_lmmse": "Pilot only, LMMSE",
    "pilot_gabp": "Pilot only, GaBP",
    BOUND: "Matched-filter bound",
    "afbm-hermite": "AFBM, Hermite",
    "afbm-phydyas": "AFBM, PHYDYAS",
    "afdm": "AFDM",
    "ofdm": "OFDM",
    "otfs": "OTFS",
    "mean_damping": "β of the mean",
    "variance_damping": "β of the variance",
    "alpha": "α",
}


def title(name: str) -> str:
    """A name for print. A user's name stays text: it is never read as a formula or hidden."""
    text = _TITLES.get(name, name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def curve_title(row: Row) -> str:
    name, layers = row["detector"], row.get("layers")
    if name.startswith("gabp_tuned"):
        return f"GaBP, {layers or 1} it., best β"
    if name == "gabp" and row.get("damping"):
        return f"GaBP, {layers or 1} it., β = {row['damping']:g}"
    return (
        f"{title(name)}, {layers} layers" if layers and name.startswith("unfolded") else title(name)
    )


def style(index: int, marked: bool = True) -> dict[str, Any]:
    line = {"color": _COLOURS[index % 7], "linestyle": _DASHES[index % 6], "linewidth": 1.1}
    marks = {"marker": _MARKERS[index % 7], "markersize": 4.5, "markerfacecolor": "none"}
    return line | marks if marked else line


def panels(count: int, columns: int = 3, **options: Any) -> tuple[Figure, list[Axes]]:
    """A grid of panels, each as wide as a journal's column."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(3.6 * columns, 3.3 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for spare in axes[count:]:
        spare.remove()
    for panel in axes[:count]:
        panel.grid(which="major", color="0.82", linewidth=0.5)
        panel.grid(which="minor", color="0.93", linewidth=0.4)
        panel.tick_params(which="both", labelsize=8)
    return figure, axes[:count]


def draw_curve(axes: Axes, rows: Sequence[Row], x: str, label: str, look: dict[str, Any]) -> None:
    """A curve with its intervals. A point without errors is an arrow down from its upper limit."""
    position, ber, low, high = (
        np.array([r[k] for r in rows]) for k in (x, "ber", "ber_low", "ber_high")
    )
    seen = ber > 0
    axes.set_yscale("log")
    axes.plot(position, np.where(seen, ber, np.nan), label=label, **look)
    if "marker" in look:
        floor = np.maximum(low, ber / 100)
        axes.vlines(position[seen], floor[seen], high[seen], color=look["color"], linewidth=0.6)
        if not seen.all():
            axes.plot(
                position[~seen], high[~seen], ls="none", marker=r"$\downarrow$", color=look["color"]
            )


def ber_figure(
    rows: Sequence[Row],
    x: str = "snr_db",
    *,
    panel: str = "waveform",
    curve: str = "detector",
    columns: int = 3,
) -> Figure:
    """BER against `x`, with a panel for each value of the key `panel`."""
    names = list(dict.fromkeys(row[panel] for row in rows))
    curves = sorted(dict.fromkeys(row[curve] for row in rows), key=lambda name: name == BOUND)
    fixed = {name: _BASELINE_STYLES[name] for name in curves if name in _BASELINE_STYLES}
    free = (i for i in range(len(curves) + 5) if i not in fixed.values())
    looks = {name: style(fixed[name] if name in fixed else next(free)) for name in curves}
    looks[BOUND] = {"color": "black", "linestyle": ":", "linewidth": 1.0}

    def namer(key: str) -> Callable[[Row], str]:
        return curve_title if key == "detector" else lambda row: title(row[key])

    figure, axes = panels(len(names), columns, sharey=True)
    for name, one in zip(names, axes, strict=True):
        shown = [row for row in rows if row[panel] == name]
        for key in curves:
            if points := [row for row in shown if row[curve] == key]:
                draw_curve(one, points, x, namer(curve)(points[0]), looks[key])
        one.set_title(namer(panel)(shown[0]), fontsize=9)
        one.set_xlabel(SNR_LABEL if x == "snr_db" else "Layers or iterations", fontsize=9)
        one.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 4, 5, 10]))
        one.legend(fontsize=7, handlelength=3, loc="lower left" if x == "snr_db" else "best")
    for one in axes[::columns]:
        one.set_ylabel("BER", fontsize=9)
    # The bound on AWGN falls without end, and would flatten every simulated curve.
    simulated = [row["ber"] or row["ber_high"] for row in rows if row["detector"] != BOUND]
    if simulated:
        axes[0].set_ylim(
            bottom=max(axes[0].get_ylim()[0], min(simulated) / 5), top=min(1, 2 * max(simulated))
        )
    return figure


def nmse_figure(rows: Sequence[Row], columns: int = 3) -> Figure:
    """The receivers' NMSE against the SNR."""
    ends = ("", "_low", "_high")
    as_ber = [row | {f"ber{end}": row[f"nmse{end}"] for end in ends} for row in rows]
    figure = ber_figure(as_ber, columns=columns)
    for axes in figure.axes:
        axes.set_ylabel(axes.get_ylabel().replace("BER", "NMSE of the channel"), fontsize=9)
        axes.set_ylim(top=2 * max(row["nmse"] for row in rows))
    return figure


def schedule_figure(schedule: Mapping[str, Sequence[float]]) -> Figure:
    """A detector's values, such as β and α, against the layer."""
    figure, (axes,) = panels(1)
    for index, (name, values) in enumerate(schedule.items()):
        axes.plot(range(1, len(values) + 1), values, label=title(name), **style(index))
    sizes = np.concatenate(list(schedule.values()))
    if 0 < 30 * sizes.min() < sizes.max():
        axes.set_yscale("log")
    axes.set_xlabel("Layer", fontsize=9)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(schedule) > _MOST_IN_PANEL:
        figure.set_figwidth(1.6 * figure.get_figwidth())
        figure.legend(fontsize=7, handlelength=3, loc="outside right upper")
    else:
        axes.legend(fontsize=7, handlelength=3)
    return figure


def save_figure(figure: Figure, stem: Path) -> None:
    """Write `stem`.png and `stem`.pdf, the latter with TrueType fonts as publishers ask."""
    for suffix, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
        content = io.BytesIO()
        with matplotlib.rc_context({"pdf.fonttype": 42}):
            figure.savefig(content, format=suffix, dpi=200, metadata=metadata)
        write_bytes(stem.with_name(f"{stem.name}.{suffix}"), content.getvalue())
