"""The Cramér-Rao bound on the paths' delays and Dopplers, for known samples in white noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from afbm_torch.channels.propagation import Paths
from afbm_torch.errors import require
from afbm_torch.link.link import Link
from afbm_torch.sensing.echoes import Echoes, checked_samples, turned
from afbm_torch.sensing.pursuit import as_real
from afbm_torch.tensors import checked_noise


class Bound(NamedTuple):
    """The least standard deviations of unbiased estimates, each [B, paths]."""

    delays: Tensor
    """In samples."""
    dopplers: Tensor
    """In cycles per frame."""


def cramer_rao(link: Link, sent: Tensor, paths: Paths, noise_var: float | Tensor) -> Bound:
    """How well any unbiased estimator can find the `paths`, if it knows what was sent.

    The bound is the root of the diagonal of ((2/σ²)·Re JᴴJ)⁻¹. J is the derivative of the noiseless
    samples by every path's delay, its Doppler, and the two parts of its gain, which are all
    unknown. It is differentiable in `sent`, so a pilot or a filter can be trained for it.

    Args:
        link: Gives the prefix and the pulse.
        sent: The samples [B, M] without prefixes, or [1, M] for all frames.
        paths: The true ones, with fields [B, paths].
        noise_var: σ² of a received sample, as a number or [B].

    Returns:
        `delays` in samples and `dopplers` in cycles per frame: standard deviations, [B, paths].
        They are infinite for a path of gain 0, and in a frame where two paths coincide.

    Examples:
        >>> link = at.Link(at.AFBM(), at.Scene(powers=[1]))
        >>> frames = link.frames(range(1))
        >>> least = at.cramer_rao(link, link.transmit(frames.bits), frames.paths, noise_var=0.1)
        >>> round(float(link.channel.range_m(least.delays)), 1)
        0.2
    """
    require(
        isinstance(paths, Paths)
        and paths.gains.dim() == 2
        and paths.gains.shape == paths.delays.shape == paths.dopplers.shape,
        "paths must be an at.Paths whose gains, delays and dopplers are all [B, paths].",
    )
    sent = checked_samples("sent", sent, link, len(paths.gains))
    noise = checked_noise(noise_var, sent)
    echoes, is_used = Echoes.of(link, sent.to(torch.complex128)), paths.gains != 0
    delays, dopplers = paths.delays.double(), paths.dopplers.double()
    gains = paths.gains * turned(echoes.middle * dopplers)
    rows = as_real((echoes.directions(Paths(gains, delays, dopplers))).flatten(1, 2))
    is_unknown = is_used.repeat(1, 4)
    # Each row gets the length 1, so that a weak path is not lost in rounding.
    lengths = rows.square().sum(2).where(is_unknown, 1).sqrt()
    rows = rows * (is_unknown / lengths)[..., None]
    root, failure = torch.linalg.cholesky_ex(rows @ rows.mT + (~is_unknown).diag_embed())
    is_singular = (failure > 0) | ~(root.diagonal(0, 1, 2) > 1e-7).all(1)
    root = root.where(~is_singular[:, None, None], torch.ones_like(lengths).diag_embed())
    variances = torch.cholesky_inverse(root).diagonal(0, 1, 2) * noise[:, None] / 2
    deviations = (variances.sqrt() / lengths).where(is_unknown & ~is_singular[:, None], torch.inf)
    _, _, of_delays, of_dopplers = deviations.to(sent.real.dtype).chunk(4, 1)
    return Bound(of_delays, of_dopplers)
