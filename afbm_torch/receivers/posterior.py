"""The taps under priors that the frame's evidence weighs: paths and a rest, or diffuse fading."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from afbm_torch.operators.conjugate_gradients import conjugate_gradients, inner_product
from afbm_torch.receivers.controls import Controls
from afbm_torch.receivers.diffuse import DiffusePrior
from afbm_torch.receivers.estimation import Fit, Likelihood, Regression
from afbm_torch.receivers.knowledge import Knowledge
from afbm_torch.receivers.paths import PathPrior
from afbm_torch.receivers.whitening import Whitened
from afbm_torch.tensors import power

# The frame's own is 1. A noise variance that is stated too high makes that an underestimate.
_MOST_POWER = 2.5


@dataclass(frozen=True)
class ChannelPrior:
    paths: PathPrior
    rest: DiffusePrior
    """Of what the paths leave."""
    diffuse: DiffusePrior
    """Of the whole channel, without paths."""
    sparsity: Tensor
    """w, [B]: the probability of the paths and their rest, against the diffuse prior."""
    rest_share: Tensor
    """w_r, [B]: the probability that the paths leave a rest."""

    def smoothed(self, observed: Tensor) -> Tensor:
        """F·Z, with 0 ≤ F = w·(F_p + (I − F_p)·w_r·F_r·(I − F_p)) + (1 − w)·F_d ≤ I."""
        of_paths = self.paths.smoothed(observed)
        rest = self.rest_share[:, None, None] * self.rest.smoothed(observed - of_paths)
        sparse = of_paths + rest - self.paths.smoothed(rest)
        weight = self.sparsity[:, None, None]
        return weight * sparse + (1 - weight) * self.diffuse.smoothed(observed)

    @property
    def unknowns(self) -> Tensor:
        """[B]: how many complex numbers it fits in effect."""
        sparse = self.paths.unknowns.to(self.sparsity) + self.rest_share * self.rest.unknowns
        return torch.lerp(self.diffuse.unknowns, sparse, self.sparsity)


def weigh(
    white: Whitened, paths: PathPrior, rest: DiffusePrior, diffuse: DiffusePrior, control: Controls
) -> ChannelPrior:
    """Three accounts of Z compete: the paths alone, the paths and a rest, and diffuse fading.

    Each has a probability in proportion to (Pr(Z | account)·exp(−its price))^evidence_weight.
    """
    left, of_user = white.observed - paths.smoothed(white.observed), white.antennas.user_sum
    alone = of_user(-power(left).sum((1, 2)) - paths.cost)
    with_rest = of_user(rest.evidence(left) - paths.cost) - control.rest_price[:, 0]
    without = of_user(diffuse.evidence(white.observed)) - control.diffuse_price[:, 0]
    logits = control.evidence_weight * torch.stack([alone, with_rest, without], 1)
    return ChannelPrior(
        paths, rest, diffuse, 1 - logits.softmax(1)[:, 2], logits[:, :2].softmax(1)[:, 1]
    )


def posterior_mean(
    regression: Regression, likelihood: Likelihood, white: Whitened, prior: ChannelPrior, steps: int
) -> Tensor:
    """Estimate c, [B, K, Q]. The smoothed X = F·Z is exact for a curvature in Kronecker form.

    With Λ the true curvature in the coordinates of Z, `steps` of conjugate gradients then solve

        (F⁻¹ − I + Λ)·δ = (Λ − I)·(centre − X)
    """

    def misfit(change: Tensor) -> Tensor:
        """(Λ − I)·change"""
        samples = likelihood.weights * regression.apply(white.coefficients(change))
        return white.slope(regression.adjoint(samples)) - change

    # F has no inverse, so the unknown is z, for δ = F·z. Each vector is kept beside its image.
    def paired(z: Tensor) -> Tensor:
        return torch.cat([z, prior.smoothed(z)], 1)

    def system(pair: Tensor) -> Tensor:
        z, change = pair.chunk(2, 1)
        return paired(z + misfit(change))

    def inner(first: Tensor, second: Tensor) -> Tensor:
        own = inner_product(first.chunk(2, 1)[0], second.chunk(2, 1)[1])
        return white.antennas.frame_mean(own)

    mean = prior.smoothed(white.observed)
    if steps:
        start = paired(misfit(white.centre - mean))
        pair, _ = conjugate_gradients(system, steps, torch.zeros_like(start), start, inner=inner)
        mean = mean + pair.chunk(2, 1)[1]
    return limited(regression.known, white.coefficients(mean))


def limited(known: Knowledge, coefficients: Tensor) -> Tensor:
    """c, scaled down if it delivers far more power than the frame has, so it cannot diverge."""
    plane = known.plane
    by_time = (plane.spectrum[:, None] * power(plane.response(coefficients))).mean(1)
    delivered = by_time @ (known.envelope @ plane.cells) / known.envelope.sum()
    delivered = known.antennas.frame_mean(delivered)
    return coefficients * (delivered / _MOST_POWER).clamp(min=1).rsqrt()[:, None, None]


def spread_error(regression: Regression, likelihood: Likelihood, prior: ChannelPrior) -> Tensor:
    """The variance of the taps' error, [B, 1]: each fitted number takes up one unit of noise."""
    precision = (likelihood.weights * power(regression.echoes).mean(1)).sum(1)
    return regression.known.antennas.receiver_sum(prior.unknowns / precision)[:, None]


def cancel_tails(regression: Regression, fit: Fit, noise: Tensor) -> tuple[Regression, Fit]:
    """Take the tails of exact delays off r, as far as the residual shows them.

    Real samples have them in full, and those of a simulator that cuts its sinc not at all. With t
    the tails that the last taps and symbols would give, and κ₀ = 1 if the link has exact delays:

        κ = (Re tᴴe/N + 4·κ₀)/(‖t‖²/N + 4)      N = max(σ², mean |e|²)
    """
    known = regression.known
    tails = known.antennas.receiver_sum(known.tails(fit.coefficients).apply(regression.sent))
    level = known.weighted_mean(power(fit.residual)).maximum(noise)
    seen = (tails.conj() * fit.residual).real.sum(1, keepdim=True) / level
    energy = power(tails).sum(1, keepdim=True) / level
    tails = tails * ((seen + 4 * known.propagation.exact_delays) / (energy + 4)).clamp(0, 1)
    return replace(regression, r=regression.r - tails), fit._replace(residual=fit.residual - tails)
