"""One round's channel estimate, stage by stage. Notation is that of `expansion.py`.

With the symbols' means sent through the transmitter as ŝ, the samples are linear in the taps'
coefficients: r ≈ A·c, with A[i, kq] = (ŝ through the delay mode k)[i]·u_q[i]. The prior of c is
read off the data, as in sparse Bayesian learning (Tipping, JMLR 1, 2001). The channel's power is 1.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from afbm_torch.detectors.gaussians import Gaussian
from afbm_torch.operators.conjugate_gradients import conjugate_gradients, inner_product
from afbm_torch.receivers.controls import Control, DelayProfile
from afbm_torch.receivers.knowledge import Knowledge
from afbm_torch.tensors import power

# What a path is expected to carry, before anything is seen of it.
_PATH_POWER = 1 / 3


@dataclass(frozen=True)
class Regression:
    """The samples against what the symbols' present estimates would have sent."""

    known: Knowledge
    r: Tensor
    """[B, M]"""
    echoes: Tensor
    """[B, K, M]: ŝ through each delay mode."""
    sent_variance: Tensor
    """[B, lags, M]: the variance of ŝ[i − ℓ]."""

    def apply(self, coefficients: Tensor) -> Tensor:
        """A·c: [B, K, Q] to [B, M]."""
        return (self.known.expansion.in_time(coefficients) * self.echoes).sum(1)

    def adjoint(self, samples: Tensor) -> Tensor:
        return self.known.expansion.projected(self.echoes * samples.conj()[:, None]).conj()


class Fit(NamedTuple):
    """Taps, and how they fit a regression."""

    coefficients: Tensor
    """c, [B, K, Q]."""
    residual: Tensor
    """e = r − A·c, [B, M]."""
    interference: Tensor
    """Σ_ℓ |g_ℓ[i]|²·var ŝ[i − ℓ], [B, M]: the symbols' variance through the channel."""


class Likelihood(NamedTuple):
    """A quadratic log-likelihood of c, whose curvature is J = Aᴴ·diag(weights)·A."""

    weights: Tensor
    """[B, M]"""
    curvature: Tensor
    """J₀, [B, Q, Q]: J's mean diagonal block. The modes' echoes are nearly uncorrelated."""
    centre: Tensor
    """[B, K, Q]"""
    slope: Tensor
    """At `centre`."""

    @property
    def evidence(self) -> Tensor:
        """h = J₀·c + slope, [B, K, Q]: what r says of each mode, with the others cancelled."""
        return self.centre @ self.curvature + self.slope

    def moved_to(self, centre: Tensor, regression: Regression) -> "Likelihood":
        change = regression.adjoint(self.weights * regression.apply(centre - self.centre))
        return self._replace(centre=centre, slope=self.slope - change)


def regression(known: Knowledge, r: Tensor, symbols: Gaussian) -> Regression:
    """ŝ = S·(√(1 − ρ)·x̂ + √ρ·p), with the variance (1 − ρ)·Σ_m |S[i, m]|²·v_m."""
    variance = known.sent_variance(symbols.variance) * (1 - known.pilot.share)
    echoes = known.echoes(known.waveform(known.pilot(symbols.mean)))
    return Regression(known, r, echoes, known.at_lags(variance))


def fit(regression: Regression, coefficients: Tensor) -> Fit:
    """The residual e = r − A·c of the coefficients c [B, K, Q], and the interference in it."""
    tap_power = power(regression.known.expansion.gains(coefficients))
    residual = regression.r - regression.apply(coefficients)
    return Fit(coefficients, residual, (tap_power * regression.sent_variance).sum(1))


def disturbance(known: Knowledge, fit: Fit, noise: Tensor, control: Control) -> Tensor:
    """N[i], [B, M]: the variance of what A·c leaves out, with ⌊·⌋ = max(·, 0).

        N = σ² + w_i·interference + w_r·⌊frame's mean |e|² − σ²⌋ + w_l·⌊local mean |e|² − σ²⌋

    The last term keeps a run of wrong decisions from spoiling the taps beside it.
    """
    residual_power = power(fit.residual)
    overall = (known.weighted_mean(residual_power) - noise).clamp(min=0) * known.relative_power
    local = (known.moving_average(residual_power) - noise).clamp(min=0)
    unexplained = control.residual_weight * overall + control.local_weight * local
    return noise + control.interference_weight * fit.interference + unexplained


def likelihood(
    regression: Regression, fit: Fit, disturbance: Tensor, control: Control
) -> Likelihood:
    """Around the last taps, with W = confidence/N.

        slope = Aᴴ·W·e − shrinkage·(Σ_i W·var ŝ·u·uᵀ)·c      J = Aᴴ·W·A/relaxation

    With both controls at 1 this is a step of expectation maximisation. The symbols' estimates
    lean toward the last taps, which makes that step too short.
    """
    gram, weights = regression.known.expansion.gram, control.confidence / disturbance
    uncertainty = gram(control.shrinkage * weights * regression.sent_variance.mean(1)).to(
        fit.coefficients
    )
    slope = regression.adjoint(weights * fit.residual) - fit.coefficients @ uncertainty
    weights = weights / control.relaxation
    curvature = gram(weights * power(regression.echoes).mean(1)).to(slope)
    return Likelihood(weights, curvature, fit.coefficients, slope)


