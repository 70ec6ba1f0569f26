"""The non-zero entries of a link's matrices with several antennas, for the CPU kernels."""

import numpy as np

from afbm_torch.kernels.cpu.edges import PAIR, Edges
from afbm_torch.kernels.cpu.factors import Factors
from afbm_torch.kernels.cpu.runtime import Workspace
from afbm_torch.kernels.cpu.structured import StructuredMatrices
from afbm_torch.kernels.cpu.terms import Terms, expand_nodes


class MimoMatrices(StructuredMatrices):
    """All streams have one basis, so this is a single link with the blocks of all its streams.

    `factors` are those of the pairs, in the order [B, streams, antennas].
    """

    def __init__(self, factors: Factors, streams: int, antennas: int) -> None:
        super().__init__(factors)
        by_pair, pairs = self._terms, streams * antennas
        self._terms = {
            first // pairs: _joined([by_pair[first + i] for i in range(pairs)], antennas, factors)
            for first in range(0, len(by_pair), pairs)
        }
        self.blocks, self._antennas = streams * factors.blocks, antennas

    def node_edges(self, frame: int, gain: float, workspace: Workspace) -> Edges:
        """With a row for each vector node, whose chunks hold their values at every antenna."""
        terms = self._terms[frame]
        is_reached = self._reached(terms)
        _, blocks = is_reached.nonzero()
        row_start = np.append(0, is_reached.sum(1).cumsum()) * self._chunks
        columns = (blocks[:, None] * self._chunks + np.arange(self._chunks)).ravel()
        value = workspace.array("value", len(columns) * self._antennas * PAIR)
        if len(blocks) * self._antennas > len(terms.block):  # A pair has a gain of exactly 0.
            value.fill(0)
        places = is_reached.cumsum().reshape(is_reached.shape) - 1
        expand_nodes(terms, self._basis, np.float32(gain), places, value)
        return Edges(row_start.astype(np.int32), columns.astype(np.int32), value)

    @property
    def node_edge_count(self) -> int:
        return self._width * sum(int(self._reached(terms).sum()) for terms in self._terms.values())

    def _reached(self, terms: Terms) -> np.ndarray:
        """[nodes, blocks]: whether any antenna hears the block there."""
        nodes = (len(terms.row_start) - 1) // self._antennas
        is_reached = np.zeros((nodes, self.blocks), bool)
        is_reached[_rows(terms) % nodes, terms.block] = True
        return is_reached


def _rows(terms: Terms) -> np.ndarray:
    """Each segment's row."""
    return np.repeat(np.arange(len(terms.row_start) - 1), np.diff(terms.row_start))


def _joined(pairs: list[Terms], antennas: int, factors: Factors) -> Terms:
    rows, blocks = [], []
    for index, terms in enumerate(pairs):
        stream, antenna = divmod(index, antennas)
        rows.append(antenna * factors.rows + _rows(terms))
        blocks.append(stream * factors.blocks + terms.block)
    row = np.concatenate(rows)
    order = row.argsort(kind="stable")
    lengths = np.concatenate([np.diff(terms.segment_start) for terms in pairs])
    starts = np.append(0, lengths[order].cumsum())
    moves = (lengths.cumsum() - lengths)[order] - starts[:-1]
    taken = np.arange(starts[-1]) + moves.repeat(lengths[order])
    return Terms(
        row_start=np.searchsorted(row[order], range(antennas * factors.rows + 1)).astype(np.int32),
        block=np.concatenate(blocks)[order],
        segment_start=starts.astype(np.int32),
        basis_row=np.concatenate([terms.basis_row for terms in pairs])[taken],
        coefficient=np.concatenate([terms.coefficient for terms in pairs])[taken],
    )
