"""The matrix from symbols to observations, as an operator."""

import copy
import warnings
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from afbm_torch.channels.propagation import Taps
from afbm_torch.copies import changed_modules
from afbm_torch.kernels.runtime import suits_kernels
from afbm_torch.link.bands import Bands
from afbm_torch.link.front_end import FrontEnd
from afbm_torch.link.one_tap import equalised
from afbm_torch.link.structure import LinkKernels, is_product_of_factors
from afbm_torch.operations import is_counting
from afbm_torch.operators.base import BlockMatrix, DenseOperator, Operator, cached
from afbm_torch.operators.strong import StrongEdges, strongest
from afbm_torch.tensors import never_compiled, power
from afbm_torch.waveforms.base import Waveform

COPIED = ("link.bands", "operators.strong", "tensors")


class EffectiveChannel(Operator):
    """The waveform, the channel's taps and the front end as one matrix for each frame.

    Pass it to a detector as `H`, or call `dense()` for the [B, n, m] tensor. Vectors may be
    [B, ..., length]. It holds the waveform as that was when the operator was made.
    """

    def __init__(self, waveform: Waveform, taps: Taps, domain: str) -> None:
        self._waveform, self._taps = waveform.snapshot(), taps
        self.front_end = FrontEnd(self._waveform, domain)
        self.shape = torch.Size([taps.gains.shape[0], self.front_end.size, waveform.size])
        self.dtype, self.device = taps.gains.dtype, taps.gains.device
        self._learning = any(p.requires_grad for p in self._waveform.parameters())
        self.requires_grad = taps.gains.requires_grad or self._learning

    @property
    def taps(self) -> Taps:
        """The channel alone: its `gains` [B, taps, M] at the `lags` [B, taps]."""
        return self._taps

    @property
    def waveform(self) -> Waveform:
        return self._waveform

    @property
    def runs_by_parts(self) -> bool:
        """Whether both products go through the waveform, the taps and the front end in turn."""
        return bool(torch.compiler.is_exporting() or self._taps.tails or self._has_structure)

    @property
    def has_product_kernels(self) -> bool:
        """Whether they run on the CPU kernels instead."""
        return False

    @property
    def domain(self) -> str:
        return self.front_end.domain

    def in_domain(self, domain: str) -> "EffectiveChannel":
        same = domain == self.domain
        return self if same else EffectiveChannel(self._waveform, self._taps, domain)

    def minus(self, other: "EffectiveChannel") -> "EffectiveChannel":
        return type(self)(self._waveform, self._taps.minus(other.taps), self.domain)

    def times(self, factor: Tensor) -> "EffectiveChannel":
        return type(self)(self._waveform, self._taps.times(factor[:, None, None]), self.domain)

    def of_frames(self, frames: Tensor) -> "EffectiveChannel":
        return type(self)(self._waveform, self._taps.of_frames(frames), self.domain)

    def apply(self, x: Tensor) -> Tensor:
        return self.front_end(self._taps.apply(self._waveform(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        if self.runs_by_parts:
            return self._adjoint_of_parts(y)
        return DenseOperator(self._matrix).adjoint(y)  # The parts' own may not have followed.

    def _adjoint_of_parts(self, y: Tensor) -> Tensor:
        return self._waveform.adjoint(self._taps.adjoint(self.front_end.adjoint(y)))

    def normal(self, x: Tensor) -> Tensor:
        kernels = link_kernels(self)
        return kernels.normal(x) if kernels else self.adjoint(self.apply(x))

    @never_compiled
    def dense(self) -> Tensor:
        return self._matrix.clone()  # The caller may write to it.

    @cached
    def column_energy(self) -> Tensor:
        if kernels := link_kernels(self):
            return kernels.bands.column_energy
        if (self.domain != "affine" or self._is_unitary()) and self._has_structure:
            return self._bands().column_energy()
        if suits_kernels(self):
            return DenseOperator(self._matrix).column_energy
        return torch.cat([power(columns).sum(-1) for columns in self._column_blocks()], -1)

    @property
    def received_power(self) -> Tensor:
        """The mean energy with which a symbol arrives, before the front end: [B]."""
        is_same = self.domain == "affine" and self._is_unitary()
        return (self if is_same else self.in_domain("time")).column_energy.mean(1)

    @cached
    def gram(self) -> BlockMatrix:
        kernels = link_kernels(self, states_its_cost=True)
        return kernels.entries.gram() if kernels else DenseOperator(self._matrix).gram

    @never_compiled
    def strong_edges(self, count: int, antennas: int = 1) -> StrongEdges:
        return self.strong_edges_of_groups(count, 1)

    def strong_edges_of_groups(self, count: int, group: int) -> StrongEdges:
        """Each `group` matrices in a row take the same entries, and have one entry in `rows`."""
        if self.domain != "affine" and self._has_structure:
            return self._bands().strong_edges(count, group)
        matrix = self._matrix
        rows = torch.arange(matrix.shape[1], device=self.device)[:, None].expand_as(matrix[::group])
        return StrongEdges(*strongest(rows, matrix, count, group), power(matrix).sum(2))

    def one_tap_estimate(self, y: Tensor, noise: Tensor) -> Tensor:
        """The symbols after an MMSE equaliser of one tap in time and frequency. σ² is [B, 1]."""
        waveform, window = self._waveform, self._waveform.window()
        ratio = noise * waveform.bandwidth / (waveform.size / (window.count * window.hop))
        return waveform.adjoint(equalised(waveform, self._taps, self.front_end.adjoint(y), ratio))

    @cached
    def _has_structure(self) -> bool:
        """Whether the fast paths describe this operator. It is tried on the first frame."""
        if self._taps.tails:
            return False
        first, filtered = copy.copy(self), self.domain == "filtered"
        first._taps = self._taps.of_frames(slice(1))
        first.front_end = self.front_end if filtered else FrontEnd(self._waveform, "time")
        maps = partial(EffectiveChannel.apply, first), first._adjoint_of_parts
        if is_product_of_factors(*maps, self._waveform, first._taps, filtered):
            return True
        warnings.warn(
            f"The link of {self._waveform.label} is no longer the product of its taps, `window` "
            "and `basis`, so detectors use its dense matrix, which is slow. If you have changed "
            "the waveform's `forward`, change `adjoint`, `window` and `basis` to match.",
            stacklevel=1,
        )
        return False

    @cached
    def _kernels(self) -> LinkKernels | None:
        """Whatever the mode. The caller knows whether it needs a gradient."""
        if self.domain == "affine" or changed_modules(*COPIED) or not self._has_structure:
            return None
        return LinkKernels(self._waveform, self._taps, self.domain == "filtered")

    def _bands(self) -> Bands:
        return Bands(self._waveform, self._taps, self.domain == "filtered")

    @cached
    def _matrix(self) -> Tensor:
        return torch.cat([block.mT for block in self._column_blocks()], -1).contiguous()

    def _is_unitary(self) -> bool:
        """Whether Sᴴ keeps every energy, so that `affine` columns have those of `time` ones."""
        waveform = self._waveform
        if self._learning or waveform.size != waveform.samples:
            return False
        generator = torch.Generator().manual_seed(0)
        probe = torch.randn(waveform.size, dtype=self.dtype, generator=generator).to(self.device)
        error = (waveform(self.front_end(probe)) - probe).norm() / probe.norm()
        return bool(error < 30 * torch.finfo(error.dtype).eps)

    def _column_blocks(self) -> Iterator[Tensor]:
        """Each block's columns, as rows: [B, width, n]."""
        frames, _, size = self.shape
        index = torch.arange(size, device=self.device)
        for chosen in index.chunk(self._waveform.window().count):
            pulses = self._waveform((chosen[:, None] == index).to(self.dtype))
            # Frame by frame, the temporaries stay in the cache.
            single = (self._taps.of_frames(slice(one, one + 1)) for one in range(frames))
            yield torch.cat([self.front_end(taps.apply(pulses[None])) for taps in single])


@never_compiled
def link_kernels(H: Operator, states_its_cost: bool = False) -> LinkKernels | None:
    """The CPU kernels of a link's operator, where they may stand in for its torch code.

    While operations are counted, only a kernel that `states_its_cost` may.
    """
    if not isinstance(H, EffectiveChannel) or not suits_kernels(H):
        return None
    return H._kernels if states_its_cost or not is_counting() else None


def shared_matrix(H: Operator) -> Tensor:
    """`H.dense()` without a copy, for a caller that only reads it."""
    return H._matrix if isinstance(H, EffectiveChannel) else H.dense()
