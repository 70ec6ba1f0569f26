"""The matrix of a channel that a receiver has estimated, and trains through."""

import torch
from torch import Tensor

from afbm_torch.link.bands import candidate_count
from afbm_torch.link.effective import EffectiveChannel
from afbm_torch.link.structure import LinkKernels
from afbm_torch.operations import is_counting
from afbm_torch.operators.base import cached
from afbm_torch.operators.strong import StrongEdges


class EstimatedChannel(EffectiveChannel):
    """An `EffectiveChannel` in the `time` domain, which keeps to the CPU kernels in training.

    Its gradient to the taps has no second derivative.
    """

    @property
    def has_product_kernels(self) -> bool:
        return self._training_kernels is not None

    def apply(self, x: Tensor) -> Tensor:
        kernels = self._kernels_for(x)
        return kernels.differentiable.apply(x) if kernels else super().apply(x)

    def adjoint(self, y: Tensor) -> Tensor:
        kernels = self._kernels_for(y)
        return kernels.differentiable.adjoint(y) if kernels else super().adjoint(y)

    @cached
    def column_energy(self) -> Tensor:
        return self._energies[0] if self._training_kernels else super().column_energy

    def strong_edges(self, count: int, antennas: int = 1) -> StrongEdges:
        if not (kernels := self._training_kernels):
            return super().strong_edges(count)
        found = kernels.differentiable.strongest(kernels.bands, count, candidate_count(count))
        return StrongEdges(*found, row_energy=self._energies[1])

    @property
    def _training_kernels(self) -> LinkKernels | None:
        suits = self.device.type == "cpu" and self.dtype == torch.complex64
        return self._kernels if suits and not self._learning and not is_counting() else None

    def _kernels_for(self, vectors: Tensor) -> LinkKernels | None:
        is_batch = vectors.dim() > 1 and len(vectors) == self.shape[0]
        return self._training_kernels if is_batch and vectors.dtype == self.dtype else None

    @cached
    def _energies(self) -> tuple[Tensor, Tensor]:
        """Of the columns and of the rows."""
        assert self._kernels is not None
        return self._kernels.differentiable.energies(self._kernels.bands)
