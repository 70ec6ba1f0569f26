"""The adjoint of `nodes_forward` with respect to its schedule. Names are as in `gabp_adjoint`.

In a node's white coordinates, with g = W·h, a = ‖g‖² and b = gᴴ·W·e:

    d_white = Σ g·d_b      M = Σ d_a·g·gᴴ + (W·e·d_whiteᴴ + its adjoint)/2
    d_x̂ −= gᴴ·d_white      d_v −= gᴴ·M·g
"""

from typing import NamedTuple

import numpy as np

from afbm_torch.kernels.cpu.denoiser import Levels
from afbm_torch.kernels.cpu.edges import PAIR, TRIPLE, Edges, load_pair, load_triple, store_triple
from afbm_torch.kernels.cpu.gabp_adjoint import pull_denoiser, pull_misfit
from afbm_torch.kernels.cpu.gabp_forward import controls
from afbm_torch.kernels.cpu.nodes_forward import (
    Antennas,
    Node,
    NodeTrace,
    hear,
    posterior,
    solve_node,
    weighted_sums,
)
from afbm_torch.kernels.cpu.runtime import inlined, kernel
from afbm_torch.kernels.cpu.simd import Vector, broadcast, total


class NodeGradients(NamedTuple):
    """In the layout of one layer of `NodeTrace`. `state`, `messages` and `schedule` start at 0."""

    state: np.ndarray
    messages: np.ndarray
    beliefs: np.ndarray
    misfits: np.ndarray
    schedule: np.ndarray
    white: np.ndarray
    """Scratch, [R]."""


@inlined
def _undo_messages(
    edges: Edges,
    row: int,
    layer: int,
    noise: float,
    antennas: Antennas,
    trace: NodeTrace,
    node: Node,
    d: NodeGradients,
) -> None:
    """Pull a node's messages back to its replicas. `d.messages` then holds (d_b, d_a)."""
    first = edges.row_start[row]
    gains = edges.value[first * len(antennas) * PAIR :]
    for chunk in range(first, edges.row_start[row + 1]):
        own, sent = (
            load_triple(trace.state[layer], chunk),
            load_triple(trace.messages[layer], chunk),
        )
        a, _, _, weight = hear(gains, chunk - first, own[2], noise, antennas, node)
        d_sums, d_own = (
            load_triple(d.beliefs[layer], edges.column[chunk]),
            load_triple(d.messages, chunk),
        )
        d_real, d_imag = (d_sums[0] + d_own[0]) * weight, (d_sums[1] + d_own[1]) * weight
        d_p = (d_sums[2] + d_own[2]) * weight
        d_product = d_real * sent[0] + d_imag * sent[1] + d_p * sent[2]  # Of v·a.
        d_a = d_real * own[0] + d_imag * own[1] + d_p + d_product * own[2]
        store_triple(d.messages, chunk, d_real, d_imag, d_a)
        d_state = load_triple(d.state, chunk)
        store_triple(
            d.state,
            chunk,
            d_state[0] + a * d_real,
            d_state[1] + a * d_imag,
            d_state[2] + a * d_product,
        )


@inlined
def _undo_node(
    edges: Edges, row: int, d_energies: Vector, antennas: Antennas, node: Node, d: NodeGradients
) -> None:
    """Pull a node's residual and covariance back to its replicas."""
    count, matrix = len(antennas), node.matrix
    first, chunks = edges.row_start[row], edges.row_start[row + 1] - edges.row_start[row]
    weighted_sums(node.gains, d.messages[first * TRIPLE :], chunks, antennas, d.white, matrix)
    for i in range(count):
        for j in range(i + 1):
            cross = node.white[i] * d.white[j].conjugate() + d.white[i] * node.white[j].conjugate()
            matrix[i, j] += cross / 2
    gains, d_state = edges.value[first * len(antennas) * PAIR :], d.state[first * TRIPLE :]
    for chunk in range(chunks):
        real, imag, variance = load_triple(d_state, chunk)
        for i in range(count):
            g, h = load_pair(node.gains, chunk * count + i), load_pair(gains, chunk * count + i)
            w, e = d.white[i], 2 * d_energies[0] * node.residual[i]
            real = real - g[0] * w.real - g[1] * w.imag - h[0] * e.real - h[1] * e.imag
            imag = imag - g[0] * w.imag + g[1] * w.real - h[0] * e.imag + h[1] * e.real
            variance += (h[0] * h[0] + h[1] * h[1]) * d_energies[1]
            variance -= (g[0] * g[0] + g[1] * g[1]) * matrix[i, i].real
            for j in range(i):
                other, entry = load_pair(node.gains, chunk * count + j), 2 * matrix[i, j]
                variance -= (g[0] * other[0] + g[1] * other[1]) * entry.real
                variance -= (g[1] * other[0] - g[0] * other[1]) * entry.imag
        store_triple(d_state, chunk, real, imag, variance)


