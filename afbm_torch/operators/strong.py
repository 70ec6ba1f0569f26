"""The strongest entries of each column."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from afbm_torch.copies import copied_by_kernel
from afbm_torch.kernels.band_peaks import TIE_BREAK
from afbm_torch.tensors import power


class StrongEdges(NamedTuple):
    rows: Tensor
    """[B, k, m]: the row of each entry. A column with fewer than k is filled up with zeros."""
    values: Tensor
    """[B, k, m]"""
    row_energy: Tensor
    """[B, n]: of the whole matrix."""


def strongest(rows: Tensor, values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `count` largest `values` [B, any, m] along the second axis, and their `rows`."""
    if torch.compiler.is_exporting() or values.shape[1] < count:
        rows, values = (pad(x, (0, 0, 0, count)) for x in (rows, values))
    chosen = (power(values.detach()) * (1 - TIE_BREAK * rows)).topk(count, 1).indices
    return rows.gather(1, chosen), values.gather(1, chosen)


copied_by_kernel(__name__, digest="b30f198c")
