"""Counting the errors of a detector and of the matched-filter bound."""

import numpy as np
import torch
from torch import Tensor

from afbm_torch.channels.model import complex_normal
from afbm_torch.errors import require
from afbm_torch.link.frames import Frames
from afbm_torch.link.link import Link
from afbm_torch.receivers.calling import wrong_bits


def count_errors(
    llrs: Tensor, frames: Frames, snr_db: float, name: str, detector: object = None
) -> Tensor:
    """Each frame's wrong information bits, [B, layers], from LLRs [layers, B, m, bits]."""
    require(
        not llrs.isnan().any(),
        f"{name} gave NaN LLRs at {snr_db:g} dB, so it has no BER. Fix the detector.",
    )
    return torch.stack([wrong_bits(detector, llr, frames).sum(1) for llr in llrs], 1)


def column_energies(link: Link, frames: Frames) -> Tensor:
    """‖a‖² of the true channel's columns in the time domain, whose noise is white.

    A pilot leaves the data only their share of it.
    """
    return link.effective_channel(frames.paths, "time").column_energy * (1 - link.pilot_share)


def bound_errors(link: Link, energies: Tensor, snr_db: float) -> Tensor:
    """The errors to expect in each frame if every symbol were sent alone, [B, 1]."""
    ber = link.constellation.awgn_ber(energies.to(torch.float64) * 10 ** (snr_db / 10))
    return ber.sum(1, keepdim=True) * link.constellation.bits


def decoded_bound_errors(link: Link, energies: Tensor, snr_db: float, frames: Frames) -> Tensor:
    """The same under a code, which has no closed form: each symbol gets noise of its own."""
    generators = (np.random.default_rng(int(spare * 2**53)) for spare in frames.uniform.tolist())
    noise = np.array([complex_normal(rng, energies.shape[1]) for rng in generators])
    x, precision = link.constellation.map(frames.bits), energies.float() * 10 ** (snr_db / 10)
    heard = precision * x + precision.sqrt() * torch.from_numpy(noise).to(x)
    return wrong_bits(None, link.constellation.llr(heard, precision), frames).sum(1, keepdim=True)