@inlined
def _undo_update(
    edges: Edges,
    row: int,
    layer: int,
    control: Vector,
    levels: Levels,
    trace: NodeTrace,
    d: NodeGradients,
) -> None:
    """Pull the replicas of `layer` + 1 back to the beliefs, messages and replicas of `layer`."""
    mean_damping, variance_damping, alpha = control
    d_mean_damping = d_variance_damping = d_alpha = broadcast(0.0)
    for chunk in range(edges.row_start[row], edges.row_start[row + 1]):
        column, old = edges.column[chunk], load_triple(trace.state[layer], chunk)
        belief, sent = (
            load_triple(trace.beliefs[layer], column),
            load_triple(trace.messages[layer], chunk),
        )
        own, real, imag = posterior(belief, sent, alpha, levels)
        d_real, d_imag, d_v = load_triple(d.state, chunk)
        d_mean_damping += d_real * (real[0] - old[0]) + d_imag * (imag[0] - old[1])
        d_variance_damping += d_v * (real[1] + imag[1] - old[2])
        keep_mean, keep_variance = 1 - mean_damping, 1 - variance_damping
        store_triple(d.state, chunk, d_real * keep_mean, d_imag * keep_mean, d_v * keep_variance)

        d_real, d_q_real = pull_denoiser(real, d_real * mean_damping, d_v * variance_damping)
        d_imag, d_q_imag = pull_denoiser(imag, d_imag * mean_damping, d_v * variance_damping)
        d_q = d_q_real + d_q_imag if len(levels) > 1 else broadcast(0.0)
        d_alpha += d_real * own[0] + d_imag * own[1] + d_q * own[2]
        d_real, d_imag, d_q = d_real * -alpha, d_imag * -alpha, d_q * -alpha
        store_triple(d.messages, chunk, d_real, d_imag, d_q)
        sums = load_triple(d.beliefs[layer], column)
        store_triple(d.beliefs[layer], column, sums[0] - d_real, sums[1] - d_imag, sums[2] - d_q)
    d_control = (d_mean_damping, d_variance_damping, d_alpha)
    for i in range(3):
        d.schedule[layer, 0, i] += total(d_control[i])


@kernel
def run_nodes_adjoint(
    edges: Edges,
    y: np.ndarray,
    noise: float,
    schedule: np.ndarray,
    levels: Levels,
    antennas: Antennas,
    trace: NodeTrace,
    node: Node,
    d: NodeGradients,
) -> None:
    """Fill `d.schedule` from a trace that kept every layer."""
    for layer in range(schedule.shape[0] - 1, -1, -1):
        d_energies = pull_misfit(schedule, trace.energies, d.misfits, layer, d.schedule)
        if layer == 0:
            break  # The first state is fixed.
        control = controls(schedule[layer - 1], trace.energies[layer - 1])
        for row in range(y.shape[0]):
            first, chunks = edges.row_start[row], edges.row_start[row + 1] - edges.row_start[row]
            gains = edges.value[first * len(antennas) * PAIR :]
            state = trace.state[layer, first * TRIPLE :]
            solve_node(gains, state, chunks, y[row], noise, antennas, node)
            _undo_messages(edges, row, layer, noise, antennas, trace, node, d)
            _undo_node(edges, row, d_energies, antennas, node, d)
            _undo_update(edges, row, layer - 1, control, levels, trace, d)
