"""A user's own samples as a waveform, so that a radar can take any signal."""

import torch
from torch import Tensor

from afbm_torch.waveforms.base import Prefix, Waveform


class Pulse(Waveform):
    """One symbol, which scales the `samples` [M]. Nothing is sent before or after them."""

    bandwidth = 1.0

    def __init__(self, samples: Tensor) -> None:
        super().__init__(1, len(samples))
        self.pairs: Tensor
        self.register_buffer("pairs", torch.view_as_real(samples / samples.norm()))
        self.label = f"a signal of {self.samples:,} samples"

    def forward(self, x: Tensor) -> Tensor:
        return x * torch.view_as_complex(self.pairs).to(x.dtype)

    def prefix(self) -> Prefix:
        return Prefix(self.samples, is_silent=True)
