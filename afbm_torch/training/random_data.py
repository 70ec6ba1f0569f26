"""Training frames from links that are drawn at random, for `training.other_links: random`."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import torch

from afbm_torch.errors import InputError
from afbm_torch.link.link import Link
from afbm_torch.modulation import Constellation
from afbm_torch.receivers.base import Receiver
from afbm_torch.settings.budget import require_fit
from afbm_torch.settings.random_links import RANDOM, RandomLink, random_link
from afbm_torch.training.data import Part, Request, hides_noise

_ATTEMPTS = 32
# A frame with more symbols and pairs of antennas than this takes the place of several.
_USUAL_SIZE = 512
_SNR_SPREAD_DB = 3.0


@dataclass(frozen=True)
class RandomlyMixedIn:
    """Like `MixedIn`, but each turn has a new link of the training stream, at its own SNR."""

    receiver: Receiver
    points: Constellation
    """Those of the run's own link."""
    seed: int
    device: torch.device
    frames_per_turn: int
    unknown_noise: float
    frames: int
    weight: float

    @property
    def links(self) -> list[Link]:
        """None is known ahead."""
        return []

    def requests(self, indices: Sequence[int]) -> list[Request]:
        return []

    def parts(self, indices: Sequence[int]) -> list[Part]:
        own = (index * self.frames + place for index in indices for place in range(self.frames))
        turns = groupby(own, lambda index: index // self.frames_per_turn)
        return [self._part(turn, list(some)) for turn, some in turns]

    def link(self, turn: int) -> RandomLink:
        """The first of the turn's draws that the receiver can take."""
        receiver = self.receiver
        modulation = None if receiver.any_modulation else self.points
        coded = None if receiver.fits_feedback else receiver.decoder_iterations > 0
        for index in range(turn * _ATTEMPTS, (turn + 1) * _ATTEMPTS):
            drawn = random_link(
                index, seed=self.seed, stream="train", modulation=modulation, coded=coded
            )
            try:
                receiver.require_link(receiver.label, link := drawn.link.to(self.device))
                require_fit(link, receiver, _sent(link, self.frames_per_turn), training=True)
            except InputError as error:
                reason = error
            else:
                return drawn
        raise InputError(f"other_links: {RANDOM} found no link that fits. {reason}")

    def _part(self, turn: int, indices: list[int]) -> Part:
        link, snr_db, _ = self.link(turn)
        sent = indices[: _sent(link, len(indices))]
        frames = link.frames(sent, seed=self.seed, stream="train")
        snrs = snr_db + _SNR_SPREAD_DB * (frames.uniform - 0.5)
        weight = frames.weight * self.weight / self.frames * len(indices) / len(sent)
        is_blind = hides_noise(turn, self.unknown_noise)
        return Part(RANDOM, link, sent, frames, snrs, weight, is_blind)


def _sent(link: Link, count: int) -> int:
    return min(max(count * _USUAL_SIZE // (link.waveform.size * link.antennas.pairs), 1), count)
