"""The strongest entries of one frame's columns, from its bands. A lane is a column."""

from typing import NamedTuple

import numpy as np

from afbm_torch.kernels.cpu.bands import Bands, Channel, Filters, fill_bands, rotation
from afbm_torch.kernels.cpu.edges import PAIR, TRIPLE, load_pair, store_pair, store_triple
from afbm_torch.kernels.cpu.records import gather_pairs, load_complex
from afbm_torch.kernels.cpu.runtime import inlined, kernel
from afbm_torch.kernels.cpu.simd import (
    LANES,
    Vector,
    broadcast,
    if_greater,
    largest_lane,
    load,
    total,
)

TIE_BREAK = 1e-7  # As in operators/strong.py.


class Search(NamedTuple):
    """Scratch."""

    positions: np.ndarray
    """[chunks, candidates, LANES]: each candidate's r, as int32."""
    float_positions: np.ndarray
    echoes: np.ndarray
    """[moves, chunks, candidates, 2, LANES]: basis[r − move] at the candidates."""
    entries: np.ndarray
    """A value and a row for each window and candidate of one chunk. Entry 0 is the filler."""
    ranking: np.ndarray
    """The power and the number of the best so far, strongest first."""
    bounds: np.ndarray
    """[windows]: a power that no entry in the window exceeds."""


@inlined
def _could_rank(ranking: np.ndarray, count: int, power: Vector) -> bool:
    return total(max(power - load_pair(ranking, count - 1)[0], 0.0)) > 0


@inlined
def _amplitude(bands: Bands, slot: int) -> float:
    """The sum of the largest magnitudes of a window's bands."""
    amplitude = 0.0
    for weights in bands.weights[slot, : bands.used[slot]]:
        peak = broadcast(0.0)
        for chunk in range(weights.size // PAIR):
            real, imag = load_complex(weights, chunk)
            peak = max(peak, real * real + imag * imag)
        amplitude += np.sqrt(largest_lane(peak))
    return amplitude


@inlined
def _rank(ranking: np.ndarray, count: int, power: Vector, number: Vector) -> None:
    """Insert one entry into each lane's sorted list of `count`."""
    if _could_rank(ranking, count, power):
        for place in range(count):
            held, held_number = load_pair(ranking, place)
            kept_number = if_greater(power, held, number, held_number)
            store_pair(ranking, place, max(power, held), kept_number)
            power, number = min(power, held), if_greater(power, held, held_number, number)


@inlined
def _choose_candidates(
    channel: Channel, pulses: np.ndarray, basis: np.ndarray, chunk: int, search: Search
) -> None:
    period, (chunks, candidates, _) = len(basis), search.positions.shape
    search.ranking[:] = -1
    for r in range(period):
        profile = broadcast(0.0)
        for index, move in enumerate(channel.moves):
            t = r - move + period * (r < move)
            profile += load(pulses, (t * chunks + chunk) * LANES) * channel.strengths[index]
        _rank(search.ranking, candidates, profile, broadcast(r))
    for candidate in range(candidates):
        for lane in range(LANES):
            r = max(int(search.ranking[candidate * PAIR + LANES + lane]), 0)
            search.positions[chunk, candidate, lane] = r
            search.float_positions[chunk, candidate, lane] = r
            for index, move in enumerate(channel.moves):
                t = r - move + period * (r < move)
                search.echoes[index, chunk, candidate, 0, lane] = basis[t, chunk, 0, lane]
                search.echoes[index, chunk, candidate, 1, lane] = basis[t, chunk, 1, lane]


@inlined
def _rank_window(
    channel: Channel, bands: Bands, slot: int, turn: int, chunk: int, count: int, search: Search
) -> None:
    candidates, period = search.positions.shape[1], channel.move_index.size
    for candidate in range(candidates):
        real = imag = broadcast(0.0)
        at = chunk * candidates + candidate
        for band in range(bands.used[slot]):
            w = gather_pairs(bands.weights[slot, band], search.positions, at * LANES)
            echo = load_pair(search.echoes[channel.move_index[bands.move[slot, band]]], at)
            real = real + w[0] * echo[0] - w[1] * echo[1]
            imag = imag + w[0] * echo[1] + w[1] * echo[0]
        row = load(search.float_positions, at * LANES) + turn
        row = if_greater(broadcast(period), row, row, row - period) + bands.window[slot] * period
        number = 1 + slot * candidates + candidate
        store_triple(search.entries, number, real, imag, row)
        power = (real * real + imag * imag) * (1.0 - row * TIE_BREAK)
        _rank(search.ranking, count, power, broadcast(number))


@inlined
def _nearest_slot(filters: Filters, block: int, windows: np.ndarray) -> int:
    centre = block * filters.hop + (filters.sent.size - filters.received.size) // 4
    for slot, window in enumerate(windows):
        if window == (centre + filters.receive_hop // 2) // filters.receive_hop:
            return slot
    return 0


@kernel
def find_peaks(
    filters: Filters,
    channel: Channel,
    pulses: np.ndarray,
    basis: np.ndarray,
    largest: float,
    bands: Bands,
    search: Search,
    rows: np.ndarray,
    values: np.ndarray,
) -> None:
    """Fill `rows` [k, columns] and `values` [k, columns, 2]. No |basis| exceeds `largest`."""
    count, width = len(rows), filters.width
    for chunk in range(basis.shape[1]):
        _choose_candidates(channel, pulses, basis, chunk, search)
    search.entries[:TRIPLE] = 0
    rows[:, filters.blocks * width :], values[:, filters.blocks * width :] = 0, 0
    for block in range(filters.blocks):
        reached = fill_bands(filters, channel, block, bands)
        nearest = _nearest_slot(filters, block, bands.window[:reached])
        for slot in range(reached):
            search.bounds[slot] = (largest * _amplitude(bands, slot)) ** 2
        for chunk in range(basis.shape[1]):
            search.ranking[:] = 0
            for step in range(reached):
                # From the nearest window outward, most of the later entries need no insertion.
                slot = (nearest + (step + 1) // 2 * (1 if step % 2 else -1)) % reached
                if _could_rank(search.ranking, count, broadcast(search.bounds[slot])):
                    turn = rotation(filters, block, bands.window[slot])
                    _rank_window(channel, bands, slot, turn, chunk, count, search)
            for place in range(count):
                numbers, first = (
                    search.ranking[place * PAIR + LANES :],
                    block * width + chunk * LANES,
                )
                own_rows, own_values = rows[place, first:], values[place, first:]
                for lane in range(min(LANES, width - chunk * LANES)):
                    at = np.uint32(numbers[lane]) * np.uint32(TRIPLE) + np.uint32(lane)
                    own_values[lane, 0] = search.entries[at]
                    own_values[lane, 1] = search.entries[at + np.uint32(LANES)]
                    own_rows[lane] = search.entries[at + np.uint32(PAIR)]