def doppler_map(
    known: Knowledge, likelihood: Likelihood, profile: DelayProfile, control: Control
) -> Tensor:
    """γ, [B, K, F]: the power to expect in each delay mode and Doppler cell.

    A mode holds one path or none. With the precision E = b_fᴴ·J₀·b_f of a path's gain, its
    evidence t = |b_fᴴ·h|²/E and s = E/3, the odds of a path in the cell f are

        path_odds·jakes_f·(exp(t·s/(1 + s))/(1 + s))^sharpness.

    Normalised over a mode they give w_f and, for no path, w₀. What that path leaves of the
    mode's evidence T = hᴴ·J₀⁻¹·h is taken as diffuse fading:

        γ = path_scale·w_f/(w₀ + 1/(1 + t))/E
            + jakes_f·(diffuse_scale·softplus(T − Σ w_f·t − diffuse_margin·Q)/E + floor)
    """
    space, evidence, curvature = known.expansion, likelihood.evidence, likelihood.curvature
    each = Control(*(value[..., None] for value in control))
    precision = ((space.tones.conj() @ curvature) * space.tones).sum(2).real[:, None]
    seen, snr = power(evidence @ space.tones.mH) / precision, _PATH_POWER * precision

    prior_odds = each.path_odds * profile.path_odds * space.jakes
    logits = prior_odds.log() + each.sharpness * (seen * snr / (1 + snr) - snr.log1p())
    chances = torch.cat([logits, torch.zeros_like(logits[..., :1])], 2).softmax(2)
    here, none = chances[..., :-1], chances[..., -1:]
    path = each.path_scale * here / (none + 1 / (1 + seen)) / precision

    whitened = _times(_inverse(curvature, 1e-6)[:, None], evidence)
    total = (evidence.conj() * whitened).real.sum(2, keepdim=True)
    rest = total - (here * seen).sum(2, keepdim=True) - each.diffuse_margin * len(space.slow)
    diffuse = each.diffuse_scale * softplus(rest) / precision.mean(2, keepdim=True)
    return path + space.jakes * (diffuse + each.floor * profile.floor)


def tap_posterior(
    regression: Regression, likelihood: Likelihood, doppler_map: Tensor, steps: int
) -> tuple[Likelihood, Tensor]:
    """The likelihood moved to c's posterior mean, and each mode's covariance [B, K, Q, Q].

        Γ_k = Σ_f γ_kf·cell_f      C_k = (Γ_k⁻¹ + J₀)⁻¹      c_k = C_k·h_k

    That is exact where J is J₀ for each mode. `steps` of conjugate gradients, with C as the
    preconditioner, then solve (Γ⁻¹ + J)·c = J·centre + slope.
    """
    cells, curvature = regression.known.expansion.cells, likelihood.curvature
    prior = (doppler_map.to(cells) @ cells.flatten(1)).unflatten(2, cells.shape[1:])
    precise = _inverse(prior.to(torch.complex128), 1e-6) + curvature[:, None]
    covariance, evidence = _inverse(precise, 0).to(curvature), likelihood.evidence
    likelihood = likelihood.moved_to(_times(covariance, evidence), regression)
    if not steps:
        return likelihood, covariance

    def step(z: Tensor) -> Tensor:
        return _times(covariance, z)

    def prior_term(z: Tensor) -> Tensor:
        return z - step(z) @ curvature  # Γ⁻¹·C·z, without the ill-conditioned Γ⁻¹.

    def system(z: Tensor) -> Tensor:
        return prior_term(z) + regression.adjoint(likelihood.weights * regression.apply(step(z)))

    # The unknown is z, for a change of C·z in c. That system is self-adjoint under ⟨a, C·b⟩.
    start = likelihood.slope - (evidence - likelihood.centre @ curvature)
    z, residual = conjugate_gradients(
        system, steps, torch.zeros_like(start), start, inner=lambda a, b: inner_product(a, step(b))
    )
    slope = likelihood.slope - (start - residual - prior_term(z))
    return likelihood._replace(centre=likelihood.centre + step(z), slope=slope), covariance


def tap_error(known: Knowledge, covariance: Tensor) -> Tensor:
    """The variance of the taps' error at each sample, summed over the modes: [B, M].

    Σ_k u[i]ᵀ·C_k·u[i]
    """
    slow = known.expansion.slow
    return ((covariance.real.sum(1) @ slow) * slow).sum(1).clamp(min=0)


def _inverse(matrices: Tensor, loading: float) -> Tensor:
    """Of Hermitian matrices, with the share `loading` of their trace on the diagonal."""
    trace = matrices.diagonal(0, -2, -1).real.sum(-1)[..., None, None]
    identity = torch.eye(matrices.shape[-1], dtype=trace.dtype, device=trace.device)
    inverse: Tensor = torch.linalg.inv_ex(matrices + loading * trace * identity).inverse
    return inverse


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[..., None, :]).sum(-1)
