"""A search on a grid, as in AFBM's sensing paper: Ranasinghe et al., arXiv:2509.05683.

Each point of the grid has a gain h with a Bernoulli-Gaussian prior. Probabilistic data association
(PDA) estimates the gains, and expectation maximisation (EM) the prior.
"""

import math

import torch
from torch import Tensor

from afbm_torch.channels.propagation import Paths
from afbm_torch.channels.resolution import Cell
from afbm_torch.errors import require
from afbm_torch.link.link import Link
from afbm_torch.resources import require_memory
from afbm_torch.sensing.cfar import highest_peaks
from afbm_torch.sensing.look import Look
from afbm_torch.sensing.spans import Spans, nominal_spans
from afbm_torch.tensors import power

ITERATIONS, DAMPING = 12, 0.5
# Targets between the points leave a misfit, which is taken as noise of this share of the energy.
MISFIT = 1e-2
_MOST_POINTS = 2500


@torch.no_grad()
def grid_targets(look: Look, spans: Spans, cell: Cell, points: int, targets: int) -> Paths:
    """The `targets` highest peaks of |ĥ|, on a grid with `points` in each resolution cell."""
    delays, dopplers = (
        span.grid(points / width).to(look.delays) for span, width in zip(spans, cell, strict=True)
    )
    delayed = look.echoes.delayed(delays[None])
    E = (delayed[:, :, None] * look.echoes.tones(dopplers[None])[:, None]).flatten(1, 2)
    noise = MISFIT + (1 / E.shape[2] if look.noise is None else look.noise.to(delays)[:, None])
    gains = _associate(
        E.conj() @ E.mT, (E.conj() @ look.observed[..., None])[..., 0], noise, targets
    )
    heights, rows, columns = highest_peaks(power(gains).unflatten(1, (len(delays), -1)), targets)
    peaks = Paths(gains.gather(1, rows * len(dopplers) + columns), delays[rows], dopplers[columns])
    return look.reported(peaks, heights > 0)


def require_grid_room(link: Link, cell: Cell, points: int, frames: int) -> None:
    axes = zip(nominal_spans(link), cell, strict=True)
    count = math.prod(len(span.grid(points / width)) for span, width in axes)
    remedy = "Lower sensing.grid_points, or leave it out with --methods search cfar."
    require(
        count <= _MOST_POINTS,
        f"The method grid would have {count:,} points, and takes minutes for each frame beyond "
        f"{_MOST_POINTS:,}. {remedy}",
    )
    needed = 64 * frames * count * (count + link.waveform.samples)
    require_memory(needed, f"A grid of {count:,} points", remedy)


def _associate(gram: Tensor, matched: Tensor, noise: Tensor | float, targets: int) -> Tensor:
    """ĥ, [B, points], from EᴴE and Eᴴr. With Σ = E·diag v·Eᴴ + σ²·I, a point's belief is

        η = eᴴΣ⁻¹e      mean = ĥ + eᴴΣ⁻¹(r − E·ĥ)/η      variance = 1/η − v

    EᴴΣ⁻¹ is (EᴴE·diag v + σ²·I)⁻¹·Eᴴ, so no solve has the size of r.
    """
    count = matched.shape[1]
    estimate, variance = torch.zeros_like(matched), torch.full_like(matched.real, 1 / count)
    share, strength = variance[:, :1] * min(targets, count / 2), variance[:, :1] * count / targets
    for _ in range(ITERATIONS):
        system = gram * variance[:, None] + (noise + torch.zeros_like(variance)).diag_embed()
        inverse = torch.linalg.inv_ex(system).inverse
        eta = (inverse * gram.mT).sum(2).real.clamp(min=1e-9)
        unexplained = matched[..., None] - gram @ estimate[..., None]
        mean = estimate + (inverse @ unexplained)[..., 0] / eta
        doubt = (1 / eta - variance).maximum(noise + torch.zeros_like(eta))

        shrinkage = strength / (strength + doubt)
        log_odds = (
            share.logit(1e-9) + (1 - shrinkage + 1e-12).log() + shrinkage * power(mean) / doubt
        )
        presence, second_moment = log_odds.sigmoid(), power(shrinkage * mean) + shrinkage * doubt
        new = presence * shrinkage * mean
        variance = torch.lerp(variance, presence * second_moment - power(new), DAMPING)
        estimate = estimate + DAMPING * (new - estimate)

        share = presence.mean(1, keepdim=True).clamp(min=1e-9)
        strength = (presence * second_moment).mean(1, keepdim=True) / share + 1e-12
    return estimate
