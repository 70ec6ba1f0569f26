"""Affine frequency division multiplexing."""

from typing import Any

from torch import Tensor

from afbm_torch.waveforms.base import Prefix, Waveform
from afbm_torch.waveforms.daft import DAFT


class AFDM(Waveform):
    """Affine Frequency Division Multiplexing: s = Wᴴ·x, behind one chirp-periodic prefix.

    Args:
        size: The symbols in a frame, which has as many samples.
        max_doppler: The largest Doppler that the chirps are designed for, in cycles per frame.
        guard: ξ, the further bins that the chirps leave for a fractional Doppler.
        c1: The rate of the time-domain chirp; by default (2(f_max + ξ) + 1)/(2·size).
        c2: The rate of the other chirp; by default 1/(π·size²).

    Examples:
        >>> wave, x = at.AFDM(64), torch.ones(64, dtype=torch.complex64)
        >>> torch.allclose(wave.adjoint(wave(x)), x, atol=1e-5)
        True
    """

    default_domain = "affine"
    bandwidth = 1.0

    def __init__(
        self,
        size: int = 512,
        *,
        max_doppler: float = 2.0,
        guard: float = 1.0,
        c1: float | None = None,
        c2: float | None = None,
    ) -> None:
        super().__init__(size, size)
        self.chirp_size, self.guard = size, guard
        self.transform = DAFT(size, max_doppler, guard, c1, c2)

    def forward(self, x: Tensor) -> Tensor:
        return self.transform.adjoint(self._checked("x", x, self.size))

    def adjoint(self, signal: Tensor) -> Tensor:
        return self.transform(self._checked("signal", signal, self.samples))

    def prefix(self) -> Prefix:
        return Prefix(self.samples, chirp=self.transform.chirps[0])

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | self.transform.changes("")
