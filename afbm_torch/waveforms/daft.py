"""The discrete affine Fourier transform W = Λ_c2·F·Λ_c1; c1 is the time-domain chirp."""

import math

import torch
from torch import Tensor, nn

from afbm_torch.errors import require, require_number


def phasor(cycles: Tensor, dtype: torch.dtype) -> Tensor:
    """exp(−j2π·cycles). The phase is reduced in float64, where thousands of cycles stay exact."""
    angle = (-2 * math.pi * cycles.double().frac()).to(dtype.to_real())
    return torch.complex(angle.cos(), angle.sin())


class DAFT(nn.Module):
    """W of one size. By default c1 = (2(f_max + ξ) + 1)/(2·size) and c2 = 1/(π·size²)."""

    def __init__(
        self, size: int, max_doppler: float, guard: float, c1: float | None, c2: float | None
    ) -> None:
        super().__init__()
        require_number("max_doppler", max_doppler, 0)
        require_number("guard", guard, 0)
        c1 = (2 * (max_doppler + guard) + 1) / (2 * size) if c1 is None else c1
        c2 = 1 / (math.pi * size**2) if c2 is None else c2
        require_number("c1", c1)
        require_number("c2", c2)
        self.size, self._first_chirps = size, [c1, c2]
        self.chirps = nn.Parameter(torch.tensor([c1, c2], dtype=torch.float64), requires_grad=False)

    def forward(self, x: Tensor) -> Tensor:
        first, second = self._diagonals(x.dtype)
        return second * torch.fft.fft(first * x, norm="ortho")

    def adjoint(self, x: Tensor) -> Tensor:
        first, second = self._diagonals(x.dtype).conj().resolve_conj()
        return first * torch.fft.ifft(second * x, norm="ortho")

    def changes(self, prefix: str) -> dict[str, float]:
        """The chirps as a waveform's arguments, if they have moved since it was built."""
        c1, c2 = chirps = self.chirps.tolist()
        return {} if chirps == self._first_chirps else {f"{prefix}c1": c1, f"{prefix}c2": c2}

    def _diagonals(self, dtype: torch.dtype) -> Tensor:
        require(
            self.chirps.dtype.itemsize >= 4,
            f"This waveform has been rounded to {self.chirps.dtype}, which ruins its chirps. Build "
            "it again, and convert only the detector.",
        )
        index = torch.arange(self.size, dtype=torch.float64, device=self.chirps.device)
        return phasor(self.chirps[:, None] * index.square(), dtype)
