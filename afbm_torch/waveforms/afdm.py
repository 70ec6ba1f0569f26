"""Affine frequency division multiplexing."""

from typing import Any

from torch import Tensor

from afbm_torch.waveforms.base import Prefix, Waveform
from afbm_torch.waveforms.daft import DAFT


class AFDM(Waveform):
    """s = Wᴴ·x behind one chirp-periodic prefix. The chirps' arguments are those of `AFBM`."""

    default_domain = "affine"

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
