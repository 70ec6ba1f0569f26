"""The matrix from symbols to observations, as an operator."""

from collections.abc import Iterator

import torch
from torch import Tensor

from afbm_torch.channels.propagation import Taps
from afbm_torch.kernels.banded import BandedMatrices
from afbm_torch.kernels.edges import Edges
from afbm_torch.kernels.factors import Factors
from afbm_torch.kernels.normal import NormalOperator
from afbm_torch.kernels.runtime import Workspace
from afbm_torch.kernels.structured import StructuredMatrices
from afbm_torch.link.bands import Bands
from afbm_torch.link.one_tap import equalised
from afbm_torch.operations import is_counting
from afbm_torch.operators.base import BlockMatrix, DenseOperator, EdgeCount, Operator, kept
from afbm_torch.operators.strong import StrongEdges
from afbm_torch.tensors import never_compiled, power
from afbm_torch.waveforms.base import Waveform

DOMAINS = ("filtered", "time", "affine")


def observation_count(waveform: Waveform, domain: str) -> int:
    window = waveform.window()
    sizes = {"filtered": window.count * window.period, "time": waveform.samples}
    return sizes.get(domain, waveform.size)


class EffectiveChannel(Operator):
    """A·x = H·S·x as the detector sees it: Gᴴ·A (filtered), A (time) or Sᴴ·A (affine).

    Pass it to a detector as `H`, or call `dense()` for the [B, n, m] tensor. Vectors may be
    [B, ..., length]. It holds the waveform as that was when the operator was made.
    """

    def __init__(self, waveform: Waveform, taps: Taps, domain: str) -> None:
        self._waveform, self._taps, self._domain = waveform.snapshot(), taps, domain
        self._window = self._waveform.window()
        rows = observation_count(waveform, domain)
        self.shape = torch.Size([len(taps.gains), rows, waveform.size])
        self.dtype, self.device = taps.gains.dtype, taps.gains.device
        self._learning = any(p.requires_grad for p in self._waveform.parameters())
        self.requires_grad = taps.gains.requires_grad or self._learning
        self.blocks = 1 if domain == "affine" else self._window.count

    @property
    def taps(self) -> Taps:
        """The channel alone: its `gains` [B, taps, M] at the `lags` [B, taps]."""
        return self._taps

    def in_domain(self, domain: str) -> "EffectiveChannel":
        same = domain == self._domain
        return self if same else EffectiveChannel(self._waveform, self._taps, domain)

    def minus(self, other: "EffectiveChannel") -> "EffectiveChannel":
        return type(self)(self._waveform, self._taps.minus(other.taps), self._domain)

    def observe(self, received: Tensor) -> Tensor:
        """The receiver's front end: samples r to observations y."""
        if self._domain == "filtered":
            return self._window.fold(received).flatten(-2)
        return self._waveform.adjoint(received) if self._domain == "affine" else received

    def apply(self, x: Tensor) -> Tensor:
        return self.observe(self._taps.apply(self._waveform(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._waveform.adjoint(self._taps.adjoint(self._as_samples(y)))

    def one_tap_estimate(self, y: Tensor, noise: Tensor) -> Tensor:
        """The symbols after an MMSE equaliser of one tap in time and frequency. σ² is [B, 1]."""
        density = self._waveform.size / (self._window.count * self._window.hop)
        ratio = noise * self._waveform.bandwidth / density
        sent = equalised(self._waveform, self._taps, self._as_samples(y), ratio)
        return self._waveform.adjoint(sent)

    def _as_samples(self, y: Tensor) -> Tensor:
        """The adjoint of `observe`."""
        if self._domain == "filtered":
            return self._window.overlap_add(y.unflatten(-1, (self._window.count, -1)))
        return self._waveform(y) if self._domain == "affine" else y

    def normal(self, x: Tensor) -> Tensor:
        return self.fused_normal(x) if self.fused_normal else self.adjoint(self.apply(x))

    @never_compiled
    def dense(self) -> Tensor:
        if self._plain.dense()._version:  # A caller has written to the one that was kept.
            del self._plain
        return self._plain.dense()

    @kept
    def column_energy(self) -> Tensor:
        if self.fused_bands:
            return self.fused_bands.column_energy
        if self._domain != "affine" or self._is_unitary():
            return self._bands().column_energy()
        if self.fits_kernels:
            return DenseOperator(self.dense()).column_energy
        return torch.cat([power(columns).sum(-1) for columns in self._column_blocks()], -1)

    @property
    def received_power(self) -> Tensor:
        """The mean energy with which a symbol arrives, before the front end: [B]."""
        is_same = self._domain == "affine" and self._is_unitary()
        return (self if is_same else self.in_domain("time")).column_energy.mean(1)

    @kept
    def gram(self) -> BlockMatrix:
        return self._structure.gram() if self._structured else DenseOperator(self.dense()).gram

    @never_compiled
    def strong_edges(self, count: int) -> StrongEdges:
        if self._domain == "affine":
            return super().strong_edges(count)
        return self._bands().strong_edges(count)

    def times(self, factor: Tensor) -> "EffectiveChannel":
        return type(self)(self._waveform, self._taps.times(factor[:, None, None]), self._domain)

    @property
    def fused_normal(self) -> NormalOperator | None:
        return self._normal if self._structured and not is_counting() else None

    @property
    def fused_bands(self) -> BandedMatrices | None:
        return self._banded if self._structured and not is_counting() else None

    def edges(self, frame: int, gain: float, workspace: Workspace) -> Edges:
        source = self._plain if self._domain == "affine" else self._structure
        return source.edges(frame, gain, workspace)

    def edge_sources(self) -> list[Tensor]:
        if self._domain == "affine":
            return [self.dense()]
        self._structure  # noqa: B018  Built here, not by each of the kernel's threads.
        return []

    def edge_count(self) -> EdgeCount:
        if self._domain == "affine":
            return super().edge_count()
        return EdgeCount(self._structure.edge_count, self._structure.edge_operations)

    @property
    def _structured(self) -> bool:
        return self.fits_kernels and self._domain != "affine"

    @kept
    @torch.no_grad()
    def _factors(self) -> Factors:
        prefix = self._waveform.prefix()
        return Factors(
            basis=self._waveform.basis(torch.complex64).resolve_conj().numpy(),
            window=self._window.taps.detach().float().numpy(),
            hop=self._window.hop,
            shift=self._window.shift,
            blocks=self._window.count,
            gains=self._taps.gains.detach().contiguous().numpy(),
            source=self._taps.source.numpy(),
            lags=self._taps.lags.numpy(),
            filtered=self._domain == "filtered",
            one_prefix=prefix.period == self._waveform.samples and prefix.length is None,
        )

    @kept
    def _structure(self) -> StructuredMatrices:
        return StructuredMatrices(self._factors)

    @kept
    def _banded(self) -> BandedMatrices:
        return BandedMatrices(self._factors)

    def _bands(self) -> Bands:
        return Bands(self._waveform, self._taps, self._domain == "filtered")

    @kept
    def _normal(self) -> NormalOperator:
        return NormalOperator(self._factors)

    @kept
    def _plain(self) -> DenseOperator:
        return DenseOperator(
            torch.cat([block.mT for block in self._column_blocks()], -1).contiguous()
        )

    def _is_unitary(self) -> bool:
        """Whether Sᴴ keeps every energy, so that `affine` columns have those of `time` ones."""
        waveform = self._waveform
        if self._learning or waveform.size != waveform.samples:
            return False
        generator = torch.Generator().manual_seed(0)
        probe = torch.randn(waveform.size, dtype=self.dtype, generator=generator).to(self.device)
        error = (waveform(waveform.adjoint(probe)) - probe).norm() / probe.norm()
        return bool(error < 30 * torch.finfo(error.dtype).eps)

    def _column_blocks(self) -> Iterator[Tensor]:
        """Each block's columns, as rows: [B, width, n]."""
        frames, _, size = self.shape
        index = torch.arange(size, device=self.device)
        for chosen in index.chunk(self._window.count):
            pulses = self._waveform((chosen[:, None] == index).to(self.dtype))
            # Frame by frame, the temporaries stay in the cache.
            single = map(self._taps.of_frame, range(frames))
            yield torch.cat([self.observe(taps.apply(pulses[None])) for taps in single])
