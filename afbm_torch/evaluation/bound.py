"""The matched-filter bound: each symbol is sent alone through the true channel."""

import numpy as np
import torch
from torch import Tensor

from afbm_torch.channels.base import complex_normal
from afbm_torch.evaluation.metrics import user_errors
from afbm_torch.link.frames import Frames
from afbm_torch.link.link import Link
from afbm_torch.receivers.base import Estimate


def column_energies(link: Link, frames: Frames) -> Tensor:
    """‖a‖² of the true channel's columns in the time domain, whose noise is white.

    A pilot leaves the data only their share of it.
    """
    return link.for_data(link.effective_channel(frames.paths, "time")).column_energy


def bound_errors(link: Link, energies: Tensor, snr_db: float, frames: Frames) -> Tensor:
    """The bit errors to expect in each frame, [B, users].

    Only square QAM without a code has a closed form. Otherwise each symbol gets noise of its own,
    and the frame is decoded.
    """
    points, users = link.constellation, link.antennas.users
    if link.code is None and points.is_square:
        rates = points.awgn_ber(energies.double() * 10 ** (snr_db / 10))
        return rates.unflatten(1, (users, -1)).sum(2) * points.bits
    generators = (np.random.default_rng(int(spare * 2**53)) for spare in frames.uniform.tolist())
    noise = np.array([complex_normal(rng, energies.shape[1]) for rng in generators])
    x, precision = points.map(frames.bits), energies.float() * 10 ** (snr_db / 10)
    weighted_mean = precision * x + precision.sqrt() * torch.from_numpy(noise).to(x)
    estimate = Estimate(points.llr(weighted_mean, precision), None, frames.thermal_noise(snr_db))
    return user_errors(estimate, frames, users)
