"""The non-zero blocks of HᴴH = (I ⊗ basis)ᴴ·(Cᴴ·H), for one frame. See `terms`."""

import numpy as np

from afbm_torch.kernels.cpu.edges import Edges, load_pair, store_pair
from afbm_torch.kernels.cpu.runtime import inlined, kernel
from afbm_torch.kernels.cpu.simd import LANES, Vector, broadcast
from afbm_torch.kernels.cpu.terms import Terms


@kernel
def mark_overlaps(terms: Terms, overlaps: np.ndarray) -> None:
    """Set overlaps[i, j], i ≥ j, where the blocks i and j share a row."""
    for row in range(terms.row_start.size - 1):
        for segment in range(terms.row_start[row], terms.row_start[row + 1]):
            for other in range(terms.row_start[row], segment + 1):
                overlaps[terms.block[segment], terms.block[other]] = True


@inlined
def _add_conjugate_product(sums: Vector, real: float, imag: float, value: Vector) -> Vector:
    return sums[0] + value[0] * real + value[1] * imag, sums[1] + value[1] * real - value[0] * imag


@kernel
def scatter_rows(terms: Terms, edges: Edges, pair_index: np.ndarray, partial: np.ndarray) -> None:
    """Add the lower blocks of Cᴴ·H to `partial` [pairs, basis rows, chunks, 2, LANES]."""
    basis_rows, chunks = partial.shape[1], partial.shape[2]
    for row in range(terms.row_start.size - 1):
        for segment in range(terms.row_start[row], terms.row_start[row + 1]):
            for other in range(terms.row_start[row], segment + 1):
                pair = pair_index[terms.block[segment], terms.block[other]]
                for term in range(terms.segment_start[segment], terms.segment_start[segment + 1]):
                    c = terms.coefficient[term]
                    start = (pair * basis_rows + terms.basis_row[term]) * chunks
                    for chunk in range(chunks):
                        value = load_pair(edges.value, other * chunks + chunk)
                        sums = load_pair(partial, start + chunk)
                        real, imag = _add_conjugate_product(sums, c.real, c.imag, value)
                        store_pair(partial, start + chunk, real, imag)


@kernel
def project(basis: np.ndarray, partial: np.ndarray, gram: np.ndarray) -> None:
    """gram[pair] = basisᴴ·partial[pair], as [pairs, chunks · LANES, chunks, 2, LANES]."""
    pairs, basis_rows, chunks = partial.shape[0], partial.shape[1], partial.shape[2]
    zero = broadcast(0.0)
    for pair in range(pairs):
        for chunk in range(chunks):
            # Two rows at once keep the multipliers busy.
            for row in range(0, chunks * LANES, 2):
                group, lane = row // LANES, row % LANES
                first = second = (zero, zero)
                for i in range(basis_rows):
                    value = load_pair(partial, (pair * basis_rows + i) * chunks + chunk)
                    b = basis[i, group]
                    first = _add_conjugate_product(first, b[0, lane], b[1, lane], value)
                    second = _add_conjugate_product(second, b[0, lane + 1], b[1, lane + 1], value)
                at = (pair * chunks * LANES + row) * chunks + chunk
                store_pair(gram, at, first[0], first[1])
                store_pair(gram, at + chunks, second[0], second[1])
