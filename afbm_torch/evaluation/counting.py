"""Counting the errors of a detector and of the matched-filter bound."""

import torch
from torch import Tensor

from afbm_torch.errors import require
from afbm_torch.link.frames import Frames
from afbm_torch.link.link import Link


def count_errors(llrs: Tensor, frames: Frames, snr_db: float, name: str) -> Tensor:
    """Each frame's bit errors after each layer, [B, layers], from LLRs [layers, B, m, bits]."""
    require(
        not llrs.isnan().any(),
        f"{name} gave NaN LLRs at {snr_db:g} dB, so it has no BER. Fix the detector.",
    )
    return ((llrs > 0) != frames.bits.bool()).sum((2, 3)).T


def column_energies(link: Link, frames: Frames) -> Tensor:
    """‖a‖² of the true channel's columns in the time domain, whose noise is white.

    A pilot leaves the data only their share of it.
    """
    return link.effective_channel(frames.paths, "time").column_energy * (1 - link.pilot_share)


def bound_errors(link: Link, energies: Tensor, snr_db: float) -> Tensor:
    """The errors to expect in each frame if every symbol were sent alone, [B, 1]."""
    ber = link.constellation.awgn_ber(energies.to(torch.float64) * 10 ** (snr_db / 10))
    return ber.sum(1, keepdim=True) * link.constellation.bits
