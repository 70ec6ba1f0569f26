"""The detectors' common interface."""

import copy
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from afbm_torch.arguments import RemembersArguments
from afbm_torch.detectors.gaussians import Belief
from afbm_torch.detectors.guards import guard_stages, require_beliefs, require_effect
from afbm_torch.detectors.problem import Problem, checked_prior, checked_problem
from afbm_torch.detectors.residual import doubted, shown_error
from afbm_torch.errors import InputError
from afbm_torch.modulation import Constellation, Modulation, constellation
from afbm_torch.operators.base import Operator

MAX_LAYERS = 10_000
LONGEST_STEP = 1.95
"""Of a learned step toward a fixed point. From 2 on, it overshoots by more than it corrects."""


@dataclass(frozen=True)
class Workload:
    """A batch of matrices, for an estimate of the memory that detecting on it takes."""

    frames: int
    rows: int
    columns: int
    edges: float
    """The non-zero entries of one matrix."""
    training: bool = False
    fits_kernels: bool = True
    antennas: int = 1
    device: str = "cpu"
    """Its type, such as "cuda"."""

    @property
    def threads(self) -> int:
        return min(torch.get_num_threads(), self.frames)

    @property
    def dense_bytes(self) -> int:
        return 8 * self.frames * self.rows * self.columns


