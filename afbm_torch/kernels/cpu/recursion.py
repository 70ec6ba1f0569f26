"""All of GaBP's layers on one kernel, as a function of tensors with a gradient to the schedule."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from afbm_torch.errors import InputError
from afbm_torch.kernels.cpu.denoiser import Levels
from afbm_torch.kernels.cpu.dense import DenseMatrices
from afbm_torch.kernels.cpu.edges import Edges
from afbm_torch.kernels.cpu.gabp import GaBPBatch
from afbm_torch.kernels.cpu.link import LinkKernels
from afbm_torch.kernels.cpu.mimo import MimoMatrices
from afbm_torch.kernels.cpu.nodes import NodeBatch, dense_node_edges
from afbm_torch.kernels.cpu.runtime import Workspace
from afbm_torch.kernels.cpu.strong import StrongBatch
from afbm_torch.operations import charge, is_counting

Batch = GaBPBatch | StrongBatch | NodeBatch
Sums = tuple[Tensor, Tensor]
"""Re U, Im U and P before α, [B, layers, m, 3], and the misfits [B, layers]."""


@dataclass(frozen=True)
class Recursion:
    """For y = gain·H·x + w. While operations are counted, the exact kernels state their cost."""

    y: Tensor
    gain: Tensor
    noise: Tensor
    schedule: Tensor
    """[B, layers, 2, 3]: each control at a misfit of 0, and its change up to a misfit of 1."""
    levels: Levels
    edge_operations: int
    """What all layers take for one scalar edge."""

    def on_all_edges(self, H: LinkKernels | Tensor, columns: int, precisions: bool) -> Sums:
        matrices, gains = (
            DenseMatrices(H) if isinstance(H, Tensor) else H.entries,
            self.gain.tolist(),
        )
        batch = GaBPBatch(
            lambda frame, workspace: matrices.edges(frame, gains[frame], workspace),
            matrices.blocks,
            columns // matrices.blocks,
            _pairs(self.y),
            *self._shared(),
            precisions,
        )
        if is_counting():
            charge(matrices.edge_operations + matrices.edge_count * self.edge_operations)
        return self._run(batch, H)

    def on_nodes(self, H: LinkKernels | Tensor, columns: int, antennas: int) -> Sums:
        matrices, gains = H if isinstance(H, Tensor) else H.entries, self.gain.tolist()
        assert isinstance(matrices, Tensor | MimoMatrices)

        def edges(frame: int, workspace: Workspace) -> Edges:
            if isinstance(matrices, Tensor):
                return dense_node_edges(matrices[frame], gains[frame], antennas)
            return matrices.node_edges(frame, gains[frame], workspace)

        blocks = 1 if isinstance(matrices, Tensor) else matrices.blocks
        y = self.y.unflatten(1, (antennas, -1)).mT.contiguous().numpy(force=True)
        batch = NodeBatch(edges, blocks, columns // blocks, y, *self._shared(), precisions=True)
        if is_counting():
            charge(self._node_operations(matrices, antennas))
        return self._run(batch, H)

    def on_strong_edges(self, H: LinkKernels, count: int, tried: int, near_share: float) -> Sums:
        gain, y = self.gain.numpy(force=True), _pairs(H.bands.in_row_order(self.y))
        batch = StrongBatch(H.normal, H.bands, gain, y, *self._shared(), count, tried, near_share)
        return self._run(batch, H)

    def _shared(self) -> tuple[np.ndarray, np.ndarray, Levels]:
        return self.noise.numpy(force=True), self.schedule.numpy(force=True), self.levels

    def _run(self, batch: Batch, H: LinkKernels | Tensor) -> Sums:
        sums: Sums = _Function.apply(self.schedule, batch, [H] if isinstance(H, Tensor) else [])
        return sums

    def _node_operations(self, matrices: MimoMatrices | Tensor, antennas: int) -> int:
        """A batch's. Only half of each Hermitian or triangular matrix is formed."""
        if isinstance(matrices, Tensor):
            building, edges = 0, int(matrices.unflatten(1, (antennas, -1)).any(1).sum())
        else:
            building, edges = matrices.edge_operations, matrices.node_edge_count
        # v·h·hᴴ and W·h take 4·R² each. h·x̂, v·h and the products with W·h take 22 for each
        # antenna, of which a scalar edge has counted one.
        layers, further = self.schedule.shape[1], 8 * antennas**2 + 22 * (antennas - 1)
        solving = self.y.numel() * (3 * antennas**2 + 4 * antennas)
        return building + edges * (self.edge_operations + layers * further) + layers * solving


def _pairs(values: Tensor) -> np.ndarray:
    return torch.view_as_real(values.detach().resolve_conj().contiguous()).numpy()


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, schedule: Tensor, batch: Batch, sources: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        context.batch = batch
        # Backward reads H again. Saving it makes torch refuse if it was overwritten in between.
        context.save_for_backward(schedule, *(h for h in sources if not h.is_inference()))
        return batch.forward()

    @staticmethod
    def backward(context: Any, sums_grad: Tensor, misfit_grad: Tensor) -> tuple[Any, ...]:
        schedule, *_ = context.saved_tensors
        return _Adjoint.apply(context.batch, schedule, sums_grad, misfit_grad), None, None


class _Adjoint(torch.autograd.Function):
    """Tied to the schedule, so that a second derivative cannot pass it by unnoticed."""

    @staticmethod
    def forward(_: Any, batch: Batch, schedule: Tensor, *gradients: Tensor) -> Tensor:
        return batch.backward(*(gradient.detach() for gradient in gradients))

    @staticmethod
    def backward(*_: Any) -> Any:
        raise InputError("GaBP's CPU kernel has no second derivative. Use backend='torch'.")
