"""The GaBP recursion for one frame.

One sweep over the rows finishes a layer (denoise and damp) and starts the next (sum the beliefs),
so each edge passes through the cache once a layer. An edge keeps x̂ and v; its message (u, p) is
cheaper to recompute than to fetch.
"""

from typing import NamedTuple

import numpy as np

from afbm_torch.kernels.denoiser import Levels, moments
from afbm_torch.kernels.edges import Edges, load_pair, load_triple, store_triple
from afbm_torch.kernels.runtime import inlined, kernel
from afbm_torch.kernels.simd import Vector, broadcast, total

MEAN_DAMPING, VARIANCE_DAMPING, ALPHA, NOISE = range(4)


class Trace(NamedTuple):
    """What the recursion leaves behind."""

    state: np.ndarray
    """[kept layers, chunks · 3 · LANES]: x̂ and v. One layer is overwritten in place."""
    rows: np.ndarray
    """[layers, rows, 3]: each row's residual (real, imaginary) and interference variance."""
    beliefs: np.ndarray
    """[layers, column chunks · 3 · LANES]: U (real, imaginary) and P, before α."""
    energies: np.ndarray
    """[layers, 2]: the residual's energy, and the energy that the variances predict."""


@inlined
def row_summary(rows: np.ndarray, row: int, noise: float) -> tuple[Vector, ...]:
    return (
        broadcast(rows[row, 0]),
        broadcast(rows[row, 1]),
        broadcast(rows[row, 2] + noise),
        broadcast(noise),
    )


@inlined
def message(h: Vector, state: Vector, summary: Vector) -> tuple[Vector, ...]:
    """|h|², h*·r̃ (real, imaginary) and 1/s for a chunk of edges."""
    residual_real, residual_imag, variance, noise = summary
    power = h[0] * h[0] + h[1] * h[1]
    matched_real = power * state[0] + h[0] * residual_real + h[1] * residual_imag
    matched_imag = power * state[1] + h[0] * residual_imag - h[1] * residual_real
    # Taking one term out of a float32 sum can leave less than nothing.
    return power, matched_real, matched_imag, 1.0 / max(variance - power * state[2], noise)


@inlined
def extrinsic(belief: Vector, sent: Vector) -> tuple[Vector, Vector, Vector]:
    power, matched_real, matched_imag, weight = sent
    precision = max(belief[2] - power * weight, 0.0)
    return belief[0] - matched_real * weight, belief[1] - matched_imag * weight, precision


@inlined
def controls(schedule: np.ndarray, energies: np.ndarray) -> tuple[float, float, float]:
    """A layer's two dampings and α. `schedule` is [2, 4]: the values, and their slopes."""
    misfit = np.float32(energies[0] / (energies[0] + energies[1]))
    return (
        schedule[0, MEAN_DAMPING] + misfit * schedule[1, MEAN_DAMPING],
        schedule[0, VARIANCE_DAMPING] + misfit * schedule[1, VARIANCE_DAMPING],
        schedule[0, ALPHA] + misfit * schedule[1, ALPHA],
    )


@inlined
def _start_row(edges: Edges, row: int, state: np.ndarray) -> tuple[float, float, float]:
    zero = variance = broadcast(0.0)
    for chunk in range(edges.row_start[row], edges.row_start[row + 1]):
        h = load_pair(edges.value, chunk)
        variance += h[0] * h[0] + h[1] * h[1]
        store_triple(state, chunk, zero, zero, broadcast(1.0))
    return np.float32(0), np.float32(0), total(variance)


@inlined
def _update_row(
    edges: Edges,
    row: int,
    summary: Vector,
    beliefs: np.ndarray,
    control: tuple[float, float, float],
    levels: Levels,
    source: np.ndarray,
    target: np.ndarray,
) -> tuple[float, float, float]:
    """Denoise and damp a row's edges. Returns Σ h·x̂ (real, imaginary) and Σ |h|²·v."""
    mean_damping, variance_damping, alpha = control
    sum_real = sum_imag = sum_variance = broadcast(0.0)
    for chunk in range(edges.row_start[row], edges.row_start[row + 1]):
        h, state = load_pair(edges.value, chunk), load_triple(source, chunk)
        sent = message(h, state, summary)
        z_real, z_imag, q = extrinsic(load_triple(beliefs, edges.column[chunk]), sent)
        real = moments(z_real * alpha, q * alpha, levels)
        imag = moments(z_imag * alpha, q * alpha, levels)
        x_real = state[0] + (real[0] - state[0]) * mean_damping
        x_imag = state[1] + (imag[0] - state[1]) * mean_damping
        v = state[2] + (real[1] + imag[1] - state[2]) * variance_damping
        store_triple(target, chunk, x_real, x_imag, v)
        sum_real = sum_real + h[0] * x_real - h[1] * x_imag
        sum_imag = sum_imag + h[0] * x_imag + h[1] * x_real
        sum_variance += sent[0] * v
    return total(sum_real), total(sum_imag), total(sum_variance)


@inlined
def _send_row(
    edges: Edges, row: int, summary: Vector, state: np.ndarray, beliefs: np.ndarray
) -> None:
    for chunk in range(edges.row_start[row], edges.row_start[row + 1]):
        h, column = load_pair(edges.value, chunk), edges.column[chunk]
        power, real, imag, weight = message(h, load_triple(state, chunk), summary)
        u_real, u_imag, p = load_triple(beliefs, column)
        u_real, u_imag, p = u_real + real * weight, u_imag + imag * weight, p + power * weight
        store_triple(beliefs, column, u_real, u_imag, p)


@kernel
def run_forward(
    edges: Edges, y: np.ndarray, schedule: np.ndarray, levels: Levels, trace: Trace
) -> None:
    """Fill `trace`, whose beliefs start at zero. y is [rows, 2], the schedule [layers, 2, 4]."""
    kept = trace.state.shape[0]
    for layer in range(schedule.shape[0]):
        before = max(layer - 1, 0)
        source, target = trace.state[before % kept], trace.state[layer % kept]
        rows, noise = trace.rows[layer], schedule[layer, 0, NOISE]
        control = controls(schedule[before], trace.energies[before])
        observed = predicted = 0.0
        for row in range(y.shape[0]):
            if layer == 0:
                sums = _start_row(edges, row, target)
            else:
                summary = row_summary(trace.rows[before], row, schedule[before, 0, NOISE])
                beliefs = trace.beliefs[before]
                sums = _update_row(edges, row, summary, beliefs, control, levels, source, target)
            real, imag = y[row, 0] - sums[0], y[row, 1] - sums[1]
            rows[row, 0], rows[row, 1], rows[row, 2] = real, imag, sums[2]
            observed += real * real + imag * imag
            predicted += sums[2] + noise
            _send_row(edges, row, row_summary(rows, row, noise), target, trace.beliefs[layer])
        trace.energies[layer, 0], trace.energies[layer, 1] = observed, predicted
