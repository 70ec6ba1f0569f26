"""The adjoint of `strong_forward.py` with respect to its schedule, for one frame.

A name that starts with d_ is the loss's gradient with respect to that value. Each function undoes
the one of the same name in the forward pass. `scratch.sums` holds the gradient of the rows' sums.
"""

from typing import NamedTuple

import numpy as np

from afbm_torch.kernels.cpu.denoiser import Levels, moments
from afbm_torch.kernels.cpu.edges import load_triple, store_triple
from afbm_torch.kernels.cpu.gabp_adjoint import pull_denoiser, pull_message, pull_misfit
from afbm_torch.kernels.cpu.gabp_forward import change, controls
from afbm_torch.kernels.cpu.records import (
    add_quads,
    gather_quads,
    load_complex,
    load_quads,
    store_complex,
    store_quads,
)
from afbm_torch.kernels.cpu.round_trip import FrameLink, match, observe
from afbm_torch.kernels.cpu.runtime import inlined, kernel
from afbm_torch.kernels.cpu.simd import LANES, Vector, broadcast, load, total
from afbm_torch.kernels.cpu.strong_forward import (
    Control,
    Scratch,
    Trace,
    edge_message,
)
from afbm_torch.kernels.cpu.strong_graph import Graph


class Gradients(NamedTuple):
    """Of one layer of `Trace`, unless stated. All start at zero but `beliefs` and `misfits`."""

    state: np.ndarray
    sent: np.ndarray
    """Of each edge's message, through its own extrinsic belief."""
    symbols: np.ndarray
    """Of x̄ and of v′."""
    rows: np.ndarray
    weak: np.ndarray
    """Of o and b, through the next layer's."""
    onsager: np.ndarray
    """[rows · 2]: of z, through the next layer's o."""
    beliefs: np.ndarray
    """All layers; starts as the gradient from outside."""
    misfits: np.ndarray
    schedule: np.ndarray


@inlined
def _add_triple(array: np.ndarray, chunk: int, a: Vector, b: Vector, c: Vector) -> None:
    held = load_triple(array, chunk)
    store_triple(array, chunk, held[0] + a, held[1] + b, held[2] + c)


@inlined
def _extrinsic(belief: Vector, sent: Vector) -> tuple[Vector, Vector, Vector]:
    power, real, imag, weight = sent
    return (
        belief[0] - real * weight,
        belief[1] - imag * weight,
        max(belief[2] - power * weight, 0.0),
    )


@inlined
def _pull_posterior(
    belief: Vector, d_posterior: Vector, alpha: float, levels: Levels
) -> tuple[Vector, Vector, Vector]:
    """(x′, v′) under α·`belief`, and the gradients of `belief` and of α."""
    z_real, z_imag, q = belief
    real, imag = moments(z_real, q, alpha, levels), moments(z_imag, q, alpha, levels)
    d_real, d_q_real = pull_denoiser(real, d_posterior[0], d_posterior[2])
    d_imag, d_q_imag = pull_denoiser(imag, d_posterior[1], d_posterior[2])
    d_q = d_q_real + d_q_imag if len(levels) > 1 else broadcast(0.0)
    return (
        (real[0], imag[0], real[1] + imag[1]),
        (d_real * alpha, d_imag * alpha, d_q * alpha),
        d_real * z_real + d_imag * z_imag + d_q * q,
    )


@inlined
def _add_control(d: Gradients, layer: int, d_control: Vector) -> None:
    for i in range(3):
        d.schedule[layer, 0, i] += total(d_control[i])


