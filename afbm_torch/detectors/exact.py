"""The baselines that solve their linear system exactly: LMMSE and expectation propagation."""

from abc import abstractmethod

import torch
from torch import Tensor

from afbm_torch.detectors.base import MAX_LAYERS, Beliefs, Detector, Problem
from afbm_torch.detectors.block_cholesky import multiply, solve
from afbm_torch.errors import require_integer, require_positive
from afbm_torch.link.operator import BlockMatrix, DenseOperator

_NOISE_FLOOR = 1e-10
# Below this noise the solve runs in float64. A plain matrix may be wide or badly conditioned.
_SINGLE_PRECISION_NOISE = {"plain": 1e-2, "link": 1e-4}
# The most that a prior's precision may exceed the belief's, which is their small difference.
_PRIOR_LIMIT = {torch.float32: 1e3, torch.float64: 1e9}


class _ExactDetector(Detector):
    @abstractmethod
    def _iterate(self, gram: BlockMatrix, matched: Tensor, noise: Tensor) -> Beliefs:
        """Beliefs from HᴴH, Hᴴy and σ² [B, 1], all unscaled."""

    def _beliefs(self, problem: Problem) -> Beliefs:
        H, gain = problem.H, problem.gain[:, None]
        noise, y = problem.noise.clamp(min=_NOISE_FLOOR)[:, None] / gain / gain, problem.y / gain
        limit = _SINGLE_PRECISION_NOISE["plain" if isinstance(H, DenseOperator) else "link"]
        if problem.noise.min() >= limit:
            try:
                return self._iterate(H.gram, H.adjoint(y), noise)
            except torch.linalg.LinAlgError:
                pass
        precise = DenseOperator(H.dense().to(torch.complex128))
        matched = precise.adjoint(y.to(torch.complex128))
        beliefs = self._iterate(precise.gram, matched, noise.double())
        return Beliefs(*(values.to(noise.dtype) for values in beliefs))


def _extrinsic(
    gram: BlockMatrix, innovation: Tensor, noise: Tensor, prior: Tensor
) -> tuple[Tensor, Tensor]:
    """With C = (HᴴH/σ² + diag prior)⁻¹: C·innovation/(σ²·c), and the precision 1/c − prior."""
    step, diagonal = solve(gram, noise * prior, innovation)
    variance = noise * diagonal
    return step / variance, (1 / variance - prior).clamp(min=0)


class LMMSE(_ExactDetector):
    """x̂ = (HᴴH + σ²I)⁻¹·Hᴴy, with its bias removed and each symbol's own error variance."""

    label = "lmmse"

    def __init__(self, modulation: str = "qpsk") -> None:
        super().__init__(modulation)

    def _iterate(self, gram: BlockMatrix, matched: Tensor, noise: Tensor) -> Beliefs:
        weighted_mean, precision = _extrinsic(gram, matched, noise, torch.ones_like(matched.real))
        return Beliefs(torch.view_as_real(weighted_mean)[None], precision[None])


class EP(_ExactDetector):
    """Exact expectation propagation, with a Gaussian prior for each symbol.

    `damping` is the weight of the new prior, as in GaBP. The first iteration is LMMSE.
    """

    label = "ep"

    def __init__(
        self, iterations: int = 10, damping: float = 0.2, modulation: str = "qpsk"
    ) -> None:
        super().__init__(modulation)
        require_integer("iterations", iterations, 1, MAX_LAYERS)
        require_positive("damping", damping, 1)
        self.iterations, self.damping = iterations, damping

    def _iterate(self, gram: BlockMatrix, matched: Tensor, noise: Tensor) -> Beliefs:
        prior, prior_mean = torch.ones_like(matched.real), torch.zeros_like(matched)
        layers = []
        for _ in range(self.iterations):
            step, precision = _extrinsic(gram, matched - multiply(gram, prior_mean), noise, prior)
            weighted_mean = step + precision * prior_mean
            layers.append((torch.view_as_real(weighted_mean), precision))
            mean, variance = self.constellation.denoise(*layers[-1])
            variance = variance.clamp(min=1 / (_PRIOR_LIMIT[noise.dtype] * (1 + precision)))
            new_prior = 1 / variance - precision
            new_weighted = torch.view_as_complex(mean) / variance - weighted_mean
            damping = self.damping * (new_prior > 0).to(prior.dtype)
            weighted_prior = prior * prior_mean * (1 - damping) + new_weighted * damping
            prior = prior.lerp(new_prior, damping)
            prior_mean = weighted_prior / prior
        return Beliefs(*map(torch.stack, zip(*layers, strict=True)))
