"""The kernels' view of a plain batch of complex64 matrices."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from afbm_torch.kernels.cpu.edges import (
    Edges,
    add_dense_energy,
    chunks_for,
    empty_edges,
    pack_dense,
)
from afbm_torch.kernels.cpu.runtime import Workspace, for_each_frame
from afbm_torch.kernels.cpu.simd import LANES


class DenseMatrices:
    """A tensor [B, n, m], with the members of `StructuredMatrices` that GaBP's kernel reads."""

    blocks, edge_operations = 1, 0

    def __init__(self, matrices: Tensor) -> None:
        self.tensor = matrices

    def edges(self, frame: int, gain: float, workspace: Workspace) -> Edges:
        """The non-zero entries of one matrix, times `gain`."""
        chunked = _chunked(self.tensor[frame])
        edges = empty_edges(len(chunked), len(chunked) * chunked.shape[1], workspace)
        pack_dense(chunked, np.float32(gain), edges)
        return edges._replace(column=edges.column[: edges.row_start[-1]])

    @property
    def edge_count(self) -> int:
        return int(self.tensor.count_nonzero())


def dense_column_energy(matrices: Tensor) -> Tensor:
    """[B, n, m] to [B, m]."""
    frames, _, columns = matrices.shape
    squares = np.zeros((frames, chunks_for(columns) * LANES, 2), np.float32)
    for_each_frame(frames, lambda i, _: add_dense_energy(_chunked(matrices[i]), squares[i]))
    return torch.from_numpy(squares[:, :columns, 0] + squares[:, :columns, 1])


def _chunked(matrix: Tensor) -> np.ndarray:
    matrix = matrix.detach().resolve_conj()
    if matrix.shape[1] % LANES:
        matrix = pad(matrix, (0, -matrix.shape[1] % LANES))
    return torch.view_as_real(matrix.contiguous()).numpy().reshape(len(matrix), -1, LANES, 2)
