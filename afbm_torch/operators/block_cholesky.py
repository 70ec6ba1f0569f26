"""Solving with a block-sparse Hermitian matrix, and the diagonal of its inverse."""

import torch
from torch import Tensor

from afbm_torch.operators.base import BlockMatrix
from afbm_torch.tensors import power


def multiply(matrix: BlockMatrix, x: Tensor) -> Tensor:
    """matrix·x for x [B, m]. Any further axes of x count as part of m."""
    parts = x.flatten(1)[..., None].split(matrix[0, 0].shape[-1], 1)
    sums = [matrix[i, i] @ part for i, part in enumerate(parts)]
    for (i, j), block in matrix.items():
        if i != j:
            sums[i] = sums[i].baddbmm(block, parts[j])
            sums[j] = sums[j] + (parts[i].mH @ block).mH
    return torch.cat(sums, 1).reshape(x.shape)


def solve(matrix: BlockMatrix, diagonal: Tensor, right_side: Tensor) -> tuple[Tensor, Tensor]:
    """With C = (matrix + diag(diagonal))⁻¹, return C·right_side and diag C, in its shape.

    The Cholesky factor fills only the band and the corner that the cyclic channel adds, and
    Takahashi's recursion finds C on just those blocks. A frame whose sum rounding has made
    indefinite gets NaN: raising an error here would wait for a GPU.
    """
    width, shape = matrix[0, 0].shape[-1], right_side.shape
    diagonal, right_side = diagonal.flatten(1), right_side.flatten(1)
    count = right_side.shape[1] // width
    identity = torch.eye(width, dtype=right_side.dtype, device=right_side.device)
    rest, x = dict(matrix), list(right_side[..., None].split(width, 1))
    steps = []
    for j, shift in enumerate(diagonal.split(width, 1)):
        factor, failed = torch.linalg.cholesky_ex(rest[j, j] + torch.diag_embed(shift))
        whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
        whitened = (whitener @ x[j]).masked_fill(failed[:, None, None] > 0, torch.nan)
        adjoint = _adjoint(whitener)
        x[j] = adjoint @ whitened
        if count == 1:
            return x[0].reshape(shape), power(whitener).sum(1).reshape(shape)
        column = {i: rest[i, j] @ adjoint for i in range(j + 1, count) if (i, j) in rest}
        for k, upper in column.items():
            x[k] = x[k].baddbmm(upper, whitened, alpha=-1)
            upper = _adjoint(upper)
            for i in (i for i in column if i >= k):
                known = rest.get((i, k), identity.new_zeros(()))
                rest[i, k] = torch.baddbmm(known, column[i], upper, alpha=-1)
        steps.append((adjoint @ whitener, {i: block @ whitener for i, block in column.items()}))
    inverse: BlockMatrix = {}
    for j, (own, gains) in reversed(list(enumerate(steps))):
        for i, gain in gains.items():
            block = identity.new_zeros(())
            for k, other in gains.items():
                block = torch.baddbmm(block, inverse[i, k], other, alpha=-1)
            inverse[i, j], inverse[j, i] = block, _adjoint(block)
            own = own.baddbmm(inverse[j, i], gain, alpha=-1)
            x[j] = x[j] - (x[i].mH @ gain).mH
        inverse[j, j] = own
    variances = [inverse[j, j].diagonal(dim1=1, dim2=2).real for j in range(count)]
    return torch.cat(x, 1).reshape(shape), torch.cat(variances, 1).reshape(shape)


def _adjoint(block: Tensor) -> Tensor:
    return block.conj().resolve_conj().mT
