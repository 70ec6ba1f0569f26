"""The bands of one sent block of one frame, as `link/bands.py` defines them.

Complex numbers are pairs of floats here, so the windows hold each tap twice. Paths that move u by
the same amount share a band.
"""

from typing import NamedTuple

import numpy as np

from afbm_torch.kernels.cpu.runtime import called, inlined, kernel


class Filters(NamedTuple):
    """The windows of the transmitter and the receiver."""

    sent: np.ndarray
    hop: int
    shift: int
    blocks: int
    received: np.ndarray
    receive_hop: int
    windows: int
    period: int
    width: int
    """The columns of a block."""


class Channel(NamedTuple):
    gains: np.ndarray
    """[paths, 2 · samples]"""
    runs: np.ndarray
    """[runs, 4]: a path, the first and the end of samples that it delays alike, and that delay."""
    moves: np.ndarray
    """The distinct delays modulo the period."""
    strengths: np.ndarray
    """The energy of the gains at each of the `moves`."""
    move_index: np.ndarray
    """[period]: a move's place among them, or −1."""


class Bands(NamedTuple):
    """Scratch for the windows that a block reaches."""

    window: np.ndarray
    """[windows]"""
    used: np.ndarray
    """[windows]: how many bands each has."""
    move: np.ndarray
    """[windows, moves]"""
    weights: np.ndarray
    """[windows, moves, 2 · period padded to whole vectors]"""


@kernel
def scan_channel(source: np.ndarray, lags: np.ndarray, channel: Channel) -> tuple[int, int]:
    """Fill `channel` from its gains and `source` [paths, samples]. Counts its runs and moves."""
    runs = moves = 0
    for path in range(len(source)):
        first, samples = 0, source.shape[1]
        for end in range(1, samples + 1):
            if end < samples and source[path, end] == source[path, end - 1] + 1:
                continue
            delay = first - source[path, first]
            channel.runs[runs, 0], channel.runs[runs, 1] = path, first
            channel.runs[runs, 2], channel.runs[runs, 3] = end, delay
            move = delay % channel.move_index.size
            if channel.move_index[move] < 0:
                channel.move_index[move], channel.moves[moves] = moves, move
                moves += 1
            first, runs = end, runs + 1
        energy = 0.0
        for gain in channel.gains[path]:
            energy += gain * gain
        channel.strengths[channel.move_index[lags[path] % channel.move_index.size]] += energy
    return runs, moves


@inlined
def rotation(filters: Filters, block: int, window: int) -> int:
    """Position r of a band is row (r + rotation) mod period of its window."""
    distance = block * filters.hop - window * filters.receive_hop
    return (distance + filters.shift) % filters.period


@inlined
def _band(bands: Bands, reached: int, window: int, move: int) -> tuple[np.ndarray, int]:
    """The weights of a window and a move, zeroed if they are new, and the windows now reached."""
    slot = index = 0
    while slot < reached and bands.window[slot] != window:
        slot += 1
    if slot == reached:
        bands.window[slot], bands.used[slot] = window, 0
    while index < bands.used[slot] and bands.move[slot, index] != move:
        index += 1
    if index == bands.used[slot]:
        bands.move[slot, index], bands.used[slot] = move, index + 1
        bands.weights[slot, index] = 0
    return bands.weights[slot, index], max(reached, slot + 1)


@called
def fill_bands(filters: Filters, channel: Channel, block: int, bands: Bands) -> int:
    """Returns the number of windows that the block reaches."""
    start, period, hop = block * filters.hop, filters.period, filters.receive_hop
    length, reached = filters.received.size // 2, 0
    for run in range(len(channel.runs)):
        path, delay = channel.runs[run, 0], channel.runs[run, 3]
        low = max(channel.runs[run, 1], start + delay)
        high = min(channel.runs[run, 2], start + delay + filters.sent.size // 2)
        last = min((high - 1) // hop, filters.windows - 1) if low < high else -1
        for window in range(max((low - length) // hop + 1, 0), last + 1):
            weights, reached = _band(bands, reached, window, delay % period)
            sample, end = max(low, window * hop), min(high, window * hop + length)
            while sample < end:
                position = (sample - start - filters.shift) % period
                steps = min(end - sample, period - position)
                target, gains = weights[2 * position :], channel.gains[path, 2 * sample :]
                sent = filters.sent[2 * (sample - delay - start) :]
                received = filters.received[2 * (sample - window * hop) :]
                for i in range(2 * steps):
                    target[i] += gains[i] * (sent[i] * received[i])
                sample += steps
    return reached
