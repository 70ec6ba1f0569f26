"""Σ_i x[i]·y[i]·exp(−j2πf·t_i) for many x and f, in memory that grows as the samples do.

Within a short block of samples every tone is a polynomial in t, so its values at a few nodes stand
for it. The samples are summed onto those nodes, and only the nodes meet the tones.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from afbm_torch.sensing.echoes import turned

# Chebyshev's nodes over one cycle of the fastest tone leave an error near 1e-6.
_NODES, _CYCLES_PER_BLOCK = 12, 1.0
_TONES_AT_ONCE = 2**20


class DopplerFilter:
    def __init__(self, times: Tensor, dopplers: Tensor) -> None:
        """`times` [M] ascend and are in frames. `dopplers` [F] are in cycles per frame."""
        cycles = float(dopplers.abs().max() * (times[-1] - times[0]))
        self._length = max(int(len(times) / math.ceil(cycles / _CYCLES_PER_BLOCK)), 1)
        blocks = torch.cat([times, times[-1].expand(-len(times) % self._length)])
        blocks = blocks.reshape(-1, self._length)
        middle = (blocks[:, -1:] + blocks[:, :1]) / 2
        half = (blocks[:, -1:] - middle).clamp(min=1e-12)
        orders = torch.arange(_NODES).to(times)
        angles = (orders + 0.5) * math.pi / _NODES
        at_samples = (((blocks - middle) / half).clamp(-1, 1).acos()[..., None] * orders).cos()
        at_nodes = (angles[:, None] * orders).cos()
        self._shares = (at_samples @ torch.linalg.inv(at_nodes)).to(dopplers)
        self._nodes, self._dopplers = (middle + half * angles.cos()).flatten(), dopplers

    def blocks(self, x: Tensor) -> Tensor:
        """[B, K, M] to [B, blocks, K, length]."""
        whole = pad(x, (0, -x.shape[2] % self._length))
        return whole.unflatten(2, (-1, self._length)).transpose(1, 2)

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        """For x in `blocks` and y [B, M]: [B, K, F]."""
        on_nodes = (x @ (self.blocks(y[:, None]).mT * self._shares)).transpose(1, 2).flatten(2)
        parts = self._dopplers.split(max(_TONES_AT_ONCE // len(self._nodes), 1))
        return torch.cat([on_nodes @ turned(self._nodes[:, None] * f).to(x) for f in parts], 2)
