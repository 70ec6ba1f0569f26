"""Running anything on a batch of frames: a receiver, or a detector that is handed the channel."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from afbm_torch.detectors import calling
from afbm_torch.errors import InputError, require
from afbm_torch.link.effective import EffectiveChannel
from afbm_torch.link.frames import Frames
from afbm_torch.operators.base import Operator
from afbm_torch.receivers.base import Receiver
from afbm_torch.tensors import power


class Outcome(NamedTuple):
    """After each layer or round that was asked for."""

    llrs: Tensor
    """[layers, B, m, bits a symbol]"""
    nmse: Tensor | None
    """[layers, B], from a receiver that gives a channel."""


def is_receiver(detector: object) -> bool:
    return isinstance(calling.uncompiled(detector), Receiver)


def shows_layers(detector: object) -> bool:
    return is_receiver(detector) or calling.shows_layers(detector)


def run(
    detector: Any,
    frames: Frames,
    snr_db: float | Tensor,
    name: str,
    *,
    layers: bool = False,
    estimate_noise: bool = False,
) -> Outcome:
    """The last layer's outcome, or with `layers` that of each. A receiver gets only samples."""
    if not is_receiver(detector):
        inputs = detector, frames, snr_db, name
        return Outcome(
            calling.detect_layers(*inputs) if layers else calling.detect(*inputs)[None], None
        )
    if frames.air is None:
        raise InputError(f"{name} needs a waveform's samples, which a random matrix does not have.")
    r, noise_var = frames.receive(snr_db)
    estimates = detector.estimates(r, None if estimate_noise else noise_var, link=frames.air.link)
    estimates = estimates if layers else estimates[-1:]
    llrs = torch.stack([estimate.llr for estimate in estimates])
    require(
        llrs.shape[1:] == frames.bits.shape and llrs.is_floating_point(),
        f"{name} must return real LLRs of shape {list(frames.bits.shape)} for this link.",
    )
    if any(one.channel is None for one in estimates):
        return Outcome(llrs, None)
    return Outcome(llrs, torch.stack([nmse(one.channel, frames) for one in estimates]))


def feedback_iterations(detector: object) -> int:
    """The decoder's iterations that it runs itself."""
    return getattr(calling.uncompiled(detector), "decoder_iterations", 0)


def wrong_bits(detector: object, llr: Tensor, frames: Frames) -> Tensor:
    """[B, information bits]: after the decoder, if the frames have a code. NaN is wrong."""
    if frames.code is None or frames.information is None:
        return (((llr > 0) != frames.bits.bool()) | llr.isnan()).flatten(1)
    decoded = frames.code.decode(llr.nan_to_num(0), feedback_iterations(detector))
    return ((decoded > 0) != frames.information.bool()) | llr.isnan().flatten(1).any(1)[:, None]


def nmse(channel: Operator | Tensor, frames: Frames) -> Tensor:
    """Each frame's ‖Ĥ − H‖²/‖H‖², [B], for the matrices from the symbols to the samples.

    So a tap counts where and as far as the waveform uses it.

    >>> frames = at.Link(at.AFBM()).frames(range(2))
    >>> at.nmse(frames.H.times(torch.tensor([1.1, 0.5])), frames)
    tensor([0.0100, 0.2500])
    """
    if frames.air is None:
        raise InputError("The NMSE needs the frames of a link with a waveform.")
    true = frames.air.channel
    if isinstance(channel, EffectiveChannel):
        error = channel.in_domain("time").minus(true).column_energy.sum(1)
    else:
        matrix = channel.dense() if isinstance(channel, Operator) else channel
        require(
            isinstance(matrix, Tensor) and matrix.shape == true.shape,
            f"An estimated channel must be an at.Operator or a tensor, {list(true.shape)}.",
        )
        error = power(matrix - true.dense()).sum((1, 2))
    return error / true.column_energy.sum(1).clamp(min=torch.finfo(error.dtype).tiny)
