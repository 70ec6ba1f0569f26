"""A link's matrices as the plain arrays from which the kernels build them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")
_LARGEST_KEPT = 2**21


class Factors(NamedTuple):
    """H = front end · channel · G · (I ⊗ basis), in single precision."""

    basis: np.ndarray
    """[period, width]"""
    pulse_powers: np.ndarray
    """[period, width]: where each column of a block has its power, to search for its peaks."""
    window: np.ndarray
    """G is s[k·hop + i] += window[i]·u[k, (i − shift) mod period], for k below `blocks`."""
    hop: int
    shift: int
    blocks: int
    gains: np.ndarray
    """[B, paths, M]: the channel is r[i] = Σ_p gains[p, i]·s[source[p, i]]."""
    source: np.ndarray
    lags: np.ndarray
    """[B, paths]: i − source[i], where that does not wrap."""
    filtered: bool
    """Whether the front end is Gᴴ, rather than I."""
    one_prefix: bool

    @property
    def period(self) -> int:
        return len(self.basis)

    @property
    def rows(self) -> int:
        return self.blocks * self.period if self.filtered else self.source.shape[2]

    @property
    def gain_pairs(self) -> np.ndarray:
        """[B, paths, 2 · M]"""
        return np.ascontiguousarray(self.gains).view(np.float32)

    def of_waveform(self, derive: Callable[[Tensor, Tensor, int], T]) -> T:
        """`derive(basis, window, shift)`, which is kept for the next batches if it is small."""
        compute = _derived if self.basis.nbytes <= _LARGEST_KEPT else _derived.__wrapped__
        waveform = _Waveform(
            self.basis.shape, self.shift, self.window.tobytes(), self.basis.tobytes()
        )
        result: T = compute(derive, waveform)
        return result


@dataclass(frozen=True)
class _Waveform:
    shape: tuple[int, ...]
    shift: int
    window: bytes
    basis: bytes = field(hash=False)


@lru_cache(maxsize=24)
def _derived(derive: Callable[[Tensor, Tensor, int], Any], waveform: _Waveform) -> Any:
    basis = np.frombuffer(waveform.basis, np.complex64).reshape(waveform.shape)
    window = np.frombuffer(waveform.window, np.float32)
    return derive(torch.tensor(basis), torch.tensor(window), waveform.shift)
