"""A link's matrix as H = C·(I ⊗ basis), with C sparse.

Where a row of H meets a block of columns it is a sum of a few rows of the waveform's basis, about
one for each path. Such a run of columns is a *segment*, and each summand is a *term*. The basis is
passed in the layout of `Edges.value`, as [basis rows, chunks, 2, LANES].
"""

from typing import NamedTuple

import numpy as np

from afbm_torch.kernels.cpu.edges import Edges, load_pair, store_pair
from afbm_torch.kernels.cpu.runtime import inlined, kernel
from afbm_torch.kernels.cpu.simd import Vector, broadcast


class Terms(NamedTuple):
    row_start: np.ndarray
    """Row n owns the segments from row_start[n] up to row_start[n + 1], in block order."""
    block: np.ndarray
    segment_start: np.ndarray
    """Segment i owns the terms from segment_start[i] up to segment_start[i + 1]."""
    basis_row: np.ndarray
    coefficient: np.ndarray


class Geometry(NamedTuple):
    """The transmitter's window, and the samples that each observation sums."""

    window: np.ndarray
    basis_row: np.ndarray
    """The basis row under each sample of the window."""
    hop: int
    blocks: int
    receive_sample: np.ndarray
    """[rows, summands]"""
    receive_weight: np.ndarray


@kernel
def collect_terms(
    geometry: Geometry,
    taps: np.ndarray,
    source: np.ndarray,
    sums: np.ndarray,
    slots: np.ndarray,
    terms: Terms,
) -> None:
    """Fill `terms` for the channel r[i] = Σ_p taps[p, i]·s[source[p, i]].

    `sums` [blocks, slots] and `slots` [blocks, 1 + slots] are scratch; the latter starts at zero
    and holds a block's count of terms, then their basis rows.
    """
    length, hop = geometry.window.size, geometry.hop
    rows, summands = geometry.receive_sample.shape
    segment = term = 0
    for row in range(rows):
        terms.row_start[row] = segment
        lowest, highest = geometry.blocks, -1
        for path in range(taps.shape[0]):
            for summand in range(summands):
                sample = geometry.receive_sample[row, summand]
                gain = taps[path, sample] * geometry.receive_weight[row, summand]
                if gain == 0:
                    continue
                sent = source[path, sample]
                block = min(sent // hop, geometry.blocks - 1)
                highest = max(highest, block)
                position = sent - block * hop
                while block >= 0 and position < length:
                    basis_row, slot = geometry.basis_row[position], slots[block, 0]
                    while slot > 0 and slots[block, slot] != basis_row:
                        slot -= 1
                    if slot == 0:
                        slot = slots[block, 0] = slots[block, 0] + 1
                        slots[block, slot], sums[block, slot - 1] = basis_row, 0
                    weight = geometry.window[position]
                    sums[block, slot - 1] += complex(gain.real * weight, gain.imag * weight)
                    block, position = block - 1, position + hop
                lowest = min(lowest, block + 1)
        for block in range(lowest, highest + 1):
            if slots[block, 0] > 0:
                terms.block[segment], terms.segment_start[segment] = block, term
                segment += 1
                for slot in range(slots[block, 0]):
                    terms.basis_row[term] = slots[block, slot + 1]
                    terms.coefficient[term] = sums[block, slot]
                    term += 1
                slots[block, 0] = 0
    terms.row_start[rows], terms.segment_start[segment] = segment, term


@inlined
def _entries(terms: Terms, segment: int, basis: np.ndarray, chunk: int) -> tuple[Vector, Vector]:
    real = imag = broadcast(0.0)
    for term in range(terms.segment_start[segment], terms.segment_start[segment + 1]):
        c = terms.coefficient[term]
        basis_real, basis_imag = load_pair(basis, terms.basis_row[term] * basis.shape[1] + chunk)
        real = real + basis_real * c.real - basis_imag * c.imag
        imag = imag + basis_imag * c.real + basis_real * c.imag
    return real, imag


@kernel
def expand_terms(terms: Terms, basis: np.ndarray, gain: float, edges: Edges) -> None:
    """Fill `edges` with `gain` times the matrix."""
    chunks = basis.shape[1]
    for row in range(terms.row_start.size):
        edges.row_start[row] = terms.row_start[row] * chunks
    for segment in range(terms.block.size):
        for chunk in range(chunks):
            real, imag = _entries(terms, segment, basis, chunk)
            store_pair(edges.value, segment * chunks + chunk, real * gain, imag * gain)
            edges.column[segment * chunks + chunk] = terms.block[segment] * chunks + chunk


@kernel
def expand_nodes(
    terms: Terms, basis: np.ndarray, gain: float, places: np.ndarray, value: np.ndarray
) -> None:
    """The same with the antennas' rows side by side. `places` [nodes, blocks] counts segments."""
    chunks, nodes = basis.shape[1], places.shape[0]
    antennas = (terms.row_start.size - 1) // nodes
    for node in range(nodes):
        for antenna in range(antennas):
            row = antenna * nodes + node
            for segment in range(terms.row_start[row], terms.row_start[row + 1]):
                first = places[node, terms.block[segment]] * chunks
                for chunk in range(chunks):
                    real, imag = _entries(terms, segment, basis, chunk)
                    at = (first + chunk) * antennas + antenna
                    store_pair(value, at, real * gain, imag * gain)
