"""The fused back end: a faster copy of the stages for complex64 on the CPU."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from afbm_torch.detectors.gabp.controls import Plan
from afbm_torch.detectors.gabp.stages import GaBPStages
from afbm_torch.detectors.gabp.strong import NEAR_SHARE, StrongGraph, StrongStages, WeakPower
from afbm_torch.detectors.gaussians import Belief
from afbm_torch.detectors.problem import Problem
from afbm_torch.errors import InputError
from afbm_torch.kernels.copies import KernelCopy
from afbm_torch.kernels.denoiser import Levels
from afbm_torch.kernels.gabp import GaBPBatch
from afbm_torch.kernels.strong import StrongBatch
from afbm_torch.link.bands import candidate_count
from afbm_torch.modulation import Constellation, constellation, moments
from afbm_torch.operations import charge, is_counting
from afbm_torch.tensors import never_compiled

Batch = GaBPBatch | StrongBatch

_STAGES, _STRONG_STAGES = (
    {name: stage for name, stage in vars(cls).items() if callable(stage) and name[0] != "_"}
    for cls in (GaBPStages, StrongStages)
)
_DENOISER = {name: vars(Constellation)[name] for name in ("denoise", "_axis_moments", "_logits")}
KERNEL = KernelCopy(
    "GaBP", [*_STAGES.values(), *_DENOISER.values(), moments, Plan.control], digest="c984dddaba55"
)
STRONG_KERNEL = KernelCopy(
    "GaBP on the strong edges",
    [*_STRONG_STAGES.values(), StrongGraph, WeakPower],
    digest="92718ead03b4",
)


@never_compiled
def changed_stages(detector: GaBPStages, strong: bool) -> list[str]:
    """The stages in which `detector` differs from the kernel: by subclass, patch or edit."""

    def replaced(owner: object, originals: dict[str, Callable[..., Any]]) -> list[str]:
        methods = {name: getattr(owner, name) for name in originals}
        return [n for n, m in methods.items() if getattr(m, "__func__", m) is not originals[n]]

    points = detector.constellation
    changed = replaced(detector, _STAGES | _STRONG_STAGES if strong else _STAGES)
    if replaced(points, _DENOISER) or points != constellation(points.name):
        changed.append("the constellation")
    is_current = KERNEL.is_current() and (not strong or STRONG_KERNEL.is_current())
    return changed if is_current else [*changed, "their source"]


@never_compiled
def fused_beliefs(
    problem: Problem, plan: Plan, points: Constellation, precisions: bool, strong_edges: int | None
) -> list[Belief]:
    at_zero, at_one = torch.stack(plan.at_zero, -1), torch.stack(plan.at_one, -1)
    schedule = torch.stack([at_zero, at_one - at_zero], 2)
    lines = schedule.detach().numpy()
    levels = tuple(sorted(level for level in points.levels if level > 0))
    if strong_edges is None:
        batch = _exact_batch(problem, lines, levels, precisions)
        sums, misfit = _Recursion.apply(schedule, batch, problem.H.edge_sources())
        if is_counting():
            edges, building = problem.H.edge_count()
            charge(building + edges * operations_an_edge(plan, points))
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
    problem: Problem, schedule: np.ndarray, levels: Levels, precisions: bool
) -> GaBPBatch:
    return GaBPBatch(
        problem.H.edges,
        problem.H.blocks,
        problem.H.shape[2] // problem.H.blocks,
        torch.view_as_real(problem.y.detach().contiguous()).numpy(),
        problem.floored_noise.detach().numpy(),
        schedule,
        levels,
        precisions,
    )


def _strong_batch(
    problem: Problem, schedule: np.ndarray, levels: Levels, count: int
) -> StrongBatch:
    link, matrices = problem.H.unscaled.fused_normal, problem.H.unscaled.fused_bands
    assert link and matrices
    return StrongBatch(
        link,
        matrices,
        problem.H.gain.detach().numpy(),
        torch.view_as_real(matrices.in_row_order(problem.y.detach()).contiguous()).numpy(),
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
