"""DFT-spread OFDM, which 3GPP TS 38.211 §6.3.1.4 calls transform precoding."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from afbm_torch.errors import require_integer
from afbm_torch.waveforms.base import Prefix, Waveform, Window


class DFTsOFDM(Waveform):
    """DFT-spread OFDM, whose symbols first pass a DFT. That keeps the peak power low.

    Args:
        subcarriers: The QAM symbols in each OFDM symbol. Their DFT lies in the middle of the band.
        symbols: The OFDM symbols in a frame.
        prefix_length: The length of each cyclic prefix, in samples.
        fft_size: The samples of each OFDM symbol. By default it is `subcarriers`, a full band.

    Examples:
        >>> wave = at.DFTsOFDM(subcarriers=48, symbols=2, fft_size=64)
        >>> wave.size, wave.samples
        (96, 128)
    """

    default_domain = "affine"

    def __init__(
        self,
        subcarriers: int = 64,
        symbols: int = 8,
        prefix_length: int = 16,
        fft_size: int | None = None,
    ) -> None:
        require_integer("subcarriers", subcarriers)
        require_integer("symbols", symbols)
        require_integer("prefix_length", prefix_length, 0)
        fft_size = subcarriers if fft_size is None else fft_size
        require_integer("fft_size", fft_size, subcarriers)
        super().__init__(subcarriers * symbols, fft_size * symbols)
        self.subcarriers, self.symbols = subcarriers, symbols
        self.prefix_length, self.fft_size = prefix_length, fft_size
        self.bandwidth, self.label = subcarriers / fft_size, "dfts-ofdm"
        if fft_size > subcarriers:  # Sᴴ would drop what a Doppler moves out of the band.
            self.default_domain = "time"

    def forward(self, x: Tensor) -> Tensor:
        grid = self._checked("x", x, self.size).unflatten(-1, (self.symbols, -1))
        return self._modulated(grid).flatten(-2)

    def window(self) -> Window:
        period = self.fft_size
        return Window(torch.ones(period, device=self.device), period, period, self.symbols)

    def basis(self, dtype: torch.dtype) -> Tensor:
        return self._modulated(torch.eye(self.subcarriers, dtype=dtype, device=self.device)).T

    def prefix(self) -> Prefix:
        return Prefix(self.fft_size, self.prefix_length)

    def _modulated(self, x: Tensor) -> Tensor:
        bins = pad(torch.fft.fft(x, norm="ortho"), (0, self.fft_size - self.subcarriers))
        return torch.fft.ifft(bins.roll(-(self.subcarriers // 2), -1), norm="ortho")
