"""One frame's strong edges and its model of the weak ones, as `StrongGraph` has them in torch."""

from typing import NamedTuple

import numpy as np

from afbm_torch.kernels.cpu.records import load_complex, store_complex
from afbm_torch.kernels.cpu.runtime import kernel
from afbm_torch.kernels.cpu.simd import LANES, load, store


class Graph(NamedTuple):
    """Rows and columns are padded with zeros to whole vectors."""

    H: np.ndarray
    """[k, columns, 2]"""
    rows: np.ndarray
    """[k, columns], int32."""
    near: np.ndarray
    far: np.ndarray
    far_rows: np.ndarray
    y: np.ndarray
    """[rows, 2]"""
    row_count: int
    noise: float
    gain: float
    """H is this times the link's matrix."""


@kernel
def complete_graph(
    graph: Graph,
    y: np.ndarray,
    column_energy: np.ndarray,
    row_energy: np.ndarray,
    near_share: float,
) -> None:
    """Fill in `graph` from its `rows` and its `H`. That and the energies lack the gain so far."""
    (count, columns), gain = graph.rows.shape, graph.gain
    weak, left = graph.far, graph.far_rows
    weak[:], left[:], graph.y[:] = 0, 0, 0
    for column in range(column_energy.size):
        weak[column] = column_energy[column] * gain * gain
    for row in range(graph.row_count):
        left[row] = row_energy[row] * gain * gain
        graph.y[row, 0], graph.y[row, 1] = y[row, 0], y[row, 1]
    for rank in range(count):
        for chunk in range(columns // LANES):
            real, imag = load_complex(graph.H[rank], chunk)
            real, imag = real * gain, imag * gain
            store_complex(graph.H[rank], chunk, (real, imag))
            store(
                weak, chunk * LANES, max(load(weak, chunk * LANES) - real * real - imag * imag, 0.0)
            )
    for column in range(columns):
        graph.near[column] = weak[column] * near_share / count if count else 0
        graph.far[column] -= count * graph.near[column]
    for rank in range(count):
        for column in range(columns):
            real, imag = graph.H[rank, column, 0], graph.H[rank, column, 1]
            left[np.uint32(graph.rows[rank, column])] -= (
                real * real + imag * imag + graph.near[column]
            )
    for row in range(left.size):
        left[row] = max(left[row], np.float32(0))
    scale = np.float32(1 / max(left.sum(), 1e-20))
    for row in range(left.size):
        left[row] *= scale
