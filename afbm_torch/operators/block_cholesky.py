"""Solving with a block-sparse Hermitian matrix, and the diagonal of its inverse."""

from typing import NamedTuple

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


class Solved(NamedTuple):
    """With C = (matrix + diag λ)⁻¹. Each field has the shape of the right side."""

    solution: Tensor
    """C·right side."""
    variance: Tensor
    """diag C."""
    gain: Tensor
    """diag(C·matrix). It equals 1 − λ·diag C, but keeps its digits where λ is large."""


def solve(matrix: BlockMatrix, diagonal: Tensor, right_side: Tensor) -> Solved:
    """Solve with matrix + diag λ, where λ is `diagonal`.

    The Cholesky factor fills only the band and the corner that the cyclic channel adds, and
    Takahashi's recursion finds C on just those blocks. A frame whose sum rounding has made
    indefinite gets NaN: raising an error here would wait for a GPU.
    """
    width, shape = matrix[0, 0].shape[-1], right_side.shape
    order = [i for i, j in matrix if i == j]
    place, count = {block: position for position, block in enumerate(order)}, len(order)
    shifts = [diagonal.flatten(1)[:, i * width : (i + 1) * width] for i in order]
    x = [right_side.flatten(1)[:, i * width : (i + 1) * width, None] for i in order]
    rest = _renumbered(matrix, place)
    identity = torch.eye(width, dtype=right_side.dtype, device=right_side.device)
    steps, variances, shares = [], [], []
    for j, shift in enumerate(shifts):
        factor, failed = torch.linalg.cholesky_ex(rest[j, j] + torch.diag_embed(shift))
        whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
        whitened = (whitener @ x[j]).masked_fill(failed[:, None, None] > 0, torch.nan)
        adjoint = _adjoint(whitener)
        x[j] = adjoint @ whitened
        # A pivot is λ + unshifted, so λ cancels here in the formula and not in the numbers.
        unshifted = _diagonal(rest[j, j]) - power(factor.tril(-1)).sum(2)
        over_pivot, below = _diagonal(whitener).square(), power(whitener.tril(-1)).sum(1)
        variances.append(over_pivot + below)
        shares.append(unshifted * over_pivot - shift * below)
        if count == 1:
            break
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
        added = torch.zeros_like(own)
        for i, gain in gains.items():
            block = identity.new_zeros(())
            for k, other in gains.items():
                block = torch.baddbmm(block, inverse[i, k], other, alpha=-1)
            inverse[i, j], inverse[j, i] = block, _adjoint(block)
            added = added.baddbmm(inverse[j, i], gain, alpha=-1)
            x[j] = x[j] - (x[i].mH @ gain).mH
        inverse[j, j] = own + added
        variances[j] = variances[j] + _diagonal(added)
        shares[j] = shares[j] - shifts[j] * _diagonal(added)
    fields = ([parts[place[i]] for i in range(count)] for parts in (x, variances, shares))
    return Solved(*(torch.cat(parts, 1).reshape(shape) for parts in fields))


def _renumbered(matrix: BlockMatrix, place: dict[int, int]) -> BlockMatrix:
    lower = {}
    for (i, j), block in matrix.items():
        row, column = place[i], place[j]
        lower[max(row, column), min(row, column)] = block if row >= column else _adjoint(block)
    return lower


def _diagonal(block: Tensor) -> Tensor:
    return block.diagonal(dim1=1, dim2=2).real


def _adjoint(block: Tensor) -> Tensor:
    return block.conj().resolve_conj().mT
