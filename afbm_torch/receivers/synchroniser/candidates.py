"""Peaks that may be the paths of one frame, and how rarely noise would give them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv, gammaln

from afbm_torch.io.recordings import Recording
from afbm_torch.receivers.synchroniser.correlation import Correlator, Peaks

# The shares of the false alarms that may come from groups of 1, 2, ... peaks.
_SHARES = np.array([0.6, 0.15, 0.1, 0.1, 0.05])
# Of the peaks in noise, the shares that are high enough to join a group, to lead one, and to be
# taken for a path when the frame is placed.
_JOINS, _LEADS, _PLACES = 0.02, 3e-3, 3e-5
_MOST_RATE = 3e-3  # For each sample. No context makes a frame of a more common group.


class Candidate(NamedTuple):
    """Times count the link's samples since the recording began. Frequencies are as in `Peaks`."""

    time: float
    """Of the strongest peak."""
    earliest: float
    latest: float
    lowest: float
    highest: float
    """These four enclose the peaks that are surely paths."""
    surprise: float
    """In nats: noise gives exp(−surprise) such groups for each sample."""
    contrast: float
    """As in `Peaks`."""

    @property
    def frequency(self) -> float:
        return (self.lowest + self.highest) / 2


def candidates(
    correlator: Correlator, recording: Recording, step: float
) -> Iterator[tuple[float, list[Candidate]]]:
    """Block by block: the time up to which it has searched, and the candidates before it."""
    layout, scale = correlator.layout, correlator.taken / correlator.size / step
    guard = 2 * layout.delay_spread + 8  # So that every group is whole in one block.
    hop = math.floor((correlator.size - layout.span - 2 * guard) * scale * step)
    lowest = gammainccinv(correlator.order + 1, _JOINS)
    for first in range(-round((layout.span + guard) * step), recording.length, hop):
        peaks = correlator.peaks(recording.read(first, first + correlator.taken), lowest)
        times = first / step + peaks.times * scale
        # The zeros beyond the ends would pass for a frame's quiet ends.
        is_inside = (times >= 0) & (times + layout.span <= recording.length / step + guard)
        peaks = peaks._replace(times=times, contrasts=peaks.contrasts * is_inside)
        begin, end = first / step + guard, (first + hop) / step + guard
        # Both blocks keep a peak on their border, which each may see on the other's side.
        yield end, [one for one in _grouped(correlator, peaks) if begin - 1 <= one.time < end + 1]


def _grouped(correlator: Correlator, peaks: Peaks) -> list[Candidate]:
    """Each high peak with the lower ones around it, as many as make it most surprising."""
    layout, order = correlator.layout, correlator.order
    times, frequencies, heights, contrasts = (field[peaks.times.argsort()] for field in peaks)
    leads = np.flatnonzero(heights > gammainccinv(order + 1, _LEADS))
    if not len(leads):
        return []
    reach, stray = layout.delay_spread + 0.5, layout.doppler_spread + 0.5 / layout.span
    first, last = (np.searchsorted(times, times[leads] + side * reach) for side in (-1, 1))
    near = first[:, None] + np.arange(max((last - first).max(), len(_SHARES)))
    is_member, near = near < last[:, None], near.clip(max=len(times) - 1)
    is_member &= np.abs(frequencies[near] - frequencies[leads, None]) <= stray
    members = heights[near] * is_member
    totals = np.sort(members)[:, : -len(_SHARES) - 1 : -1].cumsum(1)

    # Noise gives density·width·around^(k − 1)/k! groups of k for each sample.
    counts, around = np.arange(1, len(_SHARES) + 1), correlator.density * 4 * reach * stray
    groups = (counts - 1) * math.log(around) - gammaln(counts + 1) - np.log(_SHARES)
    groups += math.log(correlator.density * correlator.width)
    by_count = -groups - _log_tail(counts * (order + 1), totals)
    surprises = np.where(counts <= is_member.sum(1)[:, None], by_count, -np.inf).max(1)

    # Beside a strong path, the data raise a few places far above the noise.
    is_path = (members > gammainccinv(order + 1, _PLACES)) & (members > heights[leads, None] / 4)
    is_path |= near == leads[:, None]
    extents = [
        extreme(np.where(is_path, values[near], np.nan), 1)
        for values in (times, frequencies)
        for extreme in (np.nanmin, np.nanmax)
    ]
    is_kept = (heights[leads] >= members.max(1)) & (surprises > -math.log(_MOST_RATE))
    fields = np.stack([times[leads], *extents, surprises, contrasts[leads]], 1)
    return [Candidate(*row) for row in fields[is_kept].tolist()]


def _log_tail(shape: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A tight upper bound on ln P(Gamma(shape) > x), which does not underflow."""
    x = np.maximum(x, shape)
    return np.asarray((shape - 1) * np.log(x) - x - gammaln(shape) - np.log1p((1 - shape) / x))