@inlined
def _undo_update_edges(
    graph: Graph,
    control: Control,
    levels: Levels,
    layer: int,
    trace: Trace,
    scratch: Scratch,
    d: Gradients,
) -> None:
    mean_damping, variance_damping, alpha = control
    chunks = graph.near.size // LANES
    d_mean_damping = d_variance_damping = d_alpha = broadcast(0.0)
    for rank in range(len(graph.rows)):
        for chunk in range(chunks):
            edge = rank * chunks + chunk
            h, d_sums = (
                load_complex(graph.H, edge),
                gather_quads(scratch.sums, graph.rows, edge * LANES),
            )
            _add_triple(d.state, edge, d_sums[0], d_sums[1], d_sums[2])
            _add_triple(
                d.symbols,
                chunk,
                0.0 - (h[0] * d_sums[0] + h[1] * d_sums[1]),
                h[1] * d_sums[0] - h[0] * d_sums[1],
                load(graph.near, chunk * LANES) * d_sums[3],
            )
        for chunk in range(chunks):
            edge = rank * chunks + chunk
            h, state, sent, _ = edge_message(graph, trace.rows[layer], trace.state[layer], edge)
            d_real, d_imag, d_v = load_triple(d.state, edge)
            d_posterior = (
                (h[0] * d_real + h[1] * d_imag) * mean_damping,
                (h[0] * d_imag - h[1] * d_real) * mean_damping,
                sent[0] * d_v * variance_damping,
            )
            belief = _extrinsic(load_triple(trace.beliefs[layer], chunk), sent)
            posterior, d_belief, d_own_alpha = _pull_posterior(belief, d_posterior, alpha, levels)
            step = change(h, posterior, state)
            d_mean_damping += d_real * step[0] + d_imag * step[1]
            d_variance_damping, d_alpha = d_variance_damping + d_v * step[2], d_alpha + d_own_alpha
            _add_triple(d.beliefs[layer], chunk, d_belief[0], d_belief[1], d_belief[2])
            store_triple(d.sent, edge, 0.0 - d_belief[0], 0.0 - d_belief[1], 0.0 - d_belief[2])
            keep = np.float32(1) - mean_damping
            store_triple(d.state, edge, d_real * keep, d_imag * keep, d_v * (1 - variance_damping))
    _add_control(d, layer, (d_mean_damping, d_variance_damping, d_alpha))