class Detector(RemembersArguments, nn.Module):
    """The base class of detectors, which find x in y = H·x + w when H is known.

    The symbols x have unit mean energy, and the noise is w ~ CN(0, σ²·I). A subclass defines
    `beliefs`. It inherits the checks of the input, a common scale, any form of `H` and the LLRs,
    and it is stored with the arguments that it was built with. Every detector works under
    `torch.compile`.

    Args:
        modulation: A name such as "16qam", or an `at.Constellation`.

    Examples:
        >>> class MatchedFilter(at.Detector):
        ...     def beliefs(self, problem):
        ...         noise = problem.floored_noise[:, None]
        ...         U, P = problem.H.adjoint(problem.y) / noise, problem.H.column_energy / noise
        ...         return [at.Belief(U, P)]
        >>> MatchedFilter("qpsk")(torch.tensor([[1 - 1j]]), torch.ones(1, 1, 1), 1.0)
        tensor([[[-2.8284,  2.8284]]])
    """

    label = "detector"
    """The name in tables and figures. A subclass that sets none goes by its class's name."""

    checks_residual = True
    """In evaluation mode, a detector that has weights weakens the LLRs that a frame's residual
    contradicts. That changes no decision. False leaves the LLRs as the beliefs give them."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "label" not in vars(cls):
            cls.label = cls.__name__
        guard_stages(cls)

    def __init__(self, modulation: Modulation = "qpsk") -> None:
        super().__init__()
        self.constellation = constellation(modulation)

    def __setattr__(self, name: str, value: Any) -> None:
        require_effect(self, name)
        super().__setattr__(name, value)

    @property
    def modulation(self) -> str | Constellation:
        return self.constellation.modulation

    def forward(
        self,
        y: Tensor,
        H: Tensor | Operator,
        noise_var: float | Tensor,
        *,
        prior_llr: Tensor | None = None,
    ) -> Tensor:
        """Detect a batch of frames. This is what a call runs.

        Args:
            y: The observations, complex and [B, n].
            H: The matrices [B, n, m], or an `Operator`. A link's `frames.H` is the fastest.
            noise_var: σ², a number or [B]. If the antennas' noises differ, it is [B, antennas] or
                [1, antennas], for rows that run through one antenna after another.
            prior_llr: What is known of each bit beforehand, in the form of the result; ±∞ is a
                known bit. The result is then extrinsic: add the prior to get the posterior.

        Returns:
            The LLRs log P(1)/P(0), [B, m, bits per symbol].
        """
        if prior_llr is not None:
            return Detector.forward(self._informed(prior_llr, y, H, noise_var), y, H, noise_var)
        if overrides(self, Detector, "layer_llrs") and not overrides(self, Detector, "forward"):
            return self.layer_llrs(y, H, noise_var)[-1]
        problem = checked_problem(y, H, noise_var)
        return self.final_llr(problem, self._detect(problem)[-1])

    def layer_llrs(
        self,
        y: Tensor,
        H: Tensor | Operator,
        noise_var: float | Tensor,
        *,
        prior_llr: Tensor | None = None,
    ) -> Tensor:
        """The LLRs after each layer, [layers, B, m, bits per symbol]. Only the last are checked."""
        if prior_llr is not None:
            return Detector.layer_llrs(self._informed(prior_llr, y, H, noise_var), y, H, noise_var)
        problem = checked_problem(y, H, noise_var)
        layers = self._detect(problem)
        plain, llrs = layers[:-1] if self.is_checking else layers, []
        if plain:
            llrs.append(self.constellation.llr(*map(torch.stack, zip(*plain, strict=True))))
        if self.is_checking:
            llrs.append(self.final_llr(problem, layers[-1])[None])
        return torch.cat(llrs)

    def beliefs(self, problem: Problem) -> list[Belief]:
        """The symbols' beliefs after each layer, with fields of shape [B, m]."""
        raise InputError(f"{type(self).__name__} must define `beliefs`, `layer_llrs` or `forward`.")

    @property
    def is_checking(self) -> bool:
        """Training must see a wrong claim to unlearn it, and classic detectors stay classic."""
        return self.checks_residual and not self.training and any(True for _ in self.parameters())

    def final_llr(self, problem: Problem, belief: Belief) -> Tensor:
        """The last belief's LLRs, held to the residual. `residual.py` has the equations."""
        llr = self.constellation.llr(*belief)
        if not self.is_checking or 0 in problem.H.shape:
            return llr
        with torch.no_grad():
            mean, variance = self.constellation.denoise(*belief.by_symbol())
        error = shown_error(problem, mean)
        return self.rescue(problem, doubted(llr, error - variance, self.constellation), error)

    def rescue(self, problem: Problem, llr: Tensor, error: Tensor) -> Tensor:
        """A second chance for the frames whose residual shows an `error`. By default, none."""
        return llr

    def given(self, prior_llr: Tensor | None) -> Self:
        """A twin with the same weights, whose `constellation` holds these priors.

        That is how they reach every stage, a subclass's too.
        """
        return self if prior_llr is None else self.with_points(self.constellation.given(prior_llr))

    def with_points(self, points: Constellation) -> Self:
        """A twin with the same weights, and this `constellation`."""
        twin = copy.copy(self)
        twin.constellation = points
        return twin

    def schedule(self) -> dict[str, Tensor]:
        """Values by layer, which TensorBoard shows during training."""
        return {}

    def memory(self, work: Workload) -> float:
        """Roughly the bytes that `work` takes, so that a job which cannot fit is refused."""
        return 2 * work.dense_bytes

    def arguments(self) -> dict[str, Any]:
        """An attribute such as `damping` may have been set since the detector was built."""
        now = {k: v for k, v in vars(self).items() if isinstance(v, int | float | str | None)}
        return {name: now.get(name, value) for name, value in super().arguments().items()}

    def _informed(self, prior_llr: object, *inputs: object) -> Self:
        return self.given(checked_prior(prior_llr, checked_problem(*inputs), self.constellation))

    def _detect(self, problem: Problem) -> list[Belief]:
        if 0 in problem.H.shape:
            nothing = problem.y.new_zeros(len(problem.y), problem.H.shape[2])
            return [Belief(nothing, nothing.real)]
        layers = self._beliefs_for_llrs(problem)
        require_beliefs(layers, problem.y.shape[0], problem.H.shape[2], type(self).__name__)
        return layers

    def _beliefs_for_llrs(self, problem: Problem) -> list[Belief]:
        return self.beliefs(problem)


def overrides(instance: object, base: type, name: str) -> bool:
    """Whether a subclass, or the instance itself, has replaced the method `name` of `base`."""
    return name in vars(instance) or getattr(type(instance), name) is not getattr(base, name)
