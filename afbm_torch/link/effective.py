"""The matrix from symbols to observations, as an operator."""

from functools import cached_property

import torch
from torch import Tensor

from afbm_torch.channels.propagation import Taps
from afbm_torch.kernels.edges import Edges
from afbm_torch.kernels.runtime import Workspace
from afbm_torch.link.normal import NormalOperator
from afbm_torch.link.operator import BlockMatrix, DenseOperator, Operator
from afbm_torch.link.structured import StructuredMatrices
from afbm_torch.waveforms.base import Waveform

DOMAINS = ("filtered", "time", "affine")


def observation_count(waveform: Waveform, domain: str) -> int:
    window = waveform.window()
    sizes = {"filtered": window.count * window.period, "time": waveform.samples}
    return sizes.get(domain, waveform.size)


class EffectiveChannel(Operator):
    """A·x = H·S·x as the detector sees it: Gᴴ·A (filtered), A (time) or Sᴴ·A (affine).

    Pass it to a detector as `H`, or call `dense()` for the [B, n, m] tensor.
    """

    def __init__(self, waveform: Waveform, taps: Taps, domain: str) -> None:
        self._waveform, self._taps, self._domain = waveform, taps, domain
        self._window = waveform.window()
        rows = observation_count(waveform, domain)
        self.shape = torch.Size([len(taps.gains), rows, waveform.size])
        self.dtype, self.device = taps.gains.dtype, taps.gains.device
        learning = any(parameter.requires_grad for parameter in waveform.parameters())
        self.requires_grad = taps.gains.requires_grad or (learning and torch.is_grad_enabled())
        self.blocks = 1 if domain == "affine" else self._window.count
        self._structured = self.fits_kernels and domain != "affine"

    def observe(self, received: Tensor) -> Tensor:
        """The receiver's front end: samples r to observations y."""
        if self._domain == "filtered":
            return self._window.fold(received).flatten(-2)
        return self._waveform.adjoint(received) if self._domain == "affine" else received

    def apply(self, x: Tensor) -> Tensor:
        return self.observe(self._taps.apply(self._waveform(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        if self._domain == "filtered":
            y = self._window.overlap_add(y.unflatten(-1, (self._window.count, -1)))
        elif self._domain == "affine":
            y = self._waveform(y)
        return self._waveform.adjoint(self._taps.adjoint(y))

    def dense(self) -> Tensor:
        return self._plain.dense()

    def edges(self, frame: int, gain: float, workspace: Workspace) -> Edges:
        return (self._structure or self._plain).edges(frame, gain, workspace)

    @cached_property
    def column_energy(self) -> Tensor:
        if self._structure:
            return self._structure.column_energy()
        if self._domain == "affine":
            return self._plain.column_energy
        parts = (torch.view_as_real(self._columns(k)) for k in range(self._window.count))
        return torch.cat([part.square().sum((-2, -1)) for part in parts], -1)

    @cached_property
    def gram(self) -> BlockMatrix:
        return self._structure.gram() if self._structure else self._plain.gram

    @cached_property
    def _structure(self) -> StructuredMatrices | None:
        filtered = self._domain == "filtered"
        return (
            StructuredMatrices(self._waveform, self._taps, filtered) if self._structured else None
        )

    @cached_property
    def fused_normal(self) -> NormalOperator | None:
        filtered = self._domain == "filtered"
        return NormalOperator(self._waveform, self._taps, filtered) if self._structured else None

    @cached_property
    def _plain(self) -> DenseOperator:
        with torch.set_grad_enabled(self.requires_grad):
            columns = [self._columns(block).mT for block in range(self._window.count)]
            return DenseOperator(torch.cat(columns, -1).contiguous())

    def _columns(self, block: int) -> Tensor:
        """One block's columns, as rows: [B, width, n]."""
        frames, _, size = self.shape
        width = size // self._window.count
        index = torch.arange(size, device=self.device)
        pulses = self._waveform((index[block * width :][:width, None] == index).to(self.dtype))
        # Frame by frame, the temporaries stay in the cache.
        single = (
            Taps(self._taps.gains[i, None], self._taps.source[i, None]) for i in range(frames)
        )
        return torch.cat([self.observe(taps.apply(pulses[None])) for taps in single])
