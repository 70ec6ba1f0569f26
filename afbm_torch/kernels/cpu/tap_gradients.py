"""Gradients to one frame's taps in the `time` domain, where H[i, m] = Σ_t g_t[i]·S[source_t[i], m].

Each is added to `d_gains`, which has the layout of the gains: [taps, 2 · samples].
"""

from typing import NamedTuple

import numpy as np

from afbm_torch.kernels.cpu.edges import load_pair, store_pair
from afbm_torch.kernels.cpu.round_trip import FrameLink, add_products, modulate
from afbm_torch.kernels.cpu.runtime import inlined, kernel
from afbm_torch.kernels.cpu.simd import LANES, broadcast, load, total


class Pulses(NamedTuple):
    """S, which is window[j − k·hop]·basis[(j − k·hop − shift) mod period] in the block k."""

    basis: np.ndarray
    """[period, chunks, 2, LANES]"""
    window: np.ndarray
    hop: int
    shift: int
    blocks: int
    width: int


@kernel
def correlate(parts: FrameLink, x: np.ndarray, y: np.ndarray, d_gains: np.ndarray) -> None:
    """For Re(yᴴ·H·x): y[i]·conj((S·x)[source[i]]), summed over the rows of x and y."""
    sent = parts.signals[0]
    for vector in range(len(x)):
        modulate(parts, x[vector], sent)
        for tap in range(len(d_gains)):
            i = run = 0
            while i < sent.size:
                end, j = 2 * parts.runs[tap, run, 0], i - 2 * parts.runs[tap, run, 1]
                add_products(sent, j, y[vector], i, d_gains[tap], i, end - i, -1.0)
                i, run = end, run + 1


@inlined
def _pulse(pulses: Pulses, block: int, sample: int) -> tuple[np.float32, int]:
    """The window's tap and the basis's row with which a block reaches a sent sample."""
    position = sample - block * pulses.hop
    if position < 0 or position >= pulses.window.size:
        return np.float32(0), 0
    return pulses.window[position], (position - pulses.shift) % len(pulses.basis)


@kernel
def through_energies(
    pulses: Pulses,
    gains: np.ndarray,
    source: np.ndarray,
    d_columns: np.ndarray,
    d_rows: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
    d_gains: np.ndarray,
) -> None:
    """For Σ (d_columns[m] + d_rows[i])·|H[i, m]|². `d_columns` is [blocks, chunks · LANES].

    `scratch` holds a block's part of a row of H, and each tap's window weight and basis row.
    """
    (entries, weights, rows), chunks = scratch, pulses.basis.shape[1]
    for i in range(source.shape[1]):
        earliest, latest = source[0, i], source[0, i]
        for tap in range(len(source)):
            earliest, latest = min(earliest, source[tap, i]), max(latest, source[tap, i])
        first = max((earliest - pulses.window.size) // pulses.hop + 1, 0)
        for block in range(first, min(latest // pulses.hop + 1, pulses.blocks)):
            for tap in range(len(source)):
                weights[tap], rows[tap] = _pulse(pulses, block, source[tap, i])
            for chunk in range(chunks):
                real = imag = broadcast(0.0)
                for tap in range(len(source)):
                    a, b = gains[tap, 2 * i] * weights[tap], gains[tap, 2 * i + 1] * weights[tap]
                    s = load_pair(pulses.basis, rows[tap] * chunks + chunk)
                    real, imag = real + (s[0] * a - s[1] * b), imag + (s[1] * a + s[0] * b)
                factor = (load(d_columns[block], chunk * LANES) + d_rows[i]) * 2.0
                store_pair(entries, chunk, real * factor, imag * factor)
            for tap in range(len(source)):
                real = imag = broadcast(0.0)
                for chunk in range(chunks):
                    h = load_pair(entries, chunk)
                    s = load_pair(pulses.basis, rows[tap] * chunks + chunk)
                    real, imag = real + h[0] * s[0] + h[1] * s[1], imag + h[1] * s[0] - h[0] * s[1]
                d_gains[tap, 2 * i] += total(real) * weights[tap]
                d_gains[tap, 2 * i + 1] += total(imag) * weights[tap]


@kernel
def through_entries(
    pulses: Pulses, source: np.ndarray, rows: np.ndarray, d_values: np.ndarray, d_gains: np.ndarray
) -> None:
    """For the entries H[rows[k, m], m], whose gradient is `d_values` [k, m, 2]."""
    for column in range(rows.shape[1]):
        block, inside = column // pulses.width, column % pulses.width
        chunk, lane = inside // LANES, inside % LANES
        for rank in range(len(rows)):
            i, a, b = rows[rank, column], d_values[rank, column, 0], d_values[rank, column, 1]
            for tap in range(len(source)):
                weight, row = _pulse(pulses, block, source[tap, i])
                real, imag = pulses.basis[row, chunk, 0, lane], pulses.basis[row, chunk, 1, lane]
                d_gains[tap, 2 * i] += weight * (a * real + b * imag)
                d_gains[tap, 2 * i + 1] += weight * (b * real - a * imag)
