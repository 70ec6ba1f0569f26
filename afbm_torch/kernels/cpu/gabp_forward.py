"""The GaBP recursion for one frame.

One sweep over the rows finishes a layer (denoise and damp) and starts the next (sum the beliefs),
so each edge passes through the cache once a layer. An edge's state is h·x̂ and |h|²·v, which takes
fewer multiplications than x̂ and v; its message (u, p) is cheaper to recompute than to fetch. A row
goes through several short loops, as the processor can overlap only short chains of operations.
"""

from typing import NamedTuple

import numpy as np

from afbm_torch.kernels.cpu.denoiser import Levels, moments
from afbm_torch.kernels.cpu.edges import PAIR, TRIPLE, Edges, load_pair, load_triple, store_triple
from afbm_torch.kernels.cpu.runtime import inlined, kernel
from afbm_torch.kernels.cpu.simd import LANES, Vector, broadcast, prefetch, total

MEAN_DAMPING, VARIANCE_DAMPING, ALPHA = range(3)


class Trace(NamedTuple):
    """What the recursion leaves behind."""

    state: np.ndarray
    """[kept layers, chunks · 3 · LANES]. A single layer is overwritten in place."""
    rows: np.ndarray
    """[layers, rows, 3]: each row's residual (real, imaginary) and interference variance."""
    beliefs: np.ndarray
    """[layers, column chunks · 3 · LANES]: U (real, imaginary) and P, before α."""
    energies: np.ndarray
    """[layers, 2]: the residual's energy, and the energy that the variances predict."""
    scratch: np.ndarray
    """[column chunks · 3 · LANES]: what one row hands from loop to loop."""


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
    real, imag = summary[0] + state[0], summary[1] + state[1]
    # Taking one term out of a float32 sum can leave less than nothing.
    weight = 1.0 / max(summary[2] - state[2], summary[3])
    return h[0] * h[0] + h[1] * h[1], h[0] * real + h[1] * imag, h[0] * imag - h[1] * real, weight


@inlined
def extrinsic_row(
    edges: Edges,
    row: int,
    summary: Vector,
    state: np.ndarray,
    beliefs: np.ndarray,
    levels: Levels,
    scratch: np.ndarray,
) -> None:
    """Put U − u and P − p of a row's edges in `scratch`."""
    first = edges.row_start[row]
    for chunk in range(first, edges.row_start[row + 1]):
        h, belief = load_pair(edges.value, chunk), load_triple(beliefs, edges.column[chunk])
        power, real, imag, weight = message(h, load_triple(state, chunk), summary)
        # QPSK's denoiser has no use for the precision.
        q = max(belief[2] - power * weight, 0.0) if len(levels) > 1 else broadcast(0.0)
        store_triple(
            scratch, chunk - first, belief[0] - real * weight, belief[1] - imag * weight, q
        )


@inlined
def controls(schedule: np.ndarray, energies: np.ndarray) -> tuple[float, float, float]:
    """A layer's two dampings and α. `schedule` is [2, 3]: the values, and their slopes."""
    misfit = np.float32(energies[0] / (energies[0] + energies[1]))
    return (
        schedule[0, MEAN_DAMPING] + misfit * schedule[1, MEAN_DAMPING],
        schedule[0, VARIANCE_DAMPING] + misfit * schedule[1, VARIANCE_DAMPING],
        schedule[0, ALPHA] + misfit * schedule[1, ALPHA],
    )


@inlined
def change(h: Vector, posterior: Vector, state: Vector) -> tuple[Vector, Vector, Vector]:
    """How far an undamped step to `posterior` (x′ real, x′ imaginary, v′) moves the state."""
    return (
        h[0] * posterior[0] - h[1] * posterior[1] - state[0],
        h[0] * posterior[1] + h[1] * posterior[0] - state[1],
        (h[0] * h[0] + h[1] * h[1]) * posterior[2] - state[2],
    )


@inlined
def prefetch_state(state: np.ndarray, chunk: int) -> None:
    for line in range(0, TRIPLE, LANES):
        prefetch(state, chunk * TRIPLE + line)


