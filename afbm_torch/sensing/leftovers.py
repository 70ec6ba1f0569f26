"""What the found targets leave of r counts as noise. This looks for echoes beyond the search."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from afbm_torch.tensors import power

_CLEAR = 50  # Times σ². Noise stays below 25 over a billion points.
_MOST_POINTS = 2**22


def strongest_echo(residual: Tensor, sent: Tensor) -> tuple[float, float] | None:
    """The delay and the Doppler of the matched filter's peak in one frame, if it is clear.

    It covers still echoes up to half the frame, and all Dopplers as far out as its size allows.
    """
    size, sent = len(sent), sent / sent.norm()
    delays = max(min(size // 2, _MOST_POINTS // size), 1)
    delayed = pad(sent, (delays - 1, 0)).unfold(0, size, 1).flip(0)
    moving = power(torch.fft.fft(delayed.conj() * residual, 2 * size))
    spectrum = torch.fft.fft(residual, 2 * size) * torch.fft.fft(sent, 2 * size).conj()
    still = power(torch.fft.ifft(spectrum)[: size // 2])
    if max(moving.max(), still.max()) <= _CLEAR * power(residual).mean():
        return None
    if still.max() >= moving.max():
        return float(still.argmax()), 0.0
    delay, column = divmod(int(moving.argmax()), 2 * size)
    return float(delay), -math.remainder(column / 2, size)