@inlined
def _undo_update_symbols(
    graph: Graph,
    control: Control,
    levels: Levels,
    d_far_variance: float,
    layer: int,
    trace: Trace,
    scratch: Scratch,
    d: Gradients,
) -> None:
    """`scratch.x` holds Hᴴ times the gradient of the next layer's e."""
    mean_damping, _, alpha = control
    zero = d_mean_damping = d_alpha = broadcast(0.0)
    for chunk in range(graph.near.size // LANES):
        (d_real, d_imag, d_v), image = load_triple(d.symbols, chunk), load_complex(scratch.x, chunk)
        d_real, d_imag = d_real - image[0] * graph.gain, d_imag - image[1] * graph.gain
        d_v += load(graph.far, chunk * LANES) * d_far_variance
        belief, old = (
            load_triple(trace.beliefs[layer], chunk),
            load_triple(trace.symbols[layer], chunk),
        )
        d_posterior = (d_real * mean_damping, d_imag * mean_damping, d_v)
        posterior, d_belief, d_own_alpha = _pull_posterior(belief, d_posterior, alpha, levels)
        d_mean_damping += d_real * (posterior[0] - old[0]) + d_imag * (posterior[1] - old[1])
        d_alpha += d_own_alpha
        _add_triple(d.beliefs[layer], chunk, d_belief[0], d_belief[1], d_belief[2])
        store_triple(d.symbols, chunk, d_real - d_posterior[0], d_imag - d_posterior[1], zero)
    _add_control(d, layer, (d_mean_damping, zero, d_alpha))


@inlined
def _undo_combine(graph: Graph, layer: int, trace: Trace, scratch: Scratch, d: Gradients) -> float:
    """Leaves the gradient of Hᴴz in `scratch.x`, and returns that of Σ far_rows/V."""
    chunks = graph.near.size // LANES
    zero = d_far_weight = broadcast(0.0)
    d.rows[:] = 0
    for chunk in range(chunks):
        d_u_real, d_u_imag, d_p = load_triple(d.beliefs[layer], chunk)
        real, imag, q = load_triple(trace.symbols[layer], chunk)
        d_q = d_u_real * real + d_u_imag * imag + d_p
        d_far_weight += load(graph.far, chunk * LANES) * d_q
        d_near_weight = load(graph.near, chunk * LANES) * d_q
        _add_triple(d.symbols, chunk, q * d_u_real, q * d_u_imag, zero)
        store_complex(scratch.x, chunk, (d_u_real, d_u_imag))
        for rank in range(len(graph.rows)):
            edge = rank * chunks + chunk
            h, _, sent, row = edge_message(graph, trace.rows[layer], trace.state[layer], edge)
            own = load_triple(d.sent, edge)
            d_sent = (own[0] + d_u_real, own[1] + d_u_imag, own[2] + d_p)
            d_z_real, d_z_imag = (
                h[1] * d_u_imag - h[0] * d_u_real,
                0.0 - h[0] * d_u_imag - h[1] * d_u_real,
            )
            d_row = (d_z_real * row[3], d_z_imag * row[3], zero)
            d_state, d_row = pull_message(h, sent, d_sent, load_triple(d.state, edge), d_row)
            store_triple(d.state, edge, d_state[0], d_state[1], d_state[2])
            d_weight = d_near_weight + d_z_real * row[0] + d_z_imag * row[1]
            add_quads(d.rows, graph.rows, edge * LANES, (d_row[0], d_row[1], d_row[2], d_weight))
    return total(d_far_weight)


@inlined
def _undo_update_rows(
    graph: Graph,
    control: Control,
    d_totals: tuple[float, float, float],
    layer: int,
    trace: Trace,
    scratch: Scratch,
    d: Gradients,
) -> float:
    """From the gradient of z in `scratch.y` to that of e. Returns the gradient of Σ far·v′."""
    mean_damping, variance_damping, alpha = control
    d_observed, d_predicted, d_far_weight = d_totals
    zero = d_mean_damping = d_variance_damping = d_alpha = d_far_variance = broadcast(0.0)
    for chunk in range(graph.far_rows.size // LANES):
        row, d_row = load_quads(trace.rows[layer], chunk), load_quads(d.rows, chunk)
        image, through_o = load_complex(scratch.y, chunk), load_complex(d.onsager, chunk)
        d_z_real, d_z_imag = (
            image[0] * graph.gain + through_o[0],
            image[1] * graph.gain + through_o[1],
        )
        share = load(graph.far_rows, chunk * LANES)
        d_real = d_row[0] + d_z_real * row[3] + row[0] * (2 * d_observed)
        d_imag = d_row[1] + d_z_imag * row[3] + row[1] * (2 * d_observed)
        d_weight = d_row[3] + d_z_real * row[0] + d_z_imag * row[1] + share * d_far_weight
        d_spread = d_row[2] - d_weight * row[3] * row[3] + d_predicted
        later = load_quads(d.weak, chunk)
        d_o_real, d_o_imag, d_weak = d_real + later[0], d_imag + later[1], d_spread + later[2]

        old, old_weak = (
            load_quads(trace.rows[layer - 1], chunk),
            load_quads(trace.weak[layer - 1], chunk),
        )
        undamped = load_quads(trace.weak[layer], chunk)[3]
        along_z = (d_o_real * old[0] + d_o_imag * old[1]) * old[3]
        d_mean_damping += along_z * undamped * alpha
        d_mean_damping -= d_o_real * old_weak[0] + d_o_imag * old_weak[1]
        d_variance_damping += d_weak * (undamped - old_weak[2])
        d_alpha += along_z * undamped * mean_damping
        d_undamped = along_z * (alpha * mean_damping) + d_weak * variance_damping
        d_far_variance += share * d_undamped
        gain, keep = undamped * (alpha * mean_damping), 1 - mean_damping
        d_earlier = (d_o_real * keep, d_o_imag * keep, d_weak * (1 - variance_damping), zero)
        store_quads(d.weak, chunk, d_earlier)
        store_complex(d.onsager, chunk, (d_o_real * gain, d_o_imag * gain))
        store_quads(scratch.sums, chunk, (0.0 - d_real, 0.0 - d_imag, d_spread, d_undamped))
        store_complex(scratch.y, chunk, (d_real, d_imag))
    _add_control(d, layer - 1, (d_mean_damping, d_variance_damping, d_alpha))
    return total(d_far_variance)


@kernel
def run_strong_adjoint(
    graph: Graph,
    link: FrameLink,
    schedule: np.ndarray,
    levels: Levels,
    trace: Trace,
    scratch: Scratch,
    d: Gradients,
) -> None:
    """Fill `d.schedule` from a trace that kept every layer."""
    for layer in range(len(schedule) - 1, -1, -1):
        d_observed, d_predicted = pull_misfit(
            schedule, trace.energies, d.misfits, layer, d.schedule
        )
        if layer == 0:
            break  # The first state is fixed.
        d_far_weight = _undo_combine(graph, layer, trace, scratch, d)
        observe(link, scratch.x, scratch.y)
        control = controls(schedule[layer - 1], trace.energies[layer - 1])
        d_totals = (np.float32(d_observed), np.float32(d_predicted), d_far_weight)
        d_far_variance = _undo_update_rows(graph, control, d_totals, layer, trace, scratch, d)
        match(link, scratch.y, scratch.x)
        _undo_update_edges(graph, control, levels, layer - 1, trace, scratch, d)
        _undo_update_symbols(graph, control, levels, d_far_variance, layer - 1, trace, scratch, d)
