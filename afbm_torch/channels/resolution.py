"""What a waveform can tell apart in delay and Doppler, and how far it sees without ambiguity."""

from typing import NamedTuple

import torch
from torch import Tensor

from afbm_torch.channels.propagation import SINC_REACH, DoublyDispersiveChannel
from afbm_torch.errors import require
from afbm_torch.tensors import power
from afbm_torch.waveforms.base import Waveform
from afbm_torch.waveforms.metrics import random_symbols

_SYMBOLS = 2**16
_OVERSAMPLING = 32


class Cell(NamedTuple):
    """From the peak of the mean ambiguity function to its first null."""

    delay: float
    """In samples."""
    doppler: float
    """In cycles per frame."""


@torch.no_grad()
def resolution_cell(waveform: Waveform) -> Cell:
    """The two cuts are the Fourier transforms of the mean spectrum and of the mean envelope."""
    sent, samples = typical_frames(waveform), waveform.samples
    places = (DoublyDispersiveChannel(waveform).elapsed() * samples).round().long()
    envelope = sent.real.new_zeros(int(places[-1]) + 1)
    envelope[places] = power(sent).mean(0)
    spectrum = power(torch.fft.fftshift(torch.fft.fft(sent), 1)).mean(0)
    return Cell(_first_null(spectrum), _first_null(envelope) * samples / len(envelope))


def typical_frames(waveform: Waveform) -> Tensor:
    """Fixed random QPSK frames, [frames, M]."""
    count = min(-(-_SYMBOLS // waveform.size), -(-16 * _SYMBOLS // waveform.samples))
    sent: Tensor = waveform(random_symbols(waveform, count, 0, "qpsk"))
    return sent


def unambiguous_delay(waveform: Waveform) -> int:
    """In samples: a stated prefix, or else half the period, beyond which a delay is an advance."""
    prefix = waveform.prefix()
    half = prefix.period // 2 - SINC_REACH
    return max(half if prefix.length is None else prefix.length, 0)


def require_unambiguous_delay(waveform: Waveform, delay: int) -> None:
    """A late start may take a path beyond a stated prefix, which the model of its echo covers."""
    most = unambiguous_delay(waveform)
    require(
        delay <= most or waveform.prefix().length is not None,
        f"The link has delays up to {delay} samples, and {waveform.label} is unambiguous only up "
        f"to {most}. Shorten the delays, or lengthen the frame.",
    )


def _first_null(density: Tensor) -> float:
    """The first minimum of its transform's power, in cycles over its length, by a parabola."""
    cut = power(torch.fft.rfft(density, _OVERSAMPLING * len(density)))
    rising = (cut.diff() > 0).nonzero()
    if not len(rising):
        return len(density) / 2
    lowest = max(int(rising[0]), 1)
    before, at, after = cut[lowest - 1 : lowest + 2].tolist()
    return float(lowest + (before - after) / (2 * (before - 2 * at + after))) / _OVERSAMPLING
