"""The recursion of GaBP with vector nodes, for one frame.

`Edges.value` has each chunk once for every antenna. An edge keeps its replica (x̂, v) and its
message (u, p), which would take a product with an R × R matrix to compute again.
"""

from typing import NamedTuple

import numpy as np

from afbm_torch.kernels.cpu.denoiser import Levels, moments
from afbm_torch.kernels.cpu.edges import (
    PAIR,
    TRIPLE,
    Edges,
    load_pair,
    load_triple,
    store_pair,
    store_triple,
)
from afbm_torch.kernels.cpu.gabp_forward import controls
from afbm_torch.kernels.cpu.runtime import inlined, kernel
from afbm_torch.kernels.cpu.simd import Vector, broadcast, total

Antennas = tuple[int, ...]
"""range(R). Its length is part of its type, so the loops over the antennas are unrolled."""


class Node(NamedTuple):
    """Scratch for one node."""

    residual: np.ndarray
    """e, [R], complex."""
    matrix: np.ndarray
    """[R, R]: the lower half of V, and then of its Cholesky factor."""
    whitener: np.ndarray
    """W, the inverse of that factor."""
    white: np.ndarray
    """W·e"""
    gains: np.ndarray
    """g = W·h for each of its edges, in the layout of `Edges.value`."""


class NodeTrace(NamedTuple):
    """As `gabp_forward.Trace`."""

    state: np.ndarray
    """[kept layers, chunks · 3 · LANES]: x̂ (real, imaginary) and v."""
    messages: np.ndarray
    """Likewise u and p."""
    beliefs: np.ndarray
    energies: np.ndarray


@inlined
def weighted_sums(
    gains: np.ndarray,
    weights: np.ndarray,
    chunks: int,
    antennas: Antennas,
    vector: np.ndarray,
    matrix: np.ndarray,
) -> None:
    """vector = Σ h·c and the lower half of matrix = Σ w·h·hᴴ, for `weights` of triples (c, w)."""
    count, zero = len(antennas), broadcast(0.0)
    for row in range(count):
        real = imag = diagonal = zero
        for chunk in range(chunks):
            h, own = load_pair(gains, chunk * count + row), load_triple(weights, chunk)
            real = real + h[0] * own[0] - h[1] * own[1]
            imag = imag + h[0] * own[1] + h[1] * own[0]
            diagonal += (h[0] * h[0] + h[1] * h[1]) * own[2]
        vector[row], matrix[row, row] = complex(total(real), total(imag)), total(diagonal)
        for column in range(row):
            real = imag = zero
            for chunk in range(chunks):
                h = load_pair(gains, chunk * count + row)
                other = load_pair(gains, chunk * count + column)
                weight = load_triple(weights, chunk)[2]
                real += (h[0] * other[0] + h[1] * other[1]) * weight
                imag += (h[1] * other[0] - h[0] * other[1]) * weight
            matrix[row, column] = complex(total(real), total(imag))


@inlined
def solve_node(
    gains: np.ndarray,
    state: np.ndarray,
    chunks: int,
    y: np.ndarray,
    noise: float,
    antennas: Antennas,
    node: Node,
) -> tuple[float, float]:
    """Fill `node` but for its gains. Returns ‖e‖² and tr V."""
    factor, whitener, observed, predicted = node.matrix, node.whitener, 0.0, 0.0
    weighted_sums(gains, state, chunks, antennas, node.residual, factor)
    for row in range(len(antennas)):
        node.residual[row] = y[row] - node.residual[row]
        observed += node.residual[row].real ** 2 + node.residual[row].imag ** 2
        pivot = factor[row, row].real + noise
        predicted += pivot
        for column in range(row):
            entry = factor[row, column]
            for i in range(column):
                entry -= factor[row, i] * factor[column, i].conjugate()
            factor[row, column] = entry = entry * factor[column, column].real
            pivot -= entry.real**2 + entry.imag**2
        # The diagonal holds its reciprocal.
        whitener[row, row] = factor[row, row] = scale = 1 / np.sqrt(max(pivot, noise))
        white = scale * node.residual[row]
        for column in range(row):
            entry = 0j
            for i in range(column, row):
                entry -= factor[row, i] * whitener[i, column]
            whitener[row, column] = entry * scale
            white += entry * scale * node.residual[column]
        node.white[row] = white
    return observed, predicted


