"""HᴴH·x for one frame: through the transmitter, the channel and the receiver, and back again."""

from typing import NamedTuple

import numpy as np

from afbm_torch.kernels.cpu.runtime import called, inlined, kernel
from afbm_torch.kernels.cpu.simd import (
    LANES,
    Vector,
    broadcast,
    doubled_parts,
    load,
    store,
    times_j,
)


class Transceiver(NamedTuple):
    """Complex numbers are pairs of floats here, so `window` holds each tap twice."""

    synthesis: np.ndarray
    """The basis, transposed and rolled to start under the first tap, as [panels, rows, LANES]."""
    analysis: np.ndarray
    """Its adjoint, in the same layout."""
    window: np.ndarray
    period: int
    hop: int
    blocks: int
    filtered: bool


class FrameLink(NamedTuple):
    """One frame's link, with scratch for one vector."""

    link: Transceiver
    gains: np.ndarray
    runs: np.ndarray
    """[paths, runs, 2], from `find_runs`."""
    u: np.ndarray
    signals: np.ndarray
    result: np.ndarray


@inlined
def _plus(sums: Vector, row: np.ndarray, i: int, right: Vector) -> tuple[Vector, Vector]:
    return sums[0] + right * row[2 * i], sums[1] + right * row[2 * i + 1]


@called
def _multiply(left: np.ndarray, panels: np.ndarray, product: np.ndarray) -> None:
    """A complex matrix product, four rows at a time to keep the multipliers busy."""
    depth, last = panels.shape[1], left.shape[0] - 1
    for panel in range(panels.shape[0]):
        for first in range(0, last + 1, 4):
            rows = (first, min(first + 1, last), min(first + 2, last), min(first + 3, last))
            a = b = c = d = (broadcast(0.0), broadcast(0.0))
            for i in range(depth):
                right = load(panels, (panel * depth + i) * LANES)
                a, b = _plus(a, left[rows[0]], i, right), _plus(b, left[rows[1]], i, right)
                c, d = _plus(c, left[rows[2]], i, right), _plus(d, left[rows[3]], i, right)
            store(product[rows[0]], panel * LANES, a[0] + times_j(a[1]))
            store(product[rows[1]], panel * LANES, b[0] + times_j(b[1]))
            store(product[rows[2]], panel * LANES, c[0] + times_j(c[1]))
            store(product[rows[3]], panel * LANES, d[0] + times_j(d[1]))


@called
def _overlap_add(u: np.ndarray, link: Transceiver, signal: np.ndarray) -> None:
    signal[:] = 0
    for block in range(link.blocks):
        for start in range(0, link.window.size, link.period):
            taps, source = link.window[start : start + link.period], u[block]
            target = signal[block * link.hop + start :]
            for i in range(taps.size):
                target[i] += taps[i] * source[i]


@called
def _fold(signal: np.ndarray, link: Transceiver, u: np.ndarray) -> None:
    for block in range(link.blocks):
        target = u[block]
        target[:] = 0
        for start in range(0, link.window.size, link.period):
            taps = link.window[start : start + link.period]
            source = signal[block * link.hop + start :]
            for i in range(taps.size):
                target[i] += taps[i] * source[i]


@kernel
def find_runs(source: np.ndarray, runs: np.ndarray) -> int:
    """Cut each row of `source` into runs of samples that it delays alike, and count the most.

    `runs` [rows, room, 2] gets the end and the delay of those for which it has room.
    """
    most, samples = 0, source.shape[1]
    for row in range(len(source)):
        count = 0
        for end in range(1, samples + 1):
            if end == samples or source[row, end] != source[row, end - 1] + 1:
                if count < runs.shape[1]:
                    runs[row, count, 0], runs[row, count, 1] = end, end - 1 - source[row, end - 1]
                count += 1
        most = max(most, count)
    return most


@inlined
def add_products(
    first: np.ndarray,
    i: int,
    second: np.ndarray,
    j: int,
    sums: np.ndarray,
    k: int,
    size: int,
    sign: float,
) -> None:
    """sums[k:] += first[i:]·second[j:] over `size` floats. A `sign` of −1 conjugates `first`."""
    if size < LANES:
        for n in range(0, size, 2):
            a, b = first[i + n], np.float32(sign) * first[i + n + 1]
            real, imag = second[j + n], second[j + n + 1]
            sums[k + n] += a * real - b * imag
            sums[k + n + 1] += a * imag + b * real
        return
    # The last vector may overlap the one before, so it starts from the old sums.
    last = size - LANES
    end = load(sums, k + last) + _product(load(first, i + last), load(second, j + last), sign)
    for n in range(0, last, LANES):
        store(
            sums, k + n, load(sums, k + n) + _product(load(first, i + n), load(second, j + n), sign)
        )
    store(sums, k + last, end)


@inlined
def _product(first: Vector, second: Vector, sign: float) -> Vector:
    real, imag = doubled_parts(first)
    return real * second + imag * sign * times_j(second)


@called
def _propagate(
    gains: np.ndarray, runs: np.ndarray, sent: np.ndarray, received: np.ndarray, backward: bool
) -> None:
    """Add the output of one pair's paths to `received`, or their adjoint's to `sent`."""
    for path in range(len(gains)):
        own, i, run = gains[path], 0, 0
        while i < own.size:
            end, j = 2 * runs[path, run, 0], i - 2 * runs[path, run, 1]
            if backward:
                add_products(own, i, received, i, sent, j, end - i, -1.0)
            else:
                add_products(own, i, sent, j, received, i, end - i, 1.0)
            i, run = end, run + 1


@called
def _to_antennas(
    gains: np.ndarray, runs: np.ndarray, sent: np.ndarray, received: np.ndarray, backward: bool
) -> None:
    for antenna in range(len(gains)):
        _propagate(gains[antenna], runs[antenna], sent, received[antenna], backward)


