"""Gaussian belief propagation. Classic GaBP is the unfolded one with a constant schedule."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from afbm_torch.detectors import gabp_torch
from afbm_torch.detectors.base import MAX_LAYERS, Beliefs, Detector, Problem
from afbm_torch.detectors.gabp_fused import FusedRecursion
from afbm_torch.errors import choose, require, require_integer, require_positive

NOISE_FLOOR = {torch.float32: 1e-6, torch.float64: 1e-12}
BACKENDS = ("auto", "fused", "torch")

RealNormal = Callable[[Tensor], Tensor]
"""HᴴH·x for the scaled H, on real pairs: [vectors, m, 2] or [B, vectors, m, 2] to the latter."""


class ScheduledGaBP(Detector):
    """The exact per-edge recursion under a schedule that a subclass supplies."""

    layers: int
    feature_count = 0

    def __init__(self, modulation: str, backend: str) -> None:
        super().__init__(modulation)
        self.backend = choose("backend", backend, BACKENDS)

    @abstractmethod
    def controls(self, features: Tensor) -> Tensor:
        """[B, layers, 2, 3]: the two dampings and α, at misfit 0 and misfit 1."""

    def schedule(self) -> dict[str, Tensor]:
        """Each control's value by layer, for a typical frame. The last layer damps nothing."""
        typical = torch.zeros(
            1, self.feature_count, device=next(self.parameters(), torch.zeros(0)).device
        )
        mean_damping, variance_damping, alpha = self.controls(typical)[0].mean(1).T
        return {
            "mean_damping": mean_damping[:-1],
            "variance_damping": variance_damping[:-1],
            "alpha": alpha,
        }

    def features(self, noise: Tensor, normal: RealNormal, index: Tensor) -> Tensor:
        """[B, features]: what `controls` knows of each frame."""
        return noise.new_zeros(noise.shape[0], 0)

    def unroll(
        self,
        noise: Tensor,
        normal: RealNormal,
        index: Tensor,
        recursion: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
    ) -> Beliefs:
        """Run a back end's `recursion` under this detector's schedule. `index` is 0 … m − 1."""
        noise = noise.clamp(min=NOISE_FLOOR[noise.dtype])
        at_zero, at_one = self.controls(self.features(noise, normal, index)).unbind(2)
        slopes = at_one - at_zero
        sums, misfit = recursion(noise, torch.stack([at_zero, slopes], 2))
        alpha = at_zero[..., 2] + misfit * slopes[..., 2]
        beliefs = (sums * alpha[..., None, None]).transpose(0, 1)
        return Beliefs(beliefs[..., :2], beliefs[..., 2])

    def _beliefs(self, problem: Problem) -> Beliefs:
        def normal(x: Tensor) -> Tensor:
            vectors = torch.view_as_complex(x).expand(len(problem.y), -1, -1)
            return torch.view_as_real(problem.normal(vectors))

        index = torch.arange(problem.H.shape[2], device=problem.y.device)
        return self.unroll(problem.noise, normal, index, partial(self._recursion, problem))

    def _recursion(
        self, problem: Problem, noise: Tensor, schedule: Tensor
    ) -> tuple[Tensor, Tensor]:
        needs_gradient = problem.y.requires_grad or problem.noise.requires_grad
        fusable = problem.H.fits_kernels and not needs_gradient
        require(
            fusable or self.backend != "fused",
            "The fused back end takes complex64 on the CPU and gives no gradient to y, H or "
            "noise_var. Use backend='auto'.",
        )
        if fusable and self.backend != "torch":
            sums, misfit = FusedRecursion.apply(problem, noise, schedule, self.constellation)
            return sums, misfit
        H = torch.view_as_real(problem.H.dense() * problem.gain[:, None, None])
        return gabp_torch.recursion(
            torch.view_as_real(problem.y), H, noise, schedule, self.constellation
        )


class GaBP(ScheduledGaBP):
    """Classic GaBP: `damping` is β, the weight of the new estimate.

    `backend` is "fused" (the CPU kernel), "torch", or "auto" for the kernel wherever it applies.
    """

    label = "gabp"

    def __init__(
        self,
        iterations: int = 20,
        damping: float = 0.5,
        modulation: str = "qpsk",
        *,
        backend: str = "auto",
    ) -> None:
        require_integer("iterations", iterations, 1, MAX_LAYERS)
        require_positive("damping", damping, 1)
        super().__init__(modulation, backend)
        self.iterations, self.damping = iterations, damping

    @property
    def layers(self) -> int:  # type: ignore[override]
        return self.iterations

    def controls(self, features: Tensor) -> Tensor:
        constant = features.new_tensor([self.damping, self.damping, 1])
        return constant.expand(features.shape[0], self.iterations, 2, 3)
