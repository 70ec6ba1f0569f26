"""A link's operator with its products and its strong edges on the CPU kernels."""

import torch
from torch import Tensor

from afbm_torch.link.bands import candidate_count
from afbm_torch.link.effective import link_kernels
from afbm_torch.link.structure import LinkKernels
from afbm_torch.operators.base import Operator
from afbm_torch.operators.strong import StrongEdges


def on_kernels(H: Operator) -> Operator:
    """The same matrices, and faster where the kernels can stand in for a single link's."""
    kernels = link_kernels(H)
    return _OnKernels(H, kernels) if kernels else H


class _OnKernels(Operator):
    def __init__(self, H: Operator, kernels: LinkKernels) -> None:
        self._H, self._kernels, self.shape = H, kernels, H.shape

    def apply(self, x: Tensor) -> Tensor:
        fits = x.shape == self.shape[::2] and x.dtype == self.dtype
        return self._kernels.normal.half(x, adjoint=False) if fits else self._H.apply(x)

    def adjoint(self, y: Tensor) -> Tensor:
        fits = y.shape == self.shape[:2] and y.dtype == self.dtype
        return self._kernels.normal.half(y, adjoint=True) if fits else self._H.adjoint(y)

    def normal(self, x: Tensor) -> Tensor:
        return self._H.normal(x)

    def dense(self) -> Tensor:
        return self._H.dense()

    @property
    def column_energy(self) -> Tensor:
        return self._H.column_energy

    def strong_edges(self, count: int, antennas: int = 1) -> StrongEdges:
        bands = self._kernels.bands
        rows, values = bands.strongest(count, candidate_count(count))
        own_rows = bands.in_row_order(torch.arange(self.shape[1])[None])[0]
        row_energy = torch.from_numpy(bands.row_energy)[:, own_rows.argsort()].clamp(min=0)
        return StrongEdges(own_rows[rows], values, row_energy)