@called
def modulate(parts: FrameLink, x: np.ndarray, sent: np.ndarray) -> None:
    """sent = S·x, for a flat x that may be longer."""
    link = parts.link
    rows = x[: 2 * link.blocks * link.synthesis.shape[1]].reshape((link.blocks, -1))
    _multiply(rows, link.synthesis, parts.u)
    _overlap_add(parts.u, link, sent)


@called
def observe(parts: FrameLink, x: np.ndarray, y: np.ndarray) -> None:
    """y = H·x, on flat arrays that may be longer. `filtered` rows start under the first tap."""
    link, sent = parts.link, parts.signals[0]
    received = parts.signals[1] if link.filtered else y[: sent.size]
    modulate(parts, x, sent)
    received[:] = 0
    _propagate(parts.gains, parts.runs, sent, received, False)
    if link.filtered:
        _fold(received, link, y[: link.blocks * link.period].reshape((link.blocks, -1)))


@called
def match(parts: FrameLink, y: np.ndarray, x: np.ndarray) -> None:
    """x = Hᴴ·y: the adjoint of `observe`."""
    link, sent = parts.link, parts.signals[0]
    received = parts.signals[1] if link.filtered else y[: sent.size]
    if link.filtered:
        _overlap_add(y[: link.blocks * link.period].reshape((link.blocks, -1)), link, received)
    sent[:] = 0
    _propagate(parts.gains, parts.runs, sent, received, True)
    _fold(sent, link, parts.u)
    _multiply(parts.u, link.analysis, parts.result)
    rows = x[: 2 * link.blocks * link.synthesis.shape[1]].reshape((link.blocks, -1))
    for block in range(link.blocks):
        for i in range(rows.shape[1]):
            rows[block, i] = parts.result[block, i]


@called
def round_trip(
    x: np.ndarray,
    link: Transceiver,
    gains: np.ndarray,
    runs: np.ndarray,
    u: np.ndarray,
    signals: np.ndarray,
    result: np.ndarray,
) -> None:
    """x, `result` and the scratch u have a row for each block of each stream of each vector.

    The rows of the last two are as wide as their panels. `gains` and `runs` have the first axes
    [streams, antennas, paths], and `signals` [1 + antennas, 2 · samples] is scratch.
    """
    streams, sent, received = gains.shape[0], signals[0], signals[1:]
    _multiply(x, link.synthesis, u)
    for first in range(0, x.shape[0], streams * link.blocks):
        received[:] = 0
        for stream in range(streams):
            _overlap_add(u[first + stream * link.blocks :], link, sent)
            _to_antennas(gains[stream], runs[stream], sent, received, False)
        for antenna in range(len(received) if link.filtered else 0):
            _fold(received[antenna], link, u[first:])
            _overlap_add(u[first:], link, received[antenna])
        for stream in range(streams):
            sent[:] = 0
            _to_antennas(gains[stream], runs[stream], sent, received, True)
            _fold(sent, link, u[first + stream * link.blocks :])
    _multiply(u, link.analysis, result)


@called
def _half_trip(
    x: np.ndarray, link: Transceiver, channel: tuple[np.ndarray, ...], y: np.ndarray, adjoint: bool
) -> None:
    """y = H·x or x = Hᴴ·y for one vector, with y [antennas, 2 · n] in the order of `observe`.

    x is laid out as the argument of `round_trip`, or for the adjoint as its result.
    """
    gains, runs, u, signals = channel
    sent, received = signals[0], signals[1:] if link.filtered else y
    if adjoint:
        for antenna in range(len(y) if link.filtered else 0):
            _overlap_add(y[antenna].reshape((link.blocks, -1)), link, received[antenna])
        for stream in range(len(gains)):
            sent[:] = 0
            _to_antennas(gains[stream], runs[stream], sent, received, True)
            _fold(sent, link, u[stream * link.blocks :])
        _multiply(u, link.analysis, x)
        return
    _multiply(x, link.synthesis, u)
    received[:] = 0
    for stream in range(len(gains)):
        _overlap_add(u[stream * link.blocks :], link, sent)
        _to_antennas(gains[stream], runs[stream], sent, received, False)
    for antenna in range(len(y) if link.filtered else 0):
        _fold(received[antenna], link, y[antenna].reshape((link.blocks, -1)))


@kernel
def half_trips(
    x: np.ndarray, link: Transceiver, channel: tuple[np.ndarray, ...], y: np.ndarray, adjoint: bool
) -> None:
    """`_half_trip` for x and y [frames, vectors, ...]. `gains` and `runs` have the frames too."""
    gains, runs, u, signals = channel
    for frame in range(len(x)):
        own = gains[frame], runs[frame], u, signals
        for vector in range(x.shape[1]):
            _half_trip(x[frame, vector], link, own, y[frame, vector], adjoint)


@kernel
def through_taps(
    gains: np.ndarray, runs: np.ndarray, sent: np.ndarray, received: np.ndarray, backward: bool
) -> None:
    """The channel alone, between [frames, vectors, streams or antennas, 2 · samples]. It adds."""
    for frame in range(len(sent)):
        for stream in range(gains.shape[1]):
            for vector in range(sent.shape[1]):
                ends = sent[frame, vector, stream], received[frame, vector]
                _to_antennas(gains[frame, stream], runs[frame, stream], ends[0], ends[1], backward)


@kernel
def normal_product(
    x: np.ndarray, link: Transceiver, channel: tuple[np.ndarray, ...], result: np.ndarray
) -> None:
    """`round_trip`, called from Python. `channel` is its middle arguments."""
    gains, runs, u, signals = channel
    round_trip(x, link, gains, runs, u, signals, result)
