"""Orthogonal frequency division multiplexing."""

import torch
from torch import Tensor

from afbm_torch.errors import require_integer
from afbm_torch.waveforms.base import Prefix, Waveform, Window


class OFDM(Waveform):
    """Orthogonal Frequency Division Multiplexing: inverse DFTs, each behind a cyclic prefix.

    Args:
        subcarriers: The size of each DFT.
        symbols: The OFDM symbols in a frame.
        prefix_length: The length of each prefix, in samples. The returned samples exclude it.

    Examples:
        >>> wave = at.OFDM(subcarriers=256, symbols=7, prefix_length=18)
        >>> wave.size, wave.samples
        (1792, 1792)
    """

    default_domain = "affine"
    bandwidth = 1.0

    def __init__(self, subcarriers: int = 64, symbols: int = 8, prefix_length: int = 16) -> None:
        require_integer("subcarriers", subcarriers)
        require_integer("symbols", symbols)
        require_integer("prefix_length", prefix_length, 0)
        super().__init__(subcarriers * symbols, subcarriers * symbols)
        self.subcarriers, self.symbols, self.prefix_length = subcarriers, symbols, prefix_length

    def forward(self, x: Tensor) -> Tensor:
        grid = self._checked("x", x, self.size).unflatten(-1, (self.symbols, -1))
        return torch.fft.ifft(grid, norm="ortho").flatten(-2)

    def window(self) -> Window:
        period = self.subcarriers
        return Window(torch.ones(period, device=self.device), period, period, self.symbols)

    def basis(self, dtype: torch.dtype) -> Tensor:
        units = torch.eye(self.subcarriers, dtype=dtype, device=self.device)
        return torch.fft.ifft(units, norm="ortho")

    def prefix(self) -> Prefix:
        return Prefix(self.subcarriers, self.prefix_length)
