"""Unfolded EP's option `exact_up_to` in a graph that has no solver, and one form for every m.

The graph runs the detector both ways, and m picks the result. The exact way inverts a matrix of
fixed size by Schulz's iteration, which needs only products.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import TypeGuard

import torch
from torch import Tensor

from afbm_torch.detectors.base import Detector, overrides
from afbm_torch.detectors.ep.safeguards import SafeguardedStages
from afbm_torch.detectors.ep.stages import System
from afbm_torch.detectors.gaussians import Belief, Gaussian

MOST_EXACT = 128
# Each step doubles the share found of the smallest eigenvalue, which the noise floor bounds.
_STEPS = 42


def can_go_either_way(detector: object) -> TypeGuard[SafeguardedStages]:
    return (
        isinstance(detector, SafeguardedStages)
        and 0 < detector.exact_up_to <= MOST_EXACT
        and not overrides(detector, SafeguardedStages, "exact_extrinsic")
    )


def llrs_either_way(detector: SafeguardedStages, llrs: Callable[[Detector], Tensor]) -> Tensor:
    stepping, exact = copy.copy(detector), copy.copy(detector)
    vars(stepping)["exact_up_to"] = 0
    step = partial(_exact_extrinsic, detector.exact_up_to)
    vars(exact).update(_is_exact=lambda _: True, exact_extrinsic=step)
    small, large = llrs(exact), llrs(stepping)
    return small.where(torch.ones_like(small[0, :, 0]).sum() <= detector.exact_up_to, large)


def _exact_extrinsic(size: int, system: System, prior: Gaussian) -> Belief:
    """`SafeguardedStages.exact_extrinsic` for up to `size` symbols, filled up with zero columns."""
    symbols, slots = torch.arange(prior.variance.shape[1]), torch.arange(size)
    count = torch.ones_like(symbols).sum()
    taken, dense = slots.minimum(count - 1), system.H.dense()
    real, imag = (part[..., taken].double() * (slots < count) for part in (dense.real, dense.imag))
    H = torch.cat([torch.cat([real, -imag], 2), torch.cat([imag, real], 2)], 1)
    y = torch.cat([system.y.real, system.y.imag], 1).double()[..., None]
    mean = torch.cat([prior.mean.real[:, taken], prior.mean.imag[:, taken]], 1).double()
    variance, noise = prior.variance[:, taken].double().repeat(1, 2), system.noise.double()

    identity = (torch.arange(2 * size)[:, None] == torch.arange(2 * size)).double()
    inverse = _inverse(H.mT @ H + identity * (noise / variance)[:, None], identity)
    step = (inverse @ (H.mT @ (y - H @ mean[..., None])))[..., 0]
    posterior_variance = noise * (inverse * identity).sum(2)
    precision = (1 / posterior_variance - 1 / variance).clamp(min=1e-12)
    weighted_mean = (precision * mean + step / posterior_variance).float()
    back = symbols.clamp(max=size - 1)
    parts = weighted_mean[:, back], weighted_mean[:, back + size]
    return Belief(torch.complex(*parts), precision.float()[:, back])


def _inverse(matrices: Tensor, identity: Tensor) -> Tensor:
    """Of positive definite matrices: X ← X·(2I − A·X), from a start that is too small."""
    inverse = identity / ((matrices * identity).sum(2, keepdim=True) * len(identity))
    for _ in range(_STEPS):
        inverse = inverse @ (2 * identity - matrices @ inverse)
    return inverse
