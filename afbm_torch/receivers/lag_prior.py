"""The prior of a receiver with `off_grid=False`: one path or diffuse fading in each delay mode.

It is read off the data, as in sparse Bayesian learning (Tipping, JMLR 1, 2001), and learns a delay
profile. So it fits only the link that it was trained on.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from afbm_torch.operators.conjugate_gradients import conjugate_gradients, inner_product
from afbm_torch.receivers.controls import Controls
from afbm_torch.receivers.estimation import Likelihood, Regression
from afbm_torch.receivers.knowledge import Knowledge
from afbm_torch.tensors import power

# What a path is expected to carry, before anything is seen of it.
_PATH_POWER = 1 / 3


class DelayProfile(NamedTuple):
    """What is learned of each delay mode, as factors on two controls, [K, 1]."""

    path_odds: Tensor
    floor: Tensor


def doppler_map(
    known: Knowledge, likelihood: Likelihood, profile: DelayProfile, control: Controls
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
    each = control.each(lambda value: value[..., None])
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
