"""Orthogonal, or vector, approximate message passing with exact linear steps.

After Ma and Ping, "Orthogonal AMP", IEEE Access 5, 2017, in the form of Rangan, Schniter and
Fletcher, "Vector Approximate Message Passing", IEEE Trans. Inf. Theory 65(10), 2019.
"""

import torch
from torch import Tensor

from afbm_torch.detectors.ep.exact import EP
from afbm_torch.detectors.gaussians import Belief, Gaussian
from afbm_torch.detectors.linear import NormalEquations
from afbm_torch.detectors.problem import Problem

# Beyond this many symbols, banded solves cost less than the eigenvectors.
MOST_FOR_SPECTRUM = 768


class OAMP(EP):
    """OAMP/VAMP: the stages of `EP`, with one variance for all symbols of a frame.

    `damping` is the weight of the new prior. ⟨·⟩ is the mean over the frame.
    """

    label = "oamp"
    by_axis = False  # Over a frame, both axes have the same mean variance.

    def __init__(
        self, iterations: int = 10, damping: float = 0.5, modulation: str = "qpsk"
    ) -> None:
        super().__init__(iterations, damping, modulation)

    def beliefs(self, problem: Problem) -> list[Belief]:
        """The frame's precision is not claimed for a symbol whose column is 0."""
        return [belief.scaled(problem.H.column_energy > 0) for belief in super().beliefs(problem)]

    def start(self, system: NormalEquations) -> Belief:
        """EP's, with the mean variance."""
        own = super().start(system)
        precision = 1 / _over_frame(1 / own.precision)
        return Belief(precision * own.mean, precision)

    def extrinsic(self, system: NormalEquations, prior: Belief) -> Belief:
        """EP's, with ⟨c⟩ in place of each symbol's posterior variance c.

        P = 1/⟨c⟩ − γ      U = (μ − r)/⟨c⟩ + P·r
        """
        if _suits_spectrum(system, prior):
            return _extrinsic_by_spectrum(system, prior)
        own = super().extrinsic(system, prior)
        variance = 1 / (own.precision + prior.precision)
        step = (own.weighted_mean - own.precision * prior.mean) * variance
        precision = _over_frame(own.precision * variance) / _over_frame(variance)
        return Belief(step / _over_frame(variance) + precision * prior.mean, precision)

    def next_prior(self, belief: Belief, posterior: Gaussian) -> Belief:
        """EP's, with ⟨v′⟩ in place of v′."""
        return super().next_prior(belief, Gaussian(posterior.mean, _over_frame(posterior.variance)))


def _suits_spectrum(system: NormalEquations, prior: Belief) -> bool:
    """A changed stage may have given each symbol a precision of its own."""
    H, precision = system.H, prior.precision
    if torch.compiler.is_exporting() or H.requires_grad or H.shape[2] > MOST_FOR_SPECTRUM:
        return False
    return H.dtype == system.matched.dtype and bool((precision == precision[:, :1]).all())


def _extrinsic_by_spectrum(system: NormalEquations, prior: Belief) -> Belief:
    """The same, from HᴴH = V·diag(λ)·Vᴴ. With w = 1/(λ + σ²·γ):

    ⟨c⟩ = σ²·⟨w⟩      P = ⟨λ·w⟩/⟨c⟩      μ − r = V·diag(w)·(Vᴴ·Hᴴy − λ·Vᴴ·r)
    """
    values, V = system.H.spectrum
    matched, mean = (torch.stack([system.matched, prior.mean], 1).conj() @ V).conj().unbind(1)
    weights = 1 / (values + system.noise * prior.precision)
    step = ((weights * (matched - values * mean))[:, None] @ V.mT)[:, 0]
    variance = system.noise * _over_frame(weights)
    precision = _over_frame(values * weights) / variance
    return Belief(step / variance + precision * prior.mean, precision)


def _over_frame(values: Tensor) -> Tensor:
    return values.mean(1, keepdim=True).expand_as(values)
