"""What the found targets leave of r counts as noise. This looks for anything else in it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from afbm_torch.channels.propagation import Paths
from afbm_torch.tensors import power

_CLEAR = 50  # Times σ². Noise stays below 25 over a billion points.
_MOST_POINTS = 2**22


def strongest_echo(residual: Tensor, sent: Tensor) -> Paths | None:
    """The peak of the matched filter over all Dopplers and up to half the frame, if it is clear."""
    size = len(sent)
    delays = max(min(size // 2, _MOST_POINTS // size), 1)
    delayed = pad(sent / sent.norm(), (delays - 1, 0)).unfold(0, size, 1).flip(0)
    matched = torch.fft.fft(delayed.conj() * residual, 2 * size)
    delay, column = divmod(int(power(matched).argmax()), 2 * size)
    if power(matched[delay, column]) <= _CLEAR * power(residual).mean():
        return None
    doppler = -math.remainder(column / 2, size)
    return Paths(matched[delay, column], torch.tensor(float(delay)), torch.tensor(doppler))
