"""The back end for a changed stage on the strong edges: each of our own stages has a kernel.

They are copies of those in `stages.py` and `strong.py`, for complex64 on the CPU. Given tensors of
any other kind or shape, they hand over to the original.
"""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from afbm_torch.detectors.gabp.controls import Control, Plan
from afbm_torch.detectors.gabp.stages import Graph
from afbm_torch.detectors.gabp.strong import StrongGraph, StrongStages, strong_beliefs
from afbm_torch.detectors.gaussians import Belief, Gaussian
from afbm_torch.detectors.problem import Problem
from afbm_torch.kernels.cpu import stages as kernels
from afbm_torch.kernels.cpu.simd import LANES
from afbm_torch.kernels.cpu.single_stage import Stage
from afbm_torch.link.fast import on_kernels
from afbm_torch.modulation import constellation
from afbm_torch.operators.scaled import ScaledOperator
from afbm_torch.tensors import never_compiled


@never_compiled
def staged_beliefs(
    detector: StrongStages, problem: Problem, plan: Plan, count: int
) -> list[Belief]:
    # The twin shares the detector's attributes, so any state that a stage keeps lands on both.
    kind: type = type(detector)
    twin: Any = object.__new__(_with_kernels(kind))
    object.__setattr__(twin, "__dict__", vars(detector))
    H = ScaledOperator(on_kernels(problem.H.unscaled), problem.H.gain)
    return strong_beliefs(twin, _KernelGraph.strongest(replace(problem, H=H), count), plan)


@lru_cache(32)
def _with_kernels(cls: Any) -> type:
    """In its order of inheritance, the kernels come after a user's stages and before ours."""
    return type(cls.__name__, (cls, _KernelStages), {"label": cls.label})


def _fits(shape: torch.Size, mean: Tensor, variance: Tensor) -> bool:
    kinds = mean.dtype, variance.dtype
    return mean.shape == variance.shape == shape and kinds == (torch.complex64, torch.float32)


def _is_constant(graph: Graph) -> bool:
    """The kernels give it no gradient. A user's stage may have replaced its fields."""
    learns = any(field.requires_grad for field in (graph.H, graph.power, graph.noise))
    return _fits(graph.H.shape, graph.H, graph.power) and not learns


def _scalable(values: Tensor) -> Tensor:
    """As real numbers [B, any, 2·m]. Torch is several times as fast on those."""
    return torch.view_as_real(values.resolve_conj()).flatten(2)


def _as_complex(pairs: Tensor) -> Tensor:
    return torch.view_as_complex(pairs.unflatten(2, (-1, 2)))


class _KernelGraph(StrongGraph):
    def from_columns(self, by_column: Tensor) -> Tensor:
        original = super().from_columns
        if (by_column.shape, by_column.dtype) != (self.H[:, :1].shape, torch.float32):
            return original(by_column)
        both = kernels.from_columns, kernels.from_columns_adjoint
        return Stage(*both, (self.rows,), self.y.shape[:2], lambda x: (original(x),))(by_column)[0]

    def to_rows(self, mean: Tensor, variance: Tensor) -> Any:
        if not (_is_constant(self) and _fits(self.H.shape, mean, variance)):
            return super().to_rows(mean, variance)
        both, constants = (
            (kernels.row_sums, kernels.row_sums_adjoint),
            (self.rows, self.H, self.power),
        )
        return Stage(*both, constants, self.y.shape[:2], super().to_rows)(mean, variance)

    def to_columns(self, z: Tensor, weight: Tensor) -> Any:
        if not (_is_constant(self) and _fits(self.y.shape[:2], z, weight)):
            return super().to_columns(z, weight)
        both, shape = (kernels.column_sums, kernels.column_sums_adjoint), self.H[:, :1].shape
        return Stage(*both, (self.rows, self.H), shape, super().to_columns)(z, weight)


class _KernelStages(StrongStages):
    def strong_cancel(self, graph: StrongGraph, replicas: Gaussian, rows: Gaussian) -> Gaussian:
        original = partial(super().strong_cancel, graph)
        fits = _fits(graph.H.shape, *replicas) and _fits(graph.y.shape[:2], *rows)
        if not (fits and _is_constant(graph) and graph.noise.shape == (len(graph.H), 1, 1)):
            return original(replicas, rows)
        stage = Stage(
            kernels.cancel,
            kernels.cancel_adjoint,
            (graph.rows, graph.H, graph.power, graph.noise),
            graph.H.shape,
            lambda x, v, e, V: original(Gaussian(x, v), Gaussian(e, V)),
        )
        return Gaussian(*stage(*replicas, *rows))

    def messages(self, graph: Graph, cancelled: Gaussian) -> Belief:
        original = partial(super().messages, graph)
        if not (_is_constant(graph) and _fits(graph.H.shape, *cancelled)):
            return original(cancelled)
        both, constants = (kernels.messages, kernels.messages_adjoint), (graph.H, graph.power)
        stage = Stage(*both, constants, graph.H.shape, lambda *fields: original(Gaussian(*fields)))
        return Belief(*stage(*cancelled))

    def combine(self, messages: Belief) -> Belief:
        if not _fits(messages.precision.shape, *messages):
            return super().combine(messages)
        total = _scalable(messages.weighted_mean).sum(1, keepdim=True)
        return Belief(_as_complex(total), messages.precision.sum(1, keepdim=True))

    def extrinsic(self, belief: Belief, messages: Belief) -> Belief:
        original, shape = super().extrinsic, messages.precision.shape
        if not (_fits(shape, *messages) and _fits(messages.precision[:, :1].shape, *belief)):
            return original(belief, messages)
        both = kernels.extrinsic, kernels.extrinsic_adjoint
        stage = Stage(*both, (), shape, lambda U, P, u, p: original(Belief(U, P), Belief(u, p)))
        return Belief(*stage(*belief, *messages))

    def denoise(self, belief: Belief) -> Gaussian:
        original, shape = super().denoise, belief.precision.shape
        is_plain = self.constellation == constellation(self.modulation)
        if not (is_plain and _fits(shape, *belief) and shape[1:].numel() >= LANES):
            return original(belief)
        levels = tuple(sorted(level for level in self.constellation.levels if level > 0))
        both = kernels.denoise, kernels.denoise_adjoint
        stage = Stage(*both, (levels,), shape, lambda *fields: original(Belief(*fields)))
        return Gaussian(*stage(*belief))

    def damp(self, old: Gaussian, new: Gaussian, control: Control) -> Gaussian:
        shape, shares = new.mean.shape, (control.mean_damping, control.variance_damping)
        by_frame = all(getattr(share, "shape", ()) == (shape[0], 1, 1) for share in shares)
        if not (by_frame and _fits(shape, *old) and _fits(shape, *new)):
            return super().damp(old, new, control)
        mean = _scalable(old.mean).lerp(_scalable(new.mean), shares[0].float())
        return Gaussian(_as_complex(mean), old.variance.lerp(new.variance, shares[1].float()))
