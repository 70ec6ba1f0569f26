"""The adjoint of the GaBP recursion with respect to its schedule, for one frame.

A name that starts with d_ is the loss's gradient with respect to that value. An edge's message
enters the column's sum and is taken out again for the edge itself; the two uses are pulled back
separately, so that no gradient of a message is stored.
"""

from typing import NamedTuple

import numpy as np

from afbm_torch.kernels.cpu.denoiser import Levels, moments
from afbm_torch.kernels.cpu.edges import PAIR, Edges, load_pair, load_triple, store_triple
from afbm_torch.kernels.cpu.gabp_forward import (
    Trace,
    change,
    controls,
    extrinsic_row,
    message,
    prefetch_state,
    row_summary,
)
from afbm_torch.kernels.cpu.runtime import inlined, kernel
from afbm_torch.kernels.cpu.simd import LANES, Vector, broadcast, prefetch, total


class Gradients(NamedTuple):
    """Gradients in the layout of `Trace`. Those of `state` and `schedule` start at zero."""

    state: np.ndarray
    rows: np.ndarray
    beliefs: np.ndarray
    """Starts as the gradient from outside."""
    misfits: np.ndarray
    """[layers]: from outside, with respect to observed / (observed + predicted) energy."""
    schedule: np.ndarray


@inlined
def pull_message(
    h: Vector, sent: Vector, d_sent: Vector, d_state: Vector, d_row: Vector
) -> tuple[Vector, Vector]:
    """Add the gradient of a message (u, p) to those of the edge's state and of its row."""
    power, matched_real, matched_imag, weight = sent
    d_real, d_imag = d_sent[0] * weight, d_sent[1] * weight
    d_s = (d_real * matched_real + d_imag * matched_imag + d_sent[2] * weight * power) * weight
    d_real, d_imag = h[0] * d_real - h[1] * d_imag, h[0] * d_imag + h[1] * d_real
    return (
        (d_state[0] + d_real, d_state[1] + d_imag, d_state[2] + d_s),
        (d_row[0] + d_real, d_row[1] + d_imag, d_row[2] - d_s),
    )


@inlined
def pull_denoiser(axis: Vector, d_mean: Vector, d_variance: Vector) -> tuple[Vector, Vector]:
    mean, variance, third, fourth = axis
    d_z = 2 * (d_mean * variance + d_variance * third)
    return d_z, 0.0 - (mean * d_z + d_mean * third + d_variance * fourth)


@inlined
def pull_misfit(
    schedule: np.ndarray,
    energies: np.ndarray,
    d_misfits: np.ndarray,
    layer: int,
    d_schedule: np.ndarray,
) -> tuple[float, float]:
    """From the gradient of a layer's controls, set that of their slopes. Returns the energies'."""
    observed, predicted = energies[layer, 0], energies[layer, 1]
    both, d_misfit = observed + predicted, d_misfits[layer]
    for i in range(3):
        d_misfit += d_schedule[layer, 0, i] * schedule[layer, 1, i]
        d_schedule[layer, 1, i] = d_schedule[layer, 0, i] * observed / both
    return d_misfit * predicted / both**2, -d_misfit * observed / both**2


@inlined
def _undo_denoiser(
    edges: Edges,
    row: int,
    layer: int,
    control: tuple[float, float, float],
    levels: Levels,
    trace: Trace,
    d: Gradients,
) -> None:
    """Replace a row's extrinsic beliefs in the scratch by their gradients, before α."""
    mean_damping, variance_damping, alpha = control
    first, end, states = edges.row_start[row], edges.row_start[row + 1], trace.state[layer]
    zero = d_mean_damping = d_variance_damping = d_alpha = broadcast(0.0)
    for chunk in range(first, end):
        ahead = chunk + end - first
        prefetch(edges.value, ahead * PAIR)
        prefetch(edges.value, ahead * PAIR + LANES)
        prefetch_state(states, ahead)
        prefetch_state(trace.state[layer + 1], ahead)
        prefetch_state(d.state, ahead)
        z_real, z_imag, q = load_triple(trace.scratch, chunk - first)
        real, imag = moments(z_real, q, alpha, levels), moments(z_imag, q, alpha, levels)
        h, d_state = load_pair(edges.value, chunk), load_triple(d.state, chunk)
        step = change(h, (real[0], imag[0], real[1] + imag[1]), load_triple(states, chunk))
        d_mean_damping += d_state[0] * step[0] + d_state[1] * step[1]
        d_variance_damping += d_state[2] * step[2]
        d_real = (h[0] * d_state[0] + h[1] * d_state[1]) * mean_damping
        d_imag = (h[0] * d_state[1] - h[1] * d_state[0]) * mean_damping
        d_v = (h[0] * h[0] + h[1] * h[1]) * d_state[2] * variance_damping
        d_z_real, d_q_real = pull_denoiser(real, d_real, d_v)
        d_z_imag, d_q_imag = pull_denoiser(imag, d_imag, d_v)
        d_q = d_q_real + d_q_imag if len(levels) > 1 else zero
        d_alpha += d_z_real * z_real + d_z_imag * z_imag + d_q * q
        store_triple(trace.scratch, chunk - first, d_z_real, d_z_imag, d_q)
    d_control = (d_mean_damping, d_variance_damping, d_alpha)
    for i in range(3):
        d.schedule[layer, 0, i] += total(d_control[i])


