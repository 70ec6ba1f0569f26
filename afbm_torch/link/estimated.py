"""The matrix of a channel that a receiver has estimated, and trains through."""

import torch
from torch import Tensor

from afbm_torch.kernels.time_domain import TimeMatrices
from afbm_torch.link.bands import candidate_count
from afbm_torch.link.effective import EffectiveChannel
from afbm_torch.operations import is_counting
from afbm_torch.operators.base import kept
from afbm_torch.operators.strong import StrongEdges


class EstimatedChannel(EffectiveChannel):
    """An `EffectiveChannel` in the `time` domain, which keeps to the CPU kernels in training.

    Its gradient to the taps has no second derivative.
    """

    def apply(self, x: Tensor) -> Tensor:
        return self._kernels.apply(x) if self._takes(x) else super().apply(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._kernels.adjoint(y) if self._takes(y) else super().adjoint(y)

    @kept
    def column_energy(self) -> Tensor:
        return self._energies[0] if self._has_kernels else self._bands().column_energy()

    def strong_edges(self, count: int) -> StrongEdges:
        if not self._has_kernels:
            return super().strong_edges(count)
        rows, values = self._kernels.strongest(self._banded, count, candidate_count(count))
        return StrongEdges(rows, values, self._energies[1])

    @property
    def _has_kernels(self) -> bool:
        suits = self.device.type == "cpu" and self.dtype == torch.complex64
        return suits and not self._learning and not is_counting()

    def _takes(self, vectors: Tensor) -> bool:
        is_batch = vectors.dim() > 1 and len(vectors) == self.shape[0]
        return self._has_kernels and vectors.dtype == self.dtype and is_batch

    @kept
    def _kernels(self) -> TimeMatrices:
        return TimeMatrices(self._factors, self._taps.gains, self._normal)

    @kept
    def _energies(self) -> tuple[Tensor, Tensor]:
        return self._kernels.energies(self._banded)
