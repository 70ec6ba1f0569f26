"""The middle of HᴴH·x for one frame: filter bank, channel and receiver, and back again."""

import numpy as np

from afbm_torch.kernels.runtime import inlined, kernel


@inlined
def _overlap_add(u: np.ndarray, window: np.ndarray, hop: int, signal: np.ndarray) -> None:
    signal[:] = 0
    for block in range(u.shape[0]):
        for start in range(0, window.size, u.shape[1]):
            taps, source = window[start : start + u.shape[1]], u[block]
            target = signal[block * hop + start :]
            for i in range(taps.size):
                target[i] += taps[i] * source[i]


@inlined
def _fold(signal: np.ndarray, window: np.ndarray, hop: int, u: np.ndarray) -> None:
    for block in range(u.shape[0]):
        target = u[block]
        target[:] = 0
        for start in range(0, window.size, u.shape[1]):
            taps, source = window[start : start + u.shape[1]], signal[block * hop + start :]
            for i in range(taps.size):
                target[i] += taps[i] * source[i]


@kernel
def round_trip(
    u: np.ndarray,
    window: np.ndarray,
    hop: int,
    filtered: bool,
    gains: np.ndarray,
    source: np.ndarray,
    signals: np.ndarray,
    floats: np.ndarray,
) -> None:
    """Replace each of u [vectors, blocks, 2 · period] by Gᴴ·Hᴴ·(G·Gᴴ if filtered)·H·G·u.

    u is rolled so that it starts under the window's first tap. It, `window` and `hop` count floats,
    two a sample. `signals` [2, samples] is complex scratch, and `floats` the same memory.
    """
    sent, received = signals[0], signals[1]
    for vector in range(u.shape[0]):
        _overlap_add(u[vector], window, hop, floats[0])
        received[:] = 0
        for path in range(gains.shape[0]):
            for i in range(received.size):
                received[i] += gains[path, i] * sent[np.uint32(source[path, i])]
        if filtered:
            _fold(floats[1], window, hop, u[vector])
            _overlap_add(u[vector], window, hop, floats[1])
        sent[:] = 0
        for path in range(gains.shape[0]):
            for i in range(received.size):
                sent[np.uint32(source[path, i])] += gains[path, i].conjugate() * received[i]
        _fold(floats[0], window, hop, u[vector])
