"""Orthogonal time frequency space modulation."""

import torch
from torch import Tensor

from afbm_torch.errors import require_integer
from afbm_torch.waveforms.base import Waveform


class OTFS(Waveform):
    """Orthogonal Time Frequency Space modulation, with rectangular pulses and one cyclic prefix.

    Args:
        delay_bins: The length of the grid's delay axis. Its index runs fastest in the symbols.
        doppler_bins: The length of its Doppler axis.

    Examples:
        >>> at.OTFS(delay_bins=16, doppler_bins=8).size
        128
    """

    default_domain = "affine"
    bandwidth = 1.0

    def __init__(self, delay_bins: int = 32, doppler_bins: int = 16) -> None:
        require_integer("delay_bins", delay_bins)
        require_integer("doppler_bins", doppler_bins)
        super().__init__(delay_bins * doppler_bins, delay_bins * doppler_bins)
        self.grid = (doppler_bins, delay_bins)

    def forward(self, x: Tensor) -> Tensor:
        grid = self._checked("x", x, self.size).unflatten(-1, self.grid)
        return torch.fft.ifft(grid, dim=-2, norm="ortho").flatten(-2)

    def adjoint(self, signal: Tensor) -> Tensor:
        grid = self._checked("signal", signal, self.samples).unflatten(-1, self.grid)
        return torch.fft.fft(grid, dim=-2, norm="ortho").flatten(-2)
