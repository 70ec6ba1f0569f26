"""A link's matrices as sparse combinations of the waveform's basis, for the CPU kernels."""

import numpy as np
import torch
from torch import Tensor

from afbm_torch.kernels.cpu.edges import PAIR, Edges, chunks_for, empty_edges, planar
from afbm_torch.kernels.cpu.factors import Factors
from afbm_torch.kernels.cpu.gram import mark_overlaps, project, scatter_rows
from afbm_torch.kernels.cpu.runtime import Workspace, for_each_frame
from afbm_torch.kernels.cpu.simd import LANES
from afbm_torch.kernels.cpu.terms import Geometry, Terms, collect_terms, expand_terms
from afbm_torch.operations import charge, is_counting


class StructuredMatrices:
    """The `time` or `filtered` matrices of a batch. No dense one is ever formed."""

    def __init__(self, factors: Factors) -> None:
        self._geometry = _geometry(factors)
        self.blocks, self._width = factors.blocks, factors.basis.shape[1]
        self._chunks = chunks_for(self._width)
        self._basis = planar(torch.from_numpy(factors.basis))
        self._gains, self._source = factors.gains, factors.source
        self._terms: dict[int, Terms] = {}
        for_each_frame(len(self._gains), self._collect)

    def edges(self, frame: int, gain: float, workspace: Workspace) -> Edges:
        terms = self._terms[frame]
        edges = empty_edges(len(terms.row_start) - 1, len(terms.block) * self._chunks, workspace)
        expand_terms(terms, self._basis, np.float32(gain), edges)
        return edges

    @property
    def edge_count(self) -> int:
        return self._width * sum(len(terms.block) for terms in self._terms.values())

    @property
    def edge_operations(self) -> int:
        """A complex multiply-add for each term and column."""
        return 8 * self._width * sum(len(terms.coefficient) for terms in self._terms.values())

    def gram(self) -> dict[tuple[int, int], Tensor]:
        overlaps = np.eye(self.blocks, dtype=bool)
        for terms in self._terms.values():
            mark_overlaps(terms, overlaps)
        pairs = np.argwhere(overlaps).tolist()
        pair_index = overlaps.cumsum().reshape(overlaps.shape) - 1
        padded, rows = self._chunks * LANES, len(self._basis)
        gram = np.empty((len(pairs), len(self._terms), padded, self._chunks, LANES), np.complex64)

        def fill(frame: int, workspace: Workspace) -> None:
            partial = workspace.array("partial", len(pairs) * rows * self._chunks * PAIR)
            partial = partial.reshape(len(pairs), *self._basis.shape)
            partial.fill(0)
            scatter_rows(self._terms[frame], self.edges(frame, 1, workspace), pair_index, partial)
            parts = workspace.array("gram", len(pairs) * padded * self._chunks * PAIR)
            project(self._basis, partial, parts)
            parts = parts.reshape(len(pairs), padded, self._chunks, 2, LANES)
            gram[:, frame].real, gram[:, frame].imag = parts[..., 0, :], parts[..., 1, :]

        for_each_frame(len(self._terms), fill)
        if is_counting():
            projection = len(self._terms) * len(pairs) * rows * self._width
            meetings = sum(map(_meetings, self._terms.values()))
            charge(self.edge_operations + 8 * self._width * (meetings + projection))
        blocks = torch.from_numpy(gram).flatten(-2)[..., : self._width, : self._width]
        return {(i, j): block for (i, j), block in zip(pairs, blocks, strict=True)}

    def _collect(self, frame: int, workspace: Workspace) -> None:
        geometry, gains = self._geometry, self._gains[frame]
        rows, summands = geometry.receive_sample.shape
        slots = summands * len(gains)
        most = rows * slots * min(geometry.blocks, -(-len(geometry.window) // geometry.hop))
        terms = Terms(
            np.empty(rows + 1, np.int32),
            workspace.array("block", most, np.int32),
            workspace.array("segment_start", most + 1, np.int32),
            workspace.array("basis_row", most, np.int32),
            workspace.array("coefficient", most, np.complex64),
        )
        sums = np.empty((geometry.blocks, slots), np.complex64)
        taken = np.zeros((geometry.blocks, slots + 1), np.int64)
        collect_terms(geometry, gains, self._source[frame], sums, taken, terms)
        segments = terms.row_start[-1]
        count = terms.segment_start[segments]
        sizes = (rows + 1, segments, segments + 1, count, count)
        self._terms[frame] = Terms(*(a[:size].copy() for a, size in zip(terms, sizes, strict=True)))


def _meetings(terms: Terms) -> int:
    """In Cᴴ·H, each term meets the segments of its row up to its own."""
    first = np.repeat(terms.row_start[:-1], np.diff(terms.row_start))
    return int((np.arange(len(first)) - first + 1) @ np.diff(terms.segment_start))


def _geometry(factors: Factors) -> Geometry:
    taps, period, samples = factors.window, factors.period, factors.source.shape[2]
    sample, weight = np.arange(samples)[:, None], np.ones((samples, 1), np.float32)
    if factors.filtered:
        first = (np.arange(period) + factors.shift) % period
        position = first[:, None] + np.arange(0, len(taps), period)
        inside = position < len(taps)
        position = position * inside
        weight = np.tile(taps[position] * inside, (factors.blocks, 1))
        starts = np.arange(factors.blocks)[:, None, None] * factors.hop
        sample = (starts + position).reshape(weight.shape)
    basis_rows = (np.arange(len(taps)) - factors.shift) % period
    return Geometry(taps, basis_rows, factors.hop, factors.blocks, sample, weight)
