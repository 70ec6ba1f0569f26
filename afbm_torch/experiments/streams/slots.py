"""Where decoded frames lie in a transmission that may loop, by their numbers and their times.

Radios pause, and drop or repeat samples. So two known frames are *in step* only if a whole number
of periods lies between them, and the transmission has those two frames just so far apart.
Anything else is a *break*.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

UNKNOWN = -1


class Placement(NamedTuple):
    numbers: np.ndarray
    """Of each found frame. An unknown one between two that are in step has that of its slot."""
    missing: int
    """The frames that were sent between known ones, and not found."""
    breaks: int


@dataclass(frozen=True)
class Slots:
    """Times are in the recording's samples."""

    kinds: np.ndarray
    """A label for each sent frame. Frames with the same bits have the same."""
    shortest: float
    """A frame's length, below which no period can be."""
    jitter: float
    """How far a frame's start can stray from its slot, as the earliest paths fade."""

    def placed(self, numbers: np.ndarray, starts: np.ndarray) -> Placement:
        """From the `starts` of all found frames, and the `numbers` of those that are known."""
        known, numbers = np.flatnonzero(numbers != UNKNOWN), numbers.copy()
        period, missing, breaks = self._period(numbers[known], starts[known]), 0, 0
        for before, after in pairwise(known):
            elapsed, between = starts[after] - starts[before], np.arange(before + 1, after)
            step = self._slot(elapsed, period)
            first = self._first(numbers[before], numbers[after], step) if step else None
            if first is None:
                breaks += 1
                step = self._step_over_break(numbers[before], numbers[after], elapsed, period)
            else:
                for index in between:
                    if slot := self._slot(starts[index] - starts[before], period):
                        numbers[index] = (first + slot) % len(self.kinds)
            missing += max(step - 1 - len(between), 0)
        return Placement(numbers, missing, breaks)

    def _period(self, numbers: np.ndarray, starts: np.ndarray) -> float:
        """The one on which most neighbours agree, and of several the shortest."""
        steps, elapsed = (np.diff(numbers) - 1) % len(self.kinds) + 1, np.diff(starts)
        periods = np.sort((elapsed / steps)[(steps == 1) | (np.diff(numbers) > 0)])
        periods = periods[periods > self.shortest - self.jitter]
        if not len(periods):
            return self.shortest
        ends = np.searchsorted(periods, periods + 2 * self.jitter, "right")
        first = (ends - np.arange(len(periods))).argmax()
        return float(periods[first : ends[first]].mean())

    def _slot(self, elapsed: float, period: float) -> int:
        """The whole periods in that time, or 0 if it ends between two slots."""
        count = round(elapsed / period)
        return count if abs(elapsed - count * period) <= self.jitter else 0

    def _first(self, before: int, after: int, step: int) -> int | None:
        """A sent frame like `before` that has one like `after` so many frames later, if any."""
        kinds = self.kinds
        if kinds[(before + step) % len(kinds)] == kinds[after]:
            return before
        fits = (kinds == kinds[before]) & (np.roll(kinds, -step) == kinds[after])
        return int(fits.argmax()) if fits.any() else None

    def _step_over_break(self, before: int, after: int, elapsed: float, period: float) -> int:
        """How many frames the transmitter has surely gone on, if the time has room for them.

        It may have been started again, so only a step to a later frame shows anything.
        """
        earlier, later = (np.flatnonzero(self.kinds == self.kinds[one]) for one in (before, after))
        following = np.searchsorted(later, earlier, "right")
        has_one = following < len(later)
        steps = later[following[has_one]] - earlier[has_one]
        step = int(steps.min()) if len(steps) else 0
        return step if step * period <= elapsed + self.jitter else 0
