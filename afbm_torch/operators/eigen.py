"""`torch.linalg.eigh`, with a gradient that stays finite where eigenvalues coincide.

After Liao, Liu, Wang and Xiang, Phys. Rev. X 9, 2019.
"""

from typing import Any

import torch
from torch import Tensor


def hermitian_eigen(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues [B, n] of `matrices` [B, n, n], and their vectors as columns."""
    values, vectors = _HermitianEigen.apply(matrices)
    return values, vectors


class _HermitianEigen(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrices: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(matrices)
        ctx.save_for_backward(values, vectors)
        return values, vectors

    @staticmethod
    def backward(ctx: Any, to_values: Tensor, to_vectors: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        gaps = values[:, None] - values[:, :, None]
        width = 100 * torch.finfo(gaps.dtype).eps * values[:, -1, None, None] + 1e-15
        inner = vectors.mH @ to_vectors * (gaps / (gaps.square() + width.square()))
        gradient: Tensor = vectors @ (inner + to_values.diag_embed()) @ vectors.mH
        return (gradient + gradient.mH) / 2
