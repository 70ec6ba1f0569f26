"""A radio's stream of samples, read a stretch at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from afbm_torch.errors import require
from afbm_torch.io.stored_array import StoredArray


@dataclass(frozen=True)
class Recording:
    name: str
    length: int
    antennas: int
    fetch: Callable[[int, int], np.ndarray]
    """From a start and a stop to the complex samples [antennas, stop − start]."""
    sample_rate_hz: float | None = None
    """As the file states it."""
    metadata: dict[str, Any] = field(default_factory=dict)
    """SigMF's global object."""
    tuning: float = 0.0
    """In cycles per sample: the frequency that `read` moves to 0."""

    @classmethod
    def of_array(cls, samples: Any) -> "Recording":
        """[N] or [antennas, N]. A memory map stays on the disk."""
        values = samples.numpy(force=True) if torch.is_tensor(samples) else np.asanyarray(samples)
        require(
            np.iscomplexobj(values) and values.ndim in (1, 2) and values.size,
            f"samples must be complex and [N] or [antennas, N], not {values.dtype} and "
            f"{list(values.shape)}.",
        )
        rows = np.atleast_2d(values)
        return cls("samples", rows.shape[1], len(rows), lambda start, stop: rows[:, start:stop])

    def read(self, start: int, stop: int) -> np.ndarray:
        """Without its mean, which is a radio's DC offset, and with zeros beyond the file's ends."""
        first, last = max(start, 0), min(stop, self.length)
        values = np.zeros((self.antennas, stop - start), complex)
        if first < last:
            inside = values[:, first - start : last - start]
            with np.errstate(invalid="ignore"):
                inside[:] = self.fetch(first, last)
            is_finite = np.isfinite(inside).all(0)
            require(
                is_finite.all(),
                f"{self.name} holds NaN or infinity at the sample {first + is_finite.argmin()}. "
                "Check its sample type, or cut that part out.",
            )
            inside -= inside.mean(1, keepdims=True)
        # Only now, as a radio's DC offset lies at the frequency that it was tuned to.
        if self.tuning:
            values *= np.exp(-2j * np.pi * self.tuning * np.arange(start, stop))
        return values

    def swapped(self) -> "Recording":
        """With I and Q exchanged."""
        return replace(self, fetch=lambda start, stop: 1j * self.fetch(start, stop).conj())


def stream_in(array: StoredArray, frame: int, antennas: int) -> Recording | None:
    """The `array` as one stream, if it is that and longer than a frame."""
    sizes = sorted(size for size in array.shape if size > 1)
    if not sizes or sizes[-1] <= frame or sizes[:-1] != [antennas] * (antennas > 1):
        return None
    axis = array.shape.index(sizes[-1])

    def fetch(start: int, stop: int) -> np.ndarray:
        return np.moveaxis(array.read((axis, start, stop)), axis, -1).reshape(antennas, -1)

    return Recording(f"{array.name} in {array.path}", sizes[-1], antennas, fetch)
