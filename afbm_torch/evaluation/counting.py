"""Running any detector on frames and counting its errors."""

from collections.abc import Callable
from typing import TypeGuard

import torch
from torch import Tensor

from afbm_torch.detectors.base import Detector
from afbm_torch.errors import InputError, require
from afbm_torch.link.link import Frames, Link

AnyDetector = Callable[..., Tensor]


def has_layers(detector: AnyDetector) -> TypeGuard[Detector]:
    """Whether it is one of ours, which takes an operator and can show each layer's LLRs."""
    return isinstance(detector, Detector) and type(detector).forward is Detector.forward


def detect(detector: AnyDetector, frames: Frames, snr_db: float | Tensor, name: str) -> Tensor:
    """The LLRs. A user's detector gets its own copy of `H`, as a tensor."""
    y, noise_var = frames.observe(snr_db)
    takes_operator = has_layers(detector) or getattr(detector, "accepts_operator", False)
    H = frames.H if takes_operator else frames.H.dense().clone()
    llr = detector(y, H, noise_var.clone())
    require(
        isinstance(llr, Tensor) and llr.shape == frames.bits.shape and llr.is_floating_point(),
        f"{name} must return real LLRs of shape {list(frames.bits.shape)} for this link.",
    )
    return llr


def count_errors(detector: AnyDetector, frames: Frames, snr_db: float, name: str) -> Tensor:
    """Each frame's bit errors after each layer, [B, layers]."""
    if has_layers(detector):
        y, noise_var = frames.observe(snr_db)
        llr = detector.layer_llrs(y, frames.H, noise_var)
    else:
        llr = detect(detector, frames, snr_db, name)[None]
    if llr.isnan().any():
        raise InputError(
            f"{name} gave NaN LLRs at {snr_db:g} dB, so it has no BER. Fix the detector."
        )
    return ((llr > 0) != frames.bits.bool()).sum((2, 3)).T


def column_energies(link: Link, frames: Frames) -> Tensor:
    """‖a‖² of the true channel's columns in the time domain, whose noise is white."""
    return link.effective_channel(frames.paths, "time").column_energy


def bound_errors(link: Link, energies: Tensor, snr_db: float) -> Tensor:
    """The errors to expect in each frame if every symbol were sent alone, [B, 1]."""
    ber = link.constellation.awgn_ber(energies.to(torch.float64) * 10 ** (snr_db / 10))
    return ber.sum(1, keepdim=True) * link.constellation.bits
