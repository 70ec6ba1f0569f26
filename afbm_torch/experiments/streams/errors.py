"""The bit errors of a recording that starts anywhere in a transmission that may loop."""

from typing import NamedTuple

import numpy as np
import torch

from afbm_torch.experiments.streams.payload import Payload
from afbm_torch.experiments.streams.slots import UNKNOWN, Slots
from afbm_torch.link.link import Link

_DEVIATIONS = 6.5  # Chance agrees that well with one of 100,000 frames once in 250,000 tries.
_BATCH = 256


class Errors(NamedTuple):
    rates: np.ndarray
    """[found frames, users]: the share of wrong bits. NaN where the receiver failed to lock, or
    the frame is foreign."""
    information_rates: np.ndarray | None
    """The same after the decoder, if the link has a code."""
    failed: int
    """The frames that did not lock, for one user or more."""
    foreign: int
    """The locked frames that resemble no sent one, and lie in the slot of none."""
    missing: int
    breaks: int


class _Frame(NamedTuple):
    number: int
    start: float
    is_locked: np.ndarray
    """[users]"""
    bits: np.ndarray
    information: np.ndarray | None
    """Both as `ErrorCount` packs them."""


class ErrorCount:
    """Takes each decoded frame for the sent one that it resembles beyond chance, if any."""

    def __init__(self, link: Link, payload: Payload) -> None:
        self._link, self._users = link, link.antennas.users
        self._size = link.transmitter.symbols * link.constellation.bits // self._users
        starts = range(0, payload.frames, _BATCH)
        batches = (payload.bits(i, min(i + _BATCH, payload.frames)).numpy() for i in starts)
        self._sent = np.concatenate([self._packed(batch) for batch in batches])
        self._frames: list[_Frame] = []
        self._last = UNKNOWN

    def number_of(self, llr: np.ndarray) -> int:
        """That of the sent frame which one frame's LLRs resemble, or `UNKNOWN`."""
        is_locked = self._is_locked(llr)
        errors = _differences(self._sent, self._packed(llr[None] > 0)) @ is_locked
        # Of frames with equal bits, it is the next in turn.
        number = (int(np.roll(errors, -self._last - 1).argmin()) + self._last + 1) % len(errors)
        size = self._size * is_locked.sum()
        return number if 2 * errors[number] < size - _DEVIATIONS * size**0.5 else UNKNOWN

    def add(self, start: float, llr: np.ndarray, information: np.ndarray | None = None) -> int:
        """Note a frame, and give its `number_of`."""
        number, bits = self.number_of(llr), self._packed(llr[None] > 0)[0]
        decoded = None if information is None else self._packed(information[None])[0]
        self._frames.append(_Frame(number, start, self._is_locked(llr), bits, decoded))
        self._last = self._last if number == UNKNOWN else number
        return number

    def counted(self, shortest: float, jitter: float) -> Errors:
        """Of all frames so far. The arguments are those of `Slots`."""
        numbers, starts, is_locked, bits, information = map(
            np.array, zip(*self._frames, strict=True)
        )
        _, kinds = np.unique(self._sent.reshape(len(self._sent), -1), return_inverse=True, axis=0)
        placement = Slots(kinds.ravel(), shortest, jitter).placed(numbers, starts)
        is_known, sent = placement.numbers != UNKNOWN, self._sent[placement.numbers]

        def rates(errors: np.ndarray, size: int) -> np.ndarray:
            return np.where(is_locked & is_known[:, None], errors / size, np.nan)

        after_decoder = None
        if code := self._link.code:
            errors = _differences(self._information(sent), information)
            after_decoder = rates(errors, code.information_bits)
        return Errors(
            rates=rates(_differences(sent, bits), self._size),
            information_rates=after_decoder,
            failed=int((~is_locked.all(1)).sum()),
            foreign=int((is_locked.any(1) & ~is_known).sum()),
            missing=placement.missing,
            breaks=placement.breaks,
        )

    def _information(self, words: np.ndarray) -> np.ndarray:
        """What the decoder makes of sent words, as a user may have given only those."""
        link, found = self._link, []
        assert link.code
        for start in range(0, len(words), _BATCH):
            bits = np.unpackbits(words[start : start + _BATCH], -1, self._size)
            llr = torch.tensor(20.0 * bits - 10).reshape(len(bits), link.transmitter.symbols, -1)
            found.append(self._packed((link.code.decode(llr) > 0).numpy()))
        return np.concatenate(found)

    def _packed(self, bits: np.ndarray) -> np.ndarray:
        """[B, ...] to [B, users, bytes]."""
        return np.packbits(bits.reshape(len(bits), self._users, -1), -1)

    def _is_locked(self, llr: np.ndarray) -> np.ndarray:
        return np.asarray(llr.reshape(self._users, -1).any(1))


def _differences(packed: np.ndarray, others: np.ndarray) -> np.ndarray:
    """[B, users]: in how many bits."""
    return np.asarray(np.bitwise_count(packed ^ others).sum(-1, int))
