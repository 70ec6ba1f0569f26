"""A receiver's figures on the validation frames."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from afbm_torch import processes
from afbm_torch.evaluation.metrics import channel_nmse, wrong_bits
from afbm_torch.evaluation.statistics import Weighted
from afbm_torch.receivers.base import Estimate, Receiver
from afbm_torch.training.data import Part

_ByIndex = dict[int, tuple[float, float]]
"""Frames' values and weights."""


@dataclass(frozen=True)
class Validation:
    frames: dict[str, dict[str, Tensor]]
    """Each frame's term of the weighted mean, by the metric's name and then by the link's."""

    def by_link(self, metric: str) -> dict[str, float]:
        return {
            label: values.mean().item() for label, values in self.frames.get(metric, {}).items()
        }

    def by_frame(self, metric: str) -> Tensor:
        """The mean over the links, whose frames of one index are not independent."""
        return torch.stack(list(self.frames[metric].values())).mean(0)

    def mean(self, metric: str) -> float:
        return self.by_frame(metric).mean().item()


class Scores:
    """Collects a validation, batch by batch."""

    def __init__(self) -> None:
        self._found: dict[tuple[str, str], _ByIndex] = defaultdict(dict)

    def add(self, part: Part, receiver: Receiver, estimate: Estimate, **further: Tensor) -> None:
        """The "ber", and any "bler" and "nmse". The `further` values [B] are weighted already."""
        frames = part.frames
        wrong = wrong_bits(estimate, frames)
        nmses = channel_nmse(estimate, frames)
        own = {
            "ber": wrong.double().mean(1),
            "bler": _wrong_blocks(wrong, part) if frames.code else None,
            "nmse": None if nmses is None else nmses.mean(1),
        }
        for name, values in (own | further).items():
            if values is not None:
                weights = torch.ones_like(values) if name in further else frames.weight
                pairs = zip(values.tolist(), weights.tolist(), strict=True)
                self._found[name, part.label].update(zip(part.indices, pairs, strict=True))

    def gathered(self) -> Validation:
        """The same in every process, all of which must call it."""
        found: dict[str, dict[str, _ByIndex]] = {}
        for share in processes.gather(self._found):
            for (name, label), frames in share.items():
                found.setdefault(name, {}).setdefault(label, {}).update(frames)
        return Validation({name: _terms(links) for name, links in found.items()})


def _wrong_blocks(wrong: Tensor, part: Part) -> Tensor:
    """The share of each frame's users with an error, [B]."""
    return wrong.unflatten(1, (part.link.antennas.users, -1)).any(2).double().mean(1)


def _terms(links: Mapping[str, _ByIndex]) -> dict[str, Tensor]:
    found = {}
    for label, frames in links.items():
        values, weights = np.array([frames[index] for index in sorted(frames)]).T
        found[label] = torch.from_numpy(Weighted(values, weights).terms)
    return found
