"""The bit errors of a recording that starts anywhere in a transmission that may loop."""

import numpy as np

from afbm_torch.experiments.streams.payload import Payload

UNKNOWN = -1
_DEVIATIONS = 6.5  # Chance agrees that well with one of 100,000 frames once in 250,000 tries.
_BATCH = 256


class ErrorCount:
    """Takes each decoded frame for the sent one that it resembles beyond chance, if any."""

    def __init__(self, payload: Payload) -> None:
        starts = range(0, payload.frames, _BATCH)
        batches = (
            payload.bits(i, min(i + _BATCH, payload.frames)).flatten(1).numpy() for i in starts
        )
        self._sent = np.concatenate([np.packbits(batch, 1) for batch in batches])
        self._numbers: list[int] = []
        self._starts: list[float] = []
        self._last = UNKNOWN
        self.rates: list[float] = []
        """Of each decoded frame. One that resembles none counts as half wrong."""

    def add(self, llr: np.ndarray, start: float) -> int:
        """The number of the sent frame, or `UNKNOWN`."""
        errors = np.bitwise_count(self._sent ^ np.packbits(llr.ravel() > 0)).sum(1)
        # Of frames with equal bits, it is the next in turn.
        number = (int(np.roll(errors, -self._last - 1).argmin()) + self._last + 1) % len(errors)
        is_known = llr.any() and 2 * errors[number] < llr.size - _DEVIATIONS * llr.size**0.5
        self.rates.append(errors[number] / llr.size if is_known else 0.5)
        self._numbers.append(number if is_known else UNKNOWN)
        self._starts.append(start)
        self._last = number if is_known else self._last
        return self._numbers[-1]

    def sent(self, number: int) -> np.ndarray:
        """That frame's bits as one vector, which zeros fill up to whole bytes."""
        return np.unpackbits(self._sent[number])

    @property
    def unknown(self) -> int:
        return self._numbers.count(UNKNOWN)

    @property
    def missed(self) -> int:
        """The sent frames between the known ones that were not found, by number and time."""
        numbers, loop = np.array(self._numbers), len(self._sent)
        known = np.flatnonzero(numbers != UNKNOWN)
        if len(known) < 2:
            return 0
        steps, spacings = (
            (np.diff(numbers[known]) - 1) % loop + 1,
            np.diff(np.array(self._starts)[known]),
        )
        loops = ((spacings / np.median(spacings / steps) - steps) / loop).round().clip(min=0)
        return int((steps + loops * loop - np.diff(known)).clip(min=0).sum())
