"""The fused back end: a faster copy of the stages for complex64 on the CPU."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from afbm_torch.copies import changed_modules
from afbm_torch.detectors.base import overrides
from afbm_torch.detectors.gabp.controls import Plan
from afbm_torch.detectors.gabp.fused_nodes import node_batch, node_operations
from afbm_torch.detectors.gabp.nodes import NodeStages
from afbm_torch.detectors.gabp.stages import GaBPStages
from afbm_torch.detectors.gabp.strong import NEAR_SHARE, StrongStages
from afbm_torch.detectors.gaussians import Belief
from afbm_torch.detectors.problem import Problem
from afbm_torch.errors import InputError
from afbm_torch.kernels.cpu.denoiser import Levels
from afbm_torch.kernels.cpu.dense import DenseMatrices
from afbm_torch.kernels.cpu.gabp import GaBPBatch
from afbm_torch.kernels.cpu.strong import StrongBatch
from afbm_torch.kernels.cpu.structured import StructuredMatrices
from afbm_torch.link.bands import candidate_count
from afbm_torch.link.effective import shared_matrix
from afbm_torch.link.fast import link_kernels
from afbm_torch.modulation import Constellation, constellation
from afbm_torch.operations import charge, is_counting
from afbm_torch.tensors import never_compiled

Batch = GaBPBatch | StrongBatch

COPIED = (
    *("modulation", "tensors", "operators.scaled", "operators.whitening", "detectors.gaussians"),
    *(f"detectors.gabp.{name}" for name in ("controls", "eager", "stages", "strong", "nodes")),
)


@never_compiled
def changed_stages(detector: GaBPStages, strong: bool, antennas: int = 1) -> list[str]:
    """Where `detector` differs from the kernel: by a subclass, a patch or an edit."""
    further = [NodeStages] if antennas > 1 else [StrongStages] if strong else []
    changed = [
        name
        for owner in (GaBPStages, *further)
        for name, stage in vars(owner).items()
        if callable(stage) and overrides(detector, owner, name)
    ]
    if detector.constellation != constellation(detector.modulation):
        changed.append("the constellation")
    return changed + changed_modules(*COPIED)


@never_compiled
def fused_beliefs(
    problem: Problem,
    plan: Plan,
    points: Constellation,
    precisions: bool,
    strong_edges: int | None,
    antennas: int,
) -> list[Belief]:
    at_zero, at_one = torch.stack(plan.at_zero, -1), torch.stack(plan.at_one, -1)
    schedule = torch.stack([at_zero, at_one - at_zero], 2)
    lines = schedule.detach().numpy()
    levels = tuple(sorted(level for level in points.levels if level > 0))
    if antennas > 1:
        sums, misfit = _Recursion.apply(schedule, *node_batch(problem, lines, levels, antennas))
        if is_counting():
            charge(
                node_operations(problem, lines.shape[1], operations_an_edge(plan, points), antennas)
            )
    elif strong_edges is None:
        H = problem.H.unscaled
        kernels = link_kernels(H, states_its_cost=True)
        matrices = kernels.entries if kernels else DenseMatrices(shared_matrix(H))
        batch = _exact_batch(problem, matrices, lines, levels, precisions)
        read = [matrices.tensor] if isinstance(matrices, DenseMatrices) else []
        sums, misfit = _Recursion.apply(schedule, batch, read)
        if is_counting():
            charge(
                matrices.edge_operations + matrices.edge_count * operations_an_edge(plan, points)
            )
    else:
        strong = _strong_batch(problem, lines, levels, strong_edges)
        sums, misfit = _Recursion.apply(schedule, strong, [])
    alpha = plan.at_zero.alpha + misfit * (plan.at_one.alpha - plan.at_zero.alpha)
    # Layer by layer, the temporaries are small enough to need no fresh pages.
    scaled = (
        (own * factor[:, None, None]).unbind(2)
        for own, factor in zip(sums.unbind(1), alpha.unbind(1), strict=True)
    )
    return [Belief(torch.complex(real, imag), precision) for real, imag, precision in scaled]


def operations_an_edge(plan: Plan, points: Constellation) -> int:
    """What the stages take for each non-zero entry of H. A test holds this to their own count."""
    layers = plan.at_zero.alpha.shape[1]
    to_belief = 28 + 10 * plan.depends_on_misfit
    to_replica = 28 if points.bits == 2 else 16 + 26 * len(points.levels)
    return 5 + layers * to_belief + (layers - 1) * to_replica


def _exact_batch(
    problem: Problem,
    matrices: StructuredMatrices | DenseMatrices,
    schedule: np.ndarray,
    levels: Levels,
    precisions: bool,
) -> GaBPBatch:
    gains = problem.H.gain.tolist()
    return GaBPBatch(
        lambda frame, workspace: matrices.edges(frame, gains[frame], workspace),
        matrices.blocks,
        problem.H.shape[2] // matrices.blocks,
        torch.view_as_real(problem.y.detach().contiguous()).numpy(),
        problem.floored_noise.detach().numpy(),
        schedule,
        levels,
        precisions,
    )


def _strong_batch(
    problem: Problem, schedule: np.ndarray, levels: Levels, count: int
) -> StrongBatch:
    kernels = link_kernels(problem.H.unscaled)
    assert kernels is not None
    return StrongBatch(
        kernels.normal,
        kernels.bands,
        problem.H.gain.detach().numpy(),
        torch.view_as_real(kernels.bands.in_row_order(problem.y.detach()).contiguous()).numpy(),
        problem.floored_noise.detach().numpy(),
        schedule,
        levels,
        count,
        candidate_count(count),
        NEAR_SHARE,
    )


class _Recursion(torch.autograd.Function):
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