@inlined
def _undo_extrinsic(
    edges: Edges,
    row: int,
    layer: int,
    summary: Vector,
    control: tuple[float, float, float],
    trace: Trace,
    d: Gradients,
) -> None:
    """Pull the gradients in the scratch back to the column sums and to a row's state."""
    keep_mean, keep_variance, alpha = 1 - control[0], 1 - control[1], control[2]
    first, states, d_beliefs = edges.row_start[row], trace.state[layer], d.beliefs[layer]
    zero = broadcast(0.0)
    d_row = (zero, zero, zero)
    for chunk in range(first, edges.row_start[row + 1]):
        h, column = load_pair(edges.value, chunk), edges.column[chunk]
        d_z_real, d_z_imag, d_q = load_triple(trace.scratch, chunk - first)
        d_sent = (d_z_real * -alpha, d_z_imag * -alpha, d_q * -alpha)
        d_u_real, d_u_imag, d_p = load_triple(d_beliefs, column)
        store_triple(d_beliefs, column, d_u_real - d_sent[0], d_u_imag - d_sent[1], d_p - d_sent[2])
        d_real, d_imag, d_v = load_triple(d.state, chunk)
        d_state = (d_real * keep_mean, d_imag * keep_mean, d_v * keep_variance)
        sent = message(h, load_triple(states, chunk), summary)
        d_state, d_row = pull_message(h, sent, d_sent, d_state, d_row)
        store_triple(d.state, chunk, d_state[0], d_state[1], d_state[2])
    for i in range(3):
        d.rows[row, i] = total(d_row[i])


@inlined
def _undo_send(
    edges: Edges,
    row: int,
    layer: int,
    summary: Vector,
    d_energies: tuple[float, float],
    trace: Trace,
    d: Gradients,
) -> None:
    """Pull the column sums and the energies back to a row's state."""
    states, d_beliefs = trace.state[layer], d.beliefs[layer]
    zero = broadcast(0.0)
    d_row = (zero, zero, zero)
    for chunk in range(edges.row_start[row], edges.row_start[row + 1]):
        h = load_pair(edges.value, chunk)
        sent = message(h, load_triple(states, chunk), summary)
        d_sent = load_triple(d_beliefs, edges.column[chunk])
        d_state, d_row = pull_message(h, sent, d_sent, load_triple(d.state, chunk), d_row)
        store_triple(d.state, chunk, d_state[0], d_state[1], d_state[2])
    d_real = d.rows[row, 0] + total(d_row[0]) + 2 * d_energies[0] * trace.rows[layer, row, 0]
    d_imag = d.rows[row, 1] + total(d_row[1]) + 2 * d_energies[0] * trace.rows[layer, row, 1]
    d_variance = d.rows[row, 2] + total(d_row[2]) + d_energies[1]
    for chunk in range(edges.row_start[row], edges.row_start[row + 1]):
        d_state = load_triple(d.state, chunk)
        store_triple(
            d.state, chunk, d_state[0] - d_real, d_state[1] - d_imag, d_state[2] + d_variance
        )


@kernel
def run_adjoint(
    edges: Edges, noise: float, schedule: np.ndarray, levels: Levels, trace: Trace, d: Gradients
) -> None:
    """Fill `d.schedule` from a trace that kept every layer. `d.rows` starts at zero."""
    for layer in range(schedule.shape[0] - 1, -1, -1):
        d_energies = pull_misfit(schedule, trace.energies, d.misfits, layer, d.schedule)
        if layer == 0:
            break  # The first state is fixed.
        before = layer - 1
        control = controls(schedule[before], trace.energies[before])
        states, beliefs = trace.state[before], trace.beliefs[before]
        for row in range(trace.rows.shape[1]):
            summary = row_summary(trace.rows[layer], row, noise)
            _undo_send(edges, row, layer, summary, d_energies, trace, d)
            summary = row_summary(trace.rows[before], row, noise)
            extrinsic_row(edges, row, summary, states, beliefs, levels, trace.scratch)
            _undo_denoiser(edges, row, before, control, levels, trace, d)
            _undo_extrinsic(edges, row, before, summary, control, trace, d)
