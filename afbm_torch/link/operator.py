"""What detectors ask of a batch of matrices, and the answer for a plain tensor."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from afbm_torch.kernels.edges import PAIR, Edges, add_dense_energy, chunks_for, pack_dense
from afbm_torch.kernels.runtime import Workspace, for_each_frame
from afbm_torch.kernels.simd import LANES
from afbm_torch.link.normal import NormalOperator

BlockMatrix = dict[tuple[int, int], Tensor]
"""The non-zero blocks (i, j), i ≥ j, of a batch of Hermitian matrices, each [B, width, width]."""


class Operator(ABC):
    """B complex matrices of n rows and m columns. Vectors are [B, ..., length].

    What is costly and does not depend on the noise is kept, for other SNRs and detectors.
    """

    shape: torch.Size
    dtype: torch.dtype
    device: torch.device
    requires_grad: bool
    blocks = 1
    """The equal runs of columns. `edges` pads each to whole chunks."""

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def dense(self) -> Tensor: ...

    @abstractmethod
    def edges(self, frame: int, gain: float, workspace: Workspace) -> Edges:
        """The non-zero entries of one matrix, times `gain`. Needs `fits_kernels`."""

    @property
    @abstractmethod
    def column_energy(self) -> Tensor:
        """[B, m]"""

    @property
    @abstractmethod
    def gram(self) -> BlockMatrix:
        """HᴴH."""

    def normal(self, x: Tensor) -> Tensor:
        """HᴴH·x."""
        return self.fused_normal(x) if self.fused_normal else self.adjoint(self.apply(x))

    @property
    def fused_normal(self) -> NormalOperator | None:
        """HᴴH on the CPU kernel, where the matrices' structure allows it."""
        return None

    @property
    def fits_kernels(self) -> bool:
        return (
            self.device.type == "cpu" and self.dtype == torch.complex64 and not self.requires_grad
        )


def empty_edges(rows: int, chunks: int, workspace: Workspace) -> Edges:
    return Edges(
        workspace.array("row_start", rows + 1, np.int32),
        workspace.array("column", chunks, np.int32),
        workspace.array("value", chunks * PAIR),
    )


class DenseOperator(Operator):
    def __init__(self, matrix: Tensor) -> None:
        self._matrix = matrix
        self.shape, self.dtype, self.device = matrix.shape, matrix.dtype, matrix.device
        self.requires_grad = matrix.requires_grad and torch.is_grad_enabled()

    def apply(self, x: Tensor) -> Tensor:
        rows = x.reshape(len(x), -1, x.shape[-1])
        return (rows @ self._matrix.mT).reshape(*x.shape[:-1], -1)

    def adjoint(self, y: Tensor) -> Tensor:
        # Conjugating the vectors spares a copy of the matrix.
        rows = y.reshape(len(y), -1, y.shape[-1]).conj()
        return (rows @ self._matrix).conj().resolve_conj().reshape(*y.shape[:-1], -1)

    def dense(self) -> Tensor:
        return self._matrix

    def edges(self, frame: int, gain: float, workspace: Workspace) -> Edges:
        matrix = self._chunked(frame)
        edges = empty_edges(len(matrix), len(matrix) * matrix.shape[1], workspace)
        pack_dense(matrix, np.float32(gain), edges)
        return edges._replace(column=edges.column[: edges.row_start[-1]])

    @cached_property
    def column_energy(self) -> Tensor:
        if not self.fits_kernels:
            return (self._matrix.real.square() + self._matrix.imag.square()).sum(-2)
        frames, _, columns = self.shape
        squares = np.zeros((frames, chunks_for(columns) * LANES, 2), np.float32)
        for_each_frame(frames, lambda i, _: add_dense_energy(self._chunked(i), squares[i]))
        return torch.from_numpy(squares[:, :columns, 0] + squares[:, :columns, 1])

    @cached_property
    def gram(self) -> BlockMatrix:
        return {(0, 0): self._matrix.mH @ self._matrix}

    def _chunked(self, frame: int) -> np.ndarray:
        matrix = self._matrix[frame].detach().resolve_conj()
        if matrix.shape[1] % LANES:
            matrix = pad(matrix, (0, -matrix.shape[1] % LANES))
        return torch.view_as_real(matrix.contiguous()).numpy().reshape(len(matrix), -1, LANES, 2)
