"""Undoing the transmitter's scrambler, if it had one."""

import torch
from torch import Tensor

from afbm_torch.experiments.streams.errors import ErrorCount
from afbm_torch.experiments.streams.slots import UNKNOWN
from afbm_torch.link.link import Link
from afbm_torch.link.scrambling import scrambling_sequence


class Descrambler:
    """Where `is_on` is only assumed, the first locked frames and the sent bits can overturn it."""

    def __init__(self, link: Link, is_on: bool, is_stated: bool, sent: ErrorCount | None) -> None:
        self._signs, self._sent = 1 - 2 * scrambling_sequence(link).float(), sent
        self.is_on, self._is_settled, self.was_overturned = is_on, is_stated, False
        self.misfits = 0
        """The frames that resemble a sent one only under the other setting."""

    @property
    def is_assumed(self) -> bool:
        """Whether nothing has stated the setting, and no sent bits could show it."""
        return not self._is_settled and self._sent is None

    def __call__(self, llr: Tensor) -> Tensor:
        """[B, m, bits per symbol]. A whole recording gets one setting."""
        descrambled = llr * self._signs
        own, other = (descrambled, llr) if self.is_on else (llr, descrambled)
        if self._sent is None or not llr.any():
            return own
        is_known = self._are_known(own)
        misfits = int(self._are_known(other[~is_known]).sum())
        is_open, self._is_settled = not self._is_settled, True
        if is_open and misfits > is_known.sum():
            self.is_on, self.was_overturned = not self.is_on, True
            return other
        self.misfits += misfits
        return own

    def _are_known(self, llr: Tensor) -> Tensor:
        assert self._sent
        numbers = [self._sent.number_of(frame) for frame in llr.numpy()]
        return torch.tensor(numbers) != UNKNOWN
