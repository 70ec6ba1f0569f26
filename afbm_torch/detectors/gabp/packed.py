"""The schedule's hooks of version 0.1.0, whose tensors are packed by index.

They keep programs that call or override them working. New code uses `frame_features` and `plan`.
"""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from afbm_torch.detectors.base import overrides
from afbm_torch.detectors.gabp.controls import Plan, Schedule
from afbm_torch.detectors.gabp.stages import Graph
from afbm_torch.detectors.gabp.strong import StrongStages
from afbm_torch.detectors.gaussians import Belief
from afbm_torch.detectors.problem import Problem, floored

RealNormal = Callable[[Tensor], Tensor]
"""HᴴH·x for the scaled H, on real pairs: [vectors, m, 2] or [B, vectors, m, 2] to the latter."""
Recursion = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Beliefs(NamedTuple):
    weighted_mean: Tensor
    """[layers, B, m, 2]"""
    precision: Tensor
    """[layers, B, m]"""


class PackedHooks(StrongStages):
    frame_features: Callable[[Problem], Tensor]
    plan: Callable[[Tensor], Plan]

    def features(self, noise: Tensor, normal: RealNormal, index: Tensor) -> Tensor:
        """`frame_features`, from σ² [B], HᴴH on real pairs and the columns' indices."""

        def complex_normal(x: Tensor) -> Tensor:
            return torch.view_as_complex(normal(torch.view_as_real(x)).contiguous())

        H: Any = SimpleNamespace(shape=(len(noise), 0, len(index)), normal=complex_normal)
        return self.frame_features(Problem(noise.new_zeros(len(noise), 0), H, noise))

    def controls(self, features: Tensor) -> Tensor:
        """`plan` as [B, layers, misfit 0 and 1, two dampings and α]."""
        return torch.stack([torch.stack(end, -1) for end in self.plan(features)], 2)

    def unroll(
        self, noise: Tensor, normal: RealNormal, index: Tensor, recursion: Recursion
    ) -> Beliefs:
        """Run `recursion`, which takes the controls' values and slopes, under this schedule."""
        noise = floored(noise)
        at_zero, at_one = self.controls(self.features(noise, normal, index)).unbind(2)
        sums, misfit = recursion(noise, torch.stack([at_zero, at_one - at_zero], 2))
        alpha = at_zero[..., 2].lerp(at_one[..., 2], misfit)
        beliefs = (sums * alpha[..., None, None]).transpose(0, 1)
        return Beliefs(beliefs[..., :2], beliefs[..., 2])

    def _features_in_force(self, problem: Problem) -> Tensor:
        if overrides(self, PackedHooks, "features"):
            return self.features(*_packed(problem))
        return self.frame_features(problem)

    def _plan_in_force(self, features: Tensor) -> Plan:
        if overrides(self, PackedHooks, "controls"):
            return _unpacked(*self.controls(features).unbind(2))
        return self.plan(features)

    def _through_unroll(self, problem: Problem) -> list[Belief]:
        recursion = partial(self._on_edges()._recursion, problem)
        mean, precision = self.unroll(*_packed(problem), recursion)
        return list(map(Belief, torch.complex(*mean.unbind(-1)), precision))

    def _recursion(self, problem: Problem, noise: Tensor, lines: Tensor) -> tuple[Tensor, Tensor]:
        graph = Graph.of(problem.y, problem.H.dense(), noise)
        plan, replicas = _unpacked(lines[:, :, 0], lines.sum(2)), self.start(graph)
        sums, misfits = [], []
        for index in range(self.layers):
            misfits.append(self.misfit(graph, replicas))
            belief, replicas = self.layer(graph, replicas, plan, index)
            U, P = belief.scaled(1 / plan.control(index, misfits[-1]).alpha)
            sums.append(torch.stack([U.real, U.imag, P], -1))
        return torch.cat(sums, 1), torch.stack(misfits, 1)


def _packed(problem: Problem) -> tuple[Tensor, RealNormal, Tensor]:
    def normal(x: Tensor) -> Tensor:
        vectors = torch.view_as_complex(x).expand(problem.y.shape[0], -1, -1)
        return torch.view_as_real(problem.H.normal(vectors))

    return problem.floored_noise, normal, torch.arange(problem.H.shape[2], device=problem.y.device)


def _unpacked(at_zero: Tensor, at_one: Tensor) -> Plan:
    return Plan(Schedule(*at_zero.unbind(-1)), Schedule(*at_one.unbind(-1)))
