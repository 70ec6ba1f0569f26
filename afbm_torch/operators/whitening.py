"""Whitening with many small covariance matrices."""

import torch
from torch import Tensor

from afbm_torch.copies import copied_by_kernel


def whitener(covariance: Tensor, least: Tensor) -> Tensor:
    """W with Wᴴ·W = V⁻¹, the inverse of V's Cholesky factor. Both are [B, R, R, n].

    V has no eigenvalue below `least` [B, 1, 1], but for rounding. The elimination is spelled out,
    as torch's solvers are slow on many small matrices, and ONNX has none.
    """
    rest, size, rows = covariance, covariance.shape[1], []
    identity = torch.eye(size, dtype=least.dtype, device=least.device)
    mix = torch.zeros_like(rest) + identity[None, :, :, None]
    for row in range(size):
        scale = rest[:, :1, 0].real.maximum(least).rsqrt()
        rows.append(mix[:, 0] * scale)
        if row < size - 1:
            column = (rest[:, 1:, 0] * scale)[:, :, None]
            rest = rest[:, 1:, 1:] - column * column.transpose(1, 2).conj()
            mix = mix[:, 1:] - column * rows[-1][:, None]
    return torch.stack(rows, 1)


copied_by_kernel(__name__, digest="cc53e112")
