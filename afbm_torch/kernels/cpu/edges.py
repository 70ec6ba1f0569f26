"""The non-zero entries of one frame's matrix, in chunks of LANES neighbouring columns."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from afbm_torch.kernels.cpu.runtime import Workspace, aligned_copy, inlined, kernel
from afbm_torch.kernels.cpu.simd import LANES, Vector, deinterleave, load, store, total

PAIR = 2 * LANES
TRIPLE = 3 * LANES


class Edges(NamedTuple):
    row_start: np.ndarray
    """Row n owns the chunks from row_start[n] up to row_start[n + 1]."""
    column: np.ndarray
    """Each chunk's first column, over LANES."""
    value: np.ndarray
    """For each chunk, LANES real parts and then LANES imaginary parts."""


def chunks_for(columns: int) -> int:
    return -(-columns // LANES)


def planar(matrix: Tensor) -> np.ndarray:
    """A complex matrix in the layout of `Edges.value`, as [rows, chunks, 2, LANES]."""
    padded = pad(matrix, (0, -matrix.shape[1] % LANES))
    return aligned_copy(torch.view_as_real(padded).unflatten(1, (-1, LANES)).mT.numpy())


def empty_edges(rows: int, chunks: int, workspace: Workspace) -> Edges:
    return Edges(
        workspace.array("row_start", rows + 1, np.int32),
        workspace.array("column", chunks, np.int32),
        workspace.array("value", chunks * PAIR),
    )


@inlined
def load_pair(array: np.ndarray, chunk: int) -> tuple[Vector, Vector]:
    return load(array, chunk * PAIR), load(array, chunk * PAIR + LANES)


@inlined
def store_pair(array: np.ndarray, chunk: int, real: Vector, imag: Vector) -> None:
    store(array, chunk * PAIR, real)
    store(array, chunk * PAIR + LANES, imag)


@inlined
def load_triple(array: np.ndarray, chunk: int) -> tuple[Vector, Vector, Vector]:
    start = chunk * TRIPLE
    return load(array, start), load(array, start + LANES), load(array, start + PAIR)


@inlined
def store_triple(array: np.ndarray, chunk: int, a: Vector, b: Vector, c: Vector) -> None:
    store(array, chunk * TRIPLE, a)
    store(array, chunk * TRIPLE + LANES, b)
    store(array, chunk * TRIPLE + PAIR, c)


@kernel
def pack_dense(matrix: np.ndarray, gain: float, edges: Edges) -> None:
    """Fill `edges` from `gain` times a matrix [rows, chunks, LANES, 2], skipping zero chunks."""
    rows, chunks = matrix.shape[0], matrix.shape[1]
    count = 0
    for row in range(rows):
        edges.row_start[row] = count
        for column in range(chunks):
            first, second = load_pair(matrix, row * chunks + column)
            first, second = first * gain, second * gain
            if total(first * first + second * second) > 0:
                real, imag = deinterleave(first, second)
                store_pair(edges.value, count, real, imag)
                edges.column[count] = column
                count += 1
    edges.row_start[rows] = count


@kernel
def add_dense_energy(matrix: np.ndarray, energy: np.ndarray) -> None:
    """Add the squares in each column of a matrix [rows, chunks, LANES, 2] to `energy`."""
    chunks = matrix.shape[1]
    for row in range(matrix.shape[0]):
        for column in range(chunks):
            first, second = load_pair(matrix, row * chunks + column)
            first_sum, second_sum = load_pair(energy, column)
            store_pair(energy, column, first_sum + first * first, second_sum + second * second)
