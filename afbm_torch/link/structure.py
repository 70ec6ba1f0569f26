"""A link's matrices by their factors, from which all fast paths are built.

    H = front end · taps · G · (I ⊗ basis)

A changed waveform, channel or front end may no longer be this product. So each operator compares
it with its own `apply` and `adjoint` before it takes a fast path.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from afbm_torch.channels.propagation import Taps
from afbm_torch.kernels.banded import BandedMatrices
from afbm_torch.kernels.factors import Factors
from afbm_torch.kernels.normal import NormalOperator
from afbm_torch.kernels.structured import StructuredMatrices
from afbm_torch.kernels.time_domain import TimeMatrices
from afbm_torch.operators.base import cached
from afbm_torch.waveforms.base import Waveform

_TOLERANCE = 1e-4


class LinkKernels:
    """A batch of `time` or `filtered` matrices on the CPU kernels, each built on first use."""

    requires_grad = False

    def __init__(self, waveform: Waveform, taps: Taps, filtered: bool) -> None:
        window, prefix, self._gains = waveform.window(), waveform.prefix(), taps.gains
        self.factors = Factors(
            basis=waveform.basis(torch.complex64).detach().resolve_conj().numpy(),
            window=window.taps.detach().float().numpy(),
            hop=window.hop,
            shift=window.shift,
            blocks=window.count,
            gains=taps.gains.detach().contiguous().numpy(),
            source=taps.source.numpy(),
            lags=taps.lags.numpy(),
            filtered=filtered,
            one_prefix=prefix.period == waveform.samples and prefix.length is None,
        )

    @cached
    def normal(self) -> NormalOperator:
        """HᴴH·x."""
        return NormalOperator(self.factors)

    @cached
    def bands(self) -> BandedMatrices:
        """The columns' energies and strongest entries."""
        return BandedMatrices(self.factors)

    @cached
    def entries(self) -> StructuredMatrices:
        """All non-zero entries, and the blocks of HᴴH."""
        return StructuredMatrices(self.factors)

    @cached
    def differentiable(self) -> TimeMatrices:
        """The `time` matrices, with a gradient to the taps."""
        return TimeMatrices(self.factors, self._gains, self.normal)


@torch.no_grad()
def is_product_of_factors(
    apply: Callable[[Tensor], Tensor],
    adjoint: Callable[[Tensor], Tensor],
    waveform: Waveform,
    taps: Taps,
    filtered: bool,
) -> bool:
    """Whether the two maps of one frame are the product above and its adjoint.

    Two linear maps that agree on a random vector are the same (Freivalds, IFIP Congress 1977).
    """
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(waveform.size, dtype=torch.complex64, generator=generator).to(taps.gains)
    y = _product(waveform, taps, filtered, x)
    peak = y.abs().amax() + torch.finfo(x.dtype).tiny
    image = apply(x[None])[0]
    if image.shape != y.shape or (image - y).abs().amax() > _TOLERANCE * peak:
        return False
    # ⟨Hᴴ·z, x⟩ = ⟨z, H·x⟩, for a z on the scale of 1.
    z = y / peak
    expected = (z.conj() * y).sum()
    return not ((adjoint(z[None])[0].conj() * x).sum() - expected).abs() > _TOLERANCE * (
        expected.abs() + peak
    )


def _product(waveform: Waveform, taps: Taps, filtered: bool, x: Tensor) -> Tensor:
    """By indices alone, so that it shares no code with what it is compared with."""
    window = waveform.window()
    tap, block = (torch.arange(n, device=x.device) for n in (len(window.taps), window.count))
    sample, row = window.hop * block[:, None] + tap, (tap - window.shift) % window.period
    u, pulse = x.reshape(window.count, -1) @ waveform.basis(x.dtype).T, window.taps.to(x.dtype)
    s = x.new_zeros(waveform.samples).index_add(0, sample.flatten(), (pulse * u[:, row]).flatten())
    r = (taps.gains[0] * s[taps.source[0]]).sum(0)
    return torch.zeros_like(u).index_add(1, row, pulse * r[sample]).flatten() if filtered else r