@inlined
def _start_row(edges: Edges, row: int, state: np.ndarray) -> tuple[np.float32, ...]:
    zero = variance = broadcast(0.0)
    for chunk in range(edges.row_start[row], edges.row_start[row + 1]):
        h = load_pair(edges.value, chunk)
        power = h[0] * h[0] + h[1] * h[1]
        store_triple(state, chunk, zero, zero, power)
        variance += power
    return np.float32(0), np.float32(0), total(variance)


@inlined
def _denoise_row(
    edges: Edges, row: int, alpha: float, levels: Levels, state: np.ndarray, scratch: np.ndarray
) -> None:
    """Replace the extrinsic beliefs in `scratch` by the posterior means and variances."""
    end = edges.row_start[row + 1]
    for chunk in range(end - edges.row_start[row]):
        # This loop leaves the memory idle, so it fetches the next row.
        prefetch(edges.value, (end + chunk) * PAIR)
        prefetch(edges.value, (end + chunk) * PAIR + LANES)
        prefetch_state(state, end + chunk)
        z_real, z_imag, q = load_triple(scratch, chunk)
        real, imag = moments(z_real, q, alpha, levels), moments(z_imag, q, alpha, levels)
        store_triple(scratch, chunk, real[0], imag[0], real[1] + imag[1])


@inlined
def _damp_row(
    edges: Edges,
    row: int,
    control: tuple[float, float, float],
    posterior: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
) -> tuple[np.float32, ...]:
    """Write a row's new state, and return its sums."""
    first = edges.row_start[row]
    sum_real = sum_imag = sum_variance = broadcast(0.0)
    for chunk in range(first, edges.row_start[row + 1]):
        state = load_triple(source, chunk)
        step = change(load_pair(edges.value, chunk), load_triple(posterior, chunk - first), state)
        real = state[0] + step[0] * control[MEAN_DAMPING]
        imag = state[1] + step[1] * control[MEAN_DAMPING]
        variance = state[2] + step[2] * control[VARIANCE_DAMPING]
        store_triple(target, chunk, real, imag, variance)
        sum_real, sum_imag, sum_variance = sum_real + real, sum_imag + imag, sum_variance + variance
    return total(sum_real), total(sum_imag), total(sum_variance)


@inlined
def _send_row(
    edges: Edges, row: int, summary: Vector, state: np.ndarray, beliefs: np.ndarray, with_p: bool
) -> None:
    for chunk in range(edges.row_start[row], edges.row_start[row + 1]):
        h, column = load_pair(edges.value, chunk), edges.column[chunk]
        power, real, imag, weight = message(h, load_triple(state, chunk), summary)
        u_real, u_imag, p = load_triple(beliefs, column)
        if with_p:
            p += power * weight
        store_triple(beliefs, column, u_real + real * weight, u_imag + imag * weight, p)


@kernel
def run_forward(
    edges: Edges,
    y: np.ndarray,
    noise: float,
    schedule: np.ndarray,
    levels: Levels,
    precisions: bool,
    trace: Trace,
) -> None:
    """Fill `trace`, whose beliefs start at zero. y is [rows, 2], the schedule [layers, 2, 3].

    QPSK sums the precisions, which cost it about 5 %, only if `precisions` asks for them.
    """
    with_p = len(levels) > 1 or precisions
    kept, scratch = trace.state.shape[0], trace.scratch
    for layer in range(schedule.shape[0]):
        before = max(layer - 1, 0)
        source, target = trace.state[before % kept], trace.state[layer % kept]
        rows, beliefs = trace.rows[layer], trace.beliefs[layer]
        control = controls(schedule[before], trace.energies[before])
        observed = predicted = 0.0
        for row in range(y.shape[0]):
            if layer == 0:
                sums = _start_row(edges, row, target)
            else:
                summary = row_summary(trace.rows[before], row, noise)
                extrinsic_row(edges, row, summary, source, trace.beliefs[before], levels, scratch)
                _denoise_row(edges, row, control[ALPHA], levels, source, scratch)
                sums = _damp_row(edges, row, control, scratch, source, target)
            real, imag = y[row, 0] - sums[0], y[row, 1] - sums[1]
            rows[row, 0], rows[row, 1], rows[row, 2] = real, imag, sums[2]
            observed += np.float64(real) ** 2 + np.float64(imag) ** 2
            predicted += sums[2] + noise
            _send_row(edges, row, row_summary(rows, row, noise), target, beliefs, with_p)
        trace.energies[layer, 0], trace.energies[layer, 1] = observed, predicted
