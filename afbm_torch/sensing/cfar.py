"""The classic radar: peaks of the matched filter, with a constant false-alarm rate."""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from afbm_torch.channels.propagation import Paths
from afbm_torch.channels.resolution import Cell
from afbm_torch.sensing.look import Look
from afbm_torch.sensing.pursuit import Map
from afbm_torch.tensors import power


@torch.no_grad()
def cfar_peaks(look: Look, cell: Cell, false_alarm: float, slots: int) -> Paths:
    """Cell-averaging CFAR (Finn and Johnson, RCA Review 29(3), 1968) with the whole map as cells.

    That mean holds the noise, and the floor that random data spread around every target. A peak
    must exceed it by the search's threshold, on top of the sidelobes of the stronger peaks. A
    parabola through its neighbours places it between the points of the grid.
    """
    found, echoes = look.correlate(look.observed), look.echoes
    heights, rows, columns = highest_peaks(found.explained, 4 * slots)
    envelope = power(echoes.stream.samples(echoes.spectrum))
    level = (power(look.observed) * envelope).sum(1) / envelope.sum(1)
    least = (look.threshold(false_alarm) * level).sqrt()
    delays, dopplers = _interpolated(found, rows, columns)

    amplitudes, is_target = heights.sqrt(), torch.zeros_like(heights, dtype=torch.bool)
    for index in range(heights.shape[1]):
        sidelobes = _sidelobe((delays - delays[:, index, None]) / cell.delay)
        sidelobes = sidelobes * _sidelobe((dopplers - dopplers[:, index, None]) / cell.doppler)
        spill = (amplitudes * sidelobes * is_target).sum(1)
        is_target[:, index] = amplitudes[:, index] > least + spill
    gains = (found.matched / found.energies).flatten(1)
    peaks = Paths(gains.gather(1, rows * len(found.dopplers) + columns), delays, dopplers)
    return Paths(*(field[:, :slots] for field in look.reported(peaks, is_target)))


def highest_peaks(values: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The local maxima of [B, D, F]: their heights, rows and columns. A spare one's height is 0."""
    is_peak = values == max_pool2d(values[:, None], 3, stride=1, padding=1)[:, 0]
    heights, places = (values * is_peak).flatten(1).topk(min(count, values[0].numel()))
    return heights, places // values.shape[2], places % values.shape[2]


def _interpolated(found: Map, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    levels = pad((found.explained + 1e-30).log(), (1, 1, 1, 1), mode="reflect")
    frames = torch.arange(len(levels), device=levels.device)[:, None]

    def shift(down: int, across: int) -> Tensor:
        before, at, after = (
            levels[frames, rows + 1 + step * down, columns + 1 + step * across]
            for step in (-1, 0, 1)
        )
        return (after - before) / (2 * (2 * at - before - after).clamp(min=1e-9))

    return (
        found.delays[rows] + shift(1, 0) * found.delays.diff()[0],
        found.dopplers[columns] + shift(0, 1) * found.dopplers.diff()[0],
    )


def _sidelobe(cells: Tensor) -> Tensor:
    """The envelope of a sinc."""
    return 1 / (math.pi * cells.abs()).clamp(min=1)
