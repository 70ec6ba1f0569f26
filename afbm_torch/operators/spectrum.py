"""The eigenvalues and eigenvectors of HᴴH, which serve every noise level and every damping."""

from typing import NamedTuple

import torch
from torch import Tensor

from afbm_torch.operations import is_counting
from afbm_torch.threads import share_out


class Spectrum(NamedTuple):
    """HᴴH = V·diag(λ)·Vᴴ"""

    values: Tensor
    """λ, [B, m]."""
    vectors: Tensor
    """V, [B, m, m]."""

    @classmethod
    def of(cls, blocks: dict[tuple[int, int], Tensor]) -> "Spectrum":
        """From the blocks on and below the diagonal. It has no gradient."""
        (frames, width, _), count = blocks[0, 0].shape, 1 + max(i for i, _ in blocks)
        by_block = blocks[0, 0].new_zeros(frames, count, width, count, width)
        for (i, j), block in blocks.items():
            by_block[:, i, :, j] = block
        lower = by_block.detach().reshape(frames, count * width, -1)
        if lower.device.type != "cpu" or is_counting():
            values, vectors = torch.linalg.eigh(lower)
            return cls(values.clamp(min=0), vectors)
        # Torch would put all threads on one matrix at a time, which gains little.
        found: dict[int, tuple[Tensor, Tensor]] = {}
        share_out(frames, lambda own: found.update({i: torch.linalg.eigh(lower[i]) for i in own}))
        values, vectors = map(torch.stack, zip(*(found[i] for i in range(frames)), strict=True))
        return cls(values.clamp(min=0), vectors)
