"""A link's frames one after another, as a radio sends them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from afbm_torch import __version__
from afbm_torch.experiments.streams.payload import Payload
from afbm_torch.link.link import Link
from afbm_torch.receivers.synchroniser.layout import Layout, on_air
from afbm_torch.settings.links import describe_link
from afbm_torch.waveforms.resampling import resampled

FORMAT_VERSION = 2
"""Version 1 had no scrambler, and no key `scrambled`."""
PEAK = 0.8
"""The highest magnitude. A radio's own interpolation needs some of the rest."""
_BLOCK, _CONTEXT = 2**16, 2**11  # In the link's samples.


@dataclass(frozen=True)
class Transmission:
    link: Link
    payload: Payload
    sample_rate_hz: float
    gap: int
    """The silence after each frame, in the link's samples."""
    is_scrambled: bool

    @cached_property
    def _sent(self) -> Payload:
        return self.payload.scrambled(self.link) if self.is_scrambled else self.payload

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(self.link)

    @property
    def period(self) -> int:
        return self.layout.prefix + self.layout.span + self.gap

    @property
    def step(self) -> float:
        return self.sample_rate_hz / self.link.channel.sample_rate_hz

    @property
    def length(self) -> int:
        return round(self.payload.frames * self.period * self.step)

    def blocks(self) -> Iterator[np.ndarray]:
        """[streams, samples], with the highest magnitude `PEAK` over them all."""
        scale = PEAK / max(np.abs(block).max() for block in self._unscaled())
        return (scale * block for block in self._unscaled())

    def _unscaled(self) -> Iterator[np.ndarray]:
        size = round(_BLOCK * self.step)
        for start in range(0, self.length, size):
            count, first = min(size, self.length - start), math.floor(start / self.step) - _CONTEXT
            own = self._at_links_rate(first, first + math.ceil(count / self.step) + 2 * _CONTEXT)
            yield resampled(own, start / self.step - first, 1 / self.step, count)

    @torch.no_grad()
    def _at_links_rate(self, start: int, stop: int) -> np.ndarray:
        """The last frame runs into the first, so that the transmission loops without a seam."""
        link, numbers = self.link, np.arange(start // self.period, stop // self.period + 1)
        frames, places = np.unique(numbers % self.payload.frames, return_inverse=True)
        runs = np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1)
        bits = torch.cat([self._sent.bits(int(run[0]), int(run[-1]) + 1) for run in runs])
        sent = on_air(link, link.transmit(bits).reshape(len(bits), link.antennas.streams, -1))
        number, within = np.divmod(np.arange(start, stop), self.period)
        padded = np.pad(sent.numpy(), ((0, 0), (0, 0), (0, 1)))
        return np.asarray(padded[places[number - numbers[0]], :, within.clip(max=sent.shape[2])].T)

    def metadata(self, sample_type: str, seed: int | None) -> dict[str, Any]:
        """SigMF's. An annotation marks each frame from the end of its prefix."""
        own = {"format_version": FORMAT_VERSION, "link": describe_link(self.link)}
        own |= {"frames": self.payload.frames, "prefix": self.layout.prefix, "gap": self.gap}
        own |= {"scrambled": self.is_scrambled}
        own |= {} if seed is None else {"seed": seed}
        extension = {"name": "afbm_torch", "version": f"{FORMAT_VERSION}.0.0", "optional": True}
        general = {
            "core:datatype": sample_type if sample_type.endswith("8") else f"{sample_type}_le",
            "core:sample_rate": self.sample_rate_hz,
            "core:num_channels": self.link.antennas.streams,
            "core:version": "1.2.0",
            "core:description": self.link.describe(),
            "core:recorder": f"afbm_torch {__version__}",
            "core:extensions": [extension],
        }
        annotations = [
            {
                "core:sample_start": round((frame * self.period + self.layout.prefix) * self.step),
                "core:sample_count": math.floor(self.layout.span * self.step),
                "core:label": f"frame {frame}",
            }
            for frame in range(self.payload.frames)
        ]
        return {
            "global": general | {f"afbm_torch:{key}": value for key, value in own.items()},
            "captures": [{"core:sample_start": 0}],
            "annotations": annotations,
        }
