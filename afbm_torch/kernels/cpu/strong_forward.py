"""GaBP on the strong edges for one frame, as `detectors/gabp/strong.py` states it.

A lane is a column, or in the passes over rows a row. Edge number i·chunks + c holds the i-th
strongest edges of column chunk c. As in `gabp_forward.py`, an edge's state is h·x̂ and |h|²·v.
"""

from typing import NamedTuple

import numpy as np

from afbm_torch.kernels.cpu.denoiser import Levels, moments
from afbm_torch.kernels.cpu.edges import load_triple, store_triple
from afbm_torch.kernels.cpu.gabp_forward import change, controls, message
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
from afbm_torch.kernels.cpu.strong_graph import Graph

Control = tuple[float, float, float]


class Trace(NamedTuple):
    """What the recursion leaves behind. A single kept layer is overwritten in place."""

    state: np.ndarray
    """[kept layers, edges · 3 · LANES]"""
    symbols: np.ndarray
    """[kept layers, column chunks · 3 · LANES]: x̄ and Q."""
    rows: np.ndarray
    """[kept layers, rows · 4]: e, V and 1/V."""
    weak: np.ndarray
    """[kept layers, rows · 4]: o, b(v̄) and the undamped b(v′)."""
    beliefs: np.ndarray
    """[layers, column chunks · 3 · LANES]: U and P, before α."""
    energies: np.ndarray
    """[layers, 2]: Σ|e|² and ΣV."""


class Scratch(NamedTuple):
    sums: np.ndarray
    """[rows · 4]: each row's Σ h·(x̂ − x̄), Σ |h|²·v and Σ near·v′ over its strong edges."""
    sent: np.ndarray
    """[edges · 3 · LANES]: each edge's message (u, p)."""
    spill: np.ndarray
    """[column chunks · 3 · LANES]: the new x̄, and near·v′."""
    x: np.ndarray
    """[columns · 2]: what goes into H, or comes out of Hᴴ."""
    y: np.ndarray
    """[rows · 2]: the reverse."""


@inlined
def edge_message(
    graph: Graph, rows: np.ndarray, state: np.ndarray, edge: int
) -> tuple[Vector, Vector, Vector, Vector]:
    """A chunk of edges' h, state, `message`, and their rows' (e, V, 1/V)."""
    h, own = load_complex(graph.H, edge), load_triple(state, edge)
    row = gather_quads(rows, graph.rows, edge * LANES)
    return h, own, message(h, own, (row[0], row[1], row[2], broadcast(graph.noise))), row


@inlined
def _start(graph: Graph, state: np.ndarray, symbols: np.ndarray, scratch: Scratch) -> float:
    """Set x̂ = 0 and v = 1. Returns Σ far·v′."""
    chunks, zero = graph.near.size // LANES, broadcast(0.0)
    symbols[:], scratch.sums[:], scratch.x[:] = 0, 0, 0
    for rank in range(len(graph.rows)):
        for chunk in range(chunks):
            edge = rank * chunks + chunk
            h, near = load_complex(graph.H, edge), load(graph.near, chunk * LANES)
            power = h[0] * h[0] + h[1] * h[1]
            store_triple(state, edge, zero, zero, power)
            add_quads(scratch.sums, graph.rows, edge * LANES, (zero, zero, power, near))
    return graph.far.sum()


