"""The matrix of an estimated channel, in the few operations that an exported graph can afford."""

from collections.abc import Iterator

import torch
from torch import Tensor

from afbm_torch.channels.propagation import Taps
from afbm_torch.link.effective import EffectiveChannel
from afbm_torch.operators.base import cached
from afbm_torch.waveforms.base import Waveform


class TracedChannel(EffectiveChannel):
    """An `EffectiveChannel` in the `time` domain, whose taps have one row of lags for all frames.

    It takes the waveform by its `window` and `basis`. The check of the export confirms that.
    """

    runs_by_parts = False

    def __init__(self, waveform: Waveform, taps: Taps, domain: str) -> None:
        super().__init__(waveform, taps, domain)
        window, device = waveform.window(), taps.source.device
        basis = waveform.basis(self.dtype)
        self._pulses = window.taps.to(basis)[:, None] * basis[window.rows()]
        starts = window.hop * torch.arange(window.count, device=device)
        self._samples = starts[:, None] + torch.arange(len(window.taps), device=device)

    def apply(self, x: Tensor) -> Tensor:
        blocks = x.unflatten(-1, (len(self._samples), -1)) @ self._pulses.T
        sent = self._summed(blocks, self._samples)
        return (self._gains_like(x) * sent[..., self._taps.source[0]]).sum(-2)

    def adjoint(self, y: Tensor) -> Tensor:
        sent = self._summed(self._gains_like(y).conj() * y[..., None, :], self._taps.source[0])
        return (sent[..., self._samples] @ self._pulses.conj()).flatten(-2)

    def _summed(self, values: Tensor, samples: Tensor) -> Tensor:
        """[..., a, b] to [..., M], with each value added to its sample in `samples` [a, b]."""
        zeros = values.new_zeros(*values.shape[:-2], self.shape[1])
        return zeros.index_add(-1, samples.flatten(), values.flatten(-2))

    def _gains_like(self, vectors: Tensor) -> Tensor:
        return self._taps.gains[:, *[None] * (vectors.dim() - 2)]

    def _column_blocks(self) -> Iterator[Tensor]:
        units = torch.eye(self.shape[2], dtype=self.dtype, device=self.device)
        yield self.apply(units.expand(self.shape[0], -1, -1))

    @cached
    def _has_structure(self) -> bool:
        return True
