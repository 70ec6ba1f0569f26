"""The strongest entries of each column."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from afbm_torch.copies import copied_by_kernel
from afbm_torch.tensors import is_fixed, power

# Where two windows cross, a column has equal entries. The earlier row wins, whatever the rounding.
TIE_BREAK = 1e-7


class StrongEdges(NamedTuple):
    """With several antennas a row is a vector node, and `values` is [B, antennas, k, m]."""

    rows: Tensor
    """[B, k, m]: the row of each entry. A column with fewer than k is filled up with zeros."""
    values: Tensor
    """[B, k, m]"""
    row_energy: Tensor
    """[B, n]: of the whole matrix."""


def strongest(rows: Tensor, values: Tensor, count: int, group: int = 1) -> tuple[Tensor, Tensor]:
    """The `count` largest `values` along the second axis, and their `rows` [B, any, m].

    `values` is [B·group, any, m], and the matrices of a group choose by their summed powers.
    """
    if not is_fixed(values.shape[1]) or values.shape[1] < count:
        rows, values = (pad(x, (0, 0, 0, count)) for x in (rows, values))
    chosen = (by_group(power(values.detach()), group) * (1 - TIE_BREAK * rows)).topk(count, 1)
    return rows.gather(1, chosen.indices), values.gather(1, for_each(chosen.indices, group))


def by_group(values: Tensor, group: int) -> Tensor:
    """The sums [B, ...] of [B·group, ...]."""
    return values if group == 1 else values.reshape(-1, group, *values.shape[1:]).sum(1)


def for_each(values: Tensor, group: int) -> Tensor:
    """[B, ...] repeated to [B·group, ...]."""
    return values if group == 1 else torch.stack([values] * group, 1).flatten(0, 1)


copied_by_kernel(__name__, digest="2f1a3e97")