@inlined
def _update_rows(
    graph: Graph, control: Control, far_variance: float, layer: int, trace: Trace, scratch: Scratch
) -> float:
    """From H·x̄ in the scratch to the rows' values and z in its place. Returns Σ far_rows/V."""
    mean_damping, variance_damping, alpha = control
    before, now = max(layer - 1, 0) % len(trace.rows), layer % len(trace.rows)
    observed = predicted = far_weight = broadcast(0.0)
    for chunk in range(graph.far_rows.size // LANES):
        sums, old = load_quads(scratch.sums, chunk), load_quads(trace.rows[before], chunk)
        o_real, o_imag, weak, _ = load_quads(trace.weak[before], chunk)
        share = load(graph.far_rows, chunk * LANES)
        undamped = sums[3] + share * far_variance
        gain = undamped * old[3] * alpha
        o_real += (gain * old[0] - o_real) * mean_damping
        o_imag += (gain * old[1] - o_imag) * mean_damping
        weak += (undamped - weak) * variance_damping
        y, image = load_complex(graph.y, chunk), load_complex(scratch.y, chunk)
        real = y[0] - image[0] * graph.gain - sums[0] + o_real
        imag = y[1] - image[1] * graph.gain - sums[1] + o_imag
        spread = max(sums[2] + weak, 0.0)
        weight = 1.0 / (spread + graph.noise)
        store_quads(trace.weak[now], chunk, (o_real, o_imag, weak, undamped))
        store_quads(trace.rows[now], chunk, (real, imag, spread + graph.noise, weight))
        store_complex(scratch.y, chunk, (real * weight, imag * weight))
        observed, predicted = observed + real * real + imag * imag, predicted + spread
        far_weight += share * weight
    trace.energies[layer, 0] = total(observed)
    trace.energies[layer, 1] = total(predicted) + graph.row_count * np.float64(graph.noise)
    return total(far_weight)


@inlined
def _combine(graph: Graph, far_weight: float, layer: int, trace: Trace, scratch: Scratch) -> None:
    """The beliefs, from Hᴴz in the scratch."""
    chunks, now = graph.near.size // LANES, layer % len(trace.rows)
    for chunk in range(chunks):
        matched = load_complex(scratch.x, chunk)
        u_real, u_imag = matched[0] * graph.gain, matched[1] * graph.gain
        p = near_weight = broadcast(0.0)
        for rank in range(len(graph.rows)):
            edge = rank * chunks + chunk
            h, _, sent, row = edge_message(graph, trace.rows[now], trace.state[now], edge)
            power, real, imag, weight = sent
            store_triple(scratch.sent, edge, real * weight, imag * weight, power * weight)
            u_real += real * weight - (h[0] * row[0] + h[1] * row[1]) * row[3]
            u_imag += imag * weight - (h[0] * row[1] - h[1] * row[0]) * row[3]
            p, near_weight = p + power * weight, near_weight + row[3]
        q = load(graph.near, chunk * LANES) * near_weight
        q += load(graph.far, chunk * LANES) * far_weight
        real, imag, _ = load_triple(trace.symbols[now], chunk)
        store_triple(trace.symbols[now], chunk, real, imag, q)
        store_triple(trace.beliefs[layer], chunk, u_real + q * real, u_imag + q * imag, p + q)


@inlined
def _update_symbols(
    graph: Graph, control: Control, levels: Levels, layer: int, trace: Trace, scratch: Scratch
) -> float:
    """Denoise and damp x̄. Returns Σ far·v′."""
    mean_damping, _, alpha = control
    old, new = trace.symbols[layer % len(trace.rows)], trace.symbols[(layer + 1) % len(trace.rows)]
    far_variance = broadcast(0.0)
    for chunk in range(graph.near.size // LANES):
        u_real, u_imag, p = load_triple(trace.beliefs[layer], chunk)
        real, imag = moments(u_real, p, alpha, levels), moments(u_imag, p, alpha, levels)
        mean_real, mean_imag, q = load_triple(old, chunk)
        mean_real += (real[0] - mean_real) * mean_damping
        mean_imag += (imag[0] - mean_imag) * mean_damping
        near = load(graph.near, chunk * LANES) * (real[1] + imag[1])
        store_triple(new, chunk, mean_real, mean_imag, q)
        store_triple(scratch.spill, chunk, mean_real, mean_imag, near)
        store_complex(scratch.x, chunk, (mean_real, mean_imag))
        far_variance += load(graph.far, chunk * LANES) * (real[1] + imag[1])
    return total(far_variance)


@inlined
def _update_edges(
    graph: Graph, control: Control, levels: Levels, layer: int, trace: Trace, scratch: Scratch
) -> None:
    """Denoise and damp the strong edges, then sum them by row."""
    mean_damping, variance_damping, alpha = control
    chunks, now = graph.near.size // LANES, layer % len(trace.rows)
    target = trace.state[(layer + 1) % len(trace.rows)]
    scratch.sums[:] = 0
    for rank in range(len(graph.rows)):
        for chunk in range(chunks):
            edge = rank * chunks + chunk
            h, state = load_complex(graph.H, edge), load_triple(trace.state[now], edge)
            belief, sent = load_triple(trace.beliefs[layer], chunk), load_triple(scratch.sent, edge)
            z_real, z_imag, q = (
                belief[0] - sent[0],
                belief[1] - sent[1],
                max(belief[2] - sent[2], 0.0),
            )
            real, imag = moments(z_real, q, alpha, levels), moments(z_imag, q, alpha, levels)
            step = change(h, (real[0], imag[0], real[1] + imag[1]), state)
            store_triple(
                target,
                edge,
                state[0] + step[0] * mean_damping,
                state[1] + step[1] * mean_damping,
                state[2] + step[2] * variance_damping,
            )
        for chunk in range(chunks):
            edge = rank * chunks + chunk
            h, state = load_complex(graph.H, edge), load_triple(target, edge)
            real, imag, near = load_triple(scratch.spill, chunk)
            beyond_real = state[0] - (h[0] * real - h[1] * imag)
            beyond_imag = state[1] - (h[0] * imag + h[1] * real)
            add_quads(
                scratch.sums, graph.rows, edge * LANES, (beyond_real, beyond_imag, state[2], near)
            )


@kernel
def run_strong(
    graph: Graph,
    link: FrameLink,
    schedule: np.ndarray,
    levels: Levels,
    trace: Trace,
    scratch: Scratch,
) -> None:
    """Fill `trace`. The schedule is [layers, 2, 3]."""
    trace.rows[0], trace.weak[0], scratch.y[:] = 0, 0, 0
    far_variance = _start(graph, trace.state[0], trace.symbols[0], scratch)
    control = (np.float32(0), np.float32(1), np.float32(0))
    for layer in range(len(schedule)):
        far_weight = _update_rows(graph, control, far_variance, layer, trace, scratch)
        match(link, scratch.y, scratch.x)
        _combine(graph, far_weight, layer, trace, scratch)
        if layer < len(schedule) - 1:
            control = controls(schedule[layer], trace.energies[layer])
            far_variance = _update_symbols(graph, control, levels, layer, trace, scratch)
            _update_edges(graph, control, levels, layer, trace, scratch)
            observe(link, scratch.x, scratch.y)
