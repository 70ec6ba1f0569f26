"""The matched filter over range and velocity, with the targets that were found."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from afbm_torch.evaluation.rows import Row

_DEPTH_DB = 40


class RangeVelocityMap(NamedTuple):
    ranges_m: np.ndarray
    velocities_mps: np.ndarray
    powers: np.ndarray
    """[ranges, velocities], at any scale."""


def map_figure(found: RangeVelocityMap, targets: Sequence[Row]) -> Figure:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="Range (m)", ylabel="Velocity, approaching (m/s)")
    draw_map(axes, *found)
    places = ([row[key] for row in targets] for key in ("range_m", "velocity_mps"))
    axes.plot(*places, "+", color="red", markersize=7, markeredgewidth=0.8)
    axes.set_title("Mean over the frames. Crosses mark the targets.", fontsize=9)
    return figure


def draw_map(axes: Axes, x: np.ndarray, y: np.ndarray, powers: np.ndarray) -> None:
    """`powers` is [x, y]."""
    levels = 10 * np.log10(np.maximum(powers / (powers.max() or 1), 1e-12))
    mesh = axes.pcolormesh(x, y, levels.T, vmin=-_DEPTH_DB, vmax=0, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label="Power under the peak (dB)")