@inlined
def hear(
    gains: np.ndarray, chunk: int, variance: Vector, noise: float, antennas: Antennas, node: Node
) -> tuple[Vector, ...]:
    """a = ‖g‖², gᴴ·W·e (real, imaginary) and 1/(1 − v·a) for a chunk. It stores its g."""
    count = len(antennas)
    a = b_real = b_imag = energy = broadcast(0.0)
    for row in range(count):
        h, scale = load_pair(gains, chunk * count + row), node.whitener[row, row].real
        energy = energy + h[0] * h[0] + h[1] * h[1]
        real, imag = h[0] * scale, h[1] * scale
        for column in range(row):
            h, w = load_pair(gains, chunk * count + column), node.whitener[row, column]
            real = real + h[0] * w.real - h[1] * w.imag
            imag = imag + h[1] * w.real + h[0] * w.imag
        store_pair(node.gains, chunk * count + row, real, imag)
        e = node.white[row]
        a = a + real * real + imag * imag
        b_real = b_real + real * e.real + imag * e.imag
        b_imag = b_imag + real * e.imag - imag * e.real
    # The other edges' variance is at least σ², whatever the rounding.
    return a, b_real, b_imag, 1.0 / max(1.0 - variance * a, a * noise / (energy + 1e-30))


@inlined
def posterior(
    belief: Vector, message: Vector, alpha: float, levels: Levels
) -> tuple[Vector, Vector, Vector]:
    """The extrinsic belief, and the `moments` of its two axes."""
    own = belief[0] - message[0], belief[1] - message[1], max(belief[2] - message[2], 0.0)
    return own, moments(own[0], own[2], alpha, levels), moments(own[1], own[2], alpha, levels)


@inlined
def _update(
    edges: Edges, row: int, layer: int, control: Vector, levels: Levels, trace: NodeTrace
) -> None:
    """A node's replicas in `layer`, from the layer before."""
    kept, (mean_damping, variance_damping, alpha) = trace.state.shape[0], control
    source, target = trace.state[(layer - 1) % kept], trace.state[layer % kept]
    messages, beliefs = trace.messages[(layer - 1) % kept], trace.beliefs[layer - 1]
    for chunk in range(edges.row_start[row], edges.row_start[row + 1]):
        belief, old = load_triple(beliefs, edges.column[chunk]), load_triple(source, chunk)
        _, real, imag = posterior(belief, load_triple(messages, chunk), alpha, levels)
        store_triple(
            target,
            chunk,
            old[0] + (real[0] - old[0]) * mean_damping,
            old[1] + (imag[0] - old[1]) * mean_damping,
            old[2] + (real[1] + imag[1] - old[2]) * variance_damping,
        )


@kernel
def run_nodes(
    edges: Edges,
    y: np.ndarray,
    noise: float,
    schedule: np.ndarray,
    levels: Levels,
    antennas: Antennas,
    trace: NodeTrace,
    node: Node,
) -> None:
    """Fill `trace`, whose beliefs start at zero. y is [nodes, R], complex."""
    kept, zero = trace.state.shape[0], broadcast(0.0)
    for layer in range(schedule.shape[0]):
        before = max(layer - 1, 0)
        control, beliefs = controls(schedule[before], trace.energies[before]), trace.beliefs[layer]
        observed = predicted = 0.0
        for row in range(y.shape[0]):
            first, chunks = edges.row_start[row], edges.row_start[row + 1] - edges.row_start[row]
            gains = edges.value[first * len(antennas) * PAIR :]
            state = trace.state[layer % kept][first * TRIPLE :]
            if layer:
                _update(edges, row, layer, control, levels, trace)
            else:
                for chunk in range(chunks):
                    store_triple(state, chunk, zero, zero, broadcast(1.0))
            energies = solve_node(gains, state, chunks, y[row], noise, antennas, node)
            observed, predicted = observed + energies[0], predicted + energies[1]
            for chunk in range(chunks):
                own, column = load_triple(state, chunk), edges.column[first + chunk]
                a, b_real, b_imag, weight = hear(gains, chunk, own[2], noise, antennas, node)
                real, imag, p = (
                    (b_real + a * own[0]) * weight,
                    (b_imag + a * own[1]) * weight,
                    a * weight,
                )
                store_triple(trace.messages[layer % kept], first + chunk, real, imag, p)
                sums = load_triple(beliefs, column)
                store_triple(beliefs, column, sums[0] + real, sums[1] + imag, sums[2] + p)
        trace.energies[layer, 0], trace.energies[layer, 1] = observed, predicted
