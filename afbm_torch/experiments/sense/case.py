"""One link of a sensing sweep: its frames, and what each method makes of them."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from afbm_torch.channels.propagation import Paths
from afbm_torch.channels.resolution import Cell, resolution_cell, typical_frames
from afbm_torch.channels.scene import Scene
from afbm_torch.errors import InputError, require
from afbm_torch.evaluation.metrics import wrong_bits
from afbm_torch.evaluation.rows import CRAMER_RAO, cells, shown
from afbm_torch.experiments.sense.settings import Sensing
from afbm_torch.link.frames import Frames
from afbm_torch.link.link import Link
from afbm_torch.receivers.base import Receiver
from afbm_torch.sensing.bound import cramer_rao
from afbm_torch.sensing.cfar import cfar_peaks
from afbm_torch.sensing.grid import grid_targets, require_grid_room
from afbm_torch.sensing.look import Look, require_room
from afbm_torch.sensing.matching import Match, match
from afbm_torch.sensing.radar import SLOTS, search
from afbm_torch.sensing.spans import nominal_spans
from afbm_torch.settings.budget import require_fit
from afbm_torch.storage.record import WEIGHT, Key, Measured, Point
from afbm_torch.tensors import power, seeded


@dataclass
class SensingCase:
    label: str
    link: Link
    receivers: Mapping[str, Receiver]
    settings: Sensing
    swept: Mapping[str, Any]

    def __post_init__(self) -> None:
        link = self.link
        require(
            isinstance(getattr(link, "channel", None), Scene),
            "Sensing needs targets in metres and m/s. Give the link an at.Scene as its channel, "
            "or in a config set link.channel.type to scene.",
        )
        for name, receiver in self.receivers.items():
            require(
                not receiver.is_given_channel,
                f"{name} is a detector, which is given the channel. Name a receiver, such as "
                "general-joint.",
            )
            receiver.require_link(name, link)
        self.require_batch(self.settings.batch_size or 1)

    def require_batch(self, size: int) -> None:
        link, batch = self.link, min(size, self.settings.frames)
        require_room(link, batch)
        if "grid" in self.settings.methods:
            require_grid_room(link, self.cell, self.settings.grid_points, batch)
        for receiver in self.receivers.values():
            require_fit(link, receiver, batch)

    @property
    def key(self) -> str:
        swept = (f"{key} = {shown(value)}" for key, value in sorted(cells(self.swept).items()))
        return ", ".join([self.label, *swept])

    @property
    def scene(self) -> Scene:
        assert isinstance(self.link.channel, Scene)
        return self.link.channel

    @property
    def curves(self) -> list[str]:
        return [*self.receivers, *self.settings.methods, CRAMER_RAO]

    @cached_property
    def cell(self) -> Cell:
        return resolution_cell(self.link.waveform)

    @cached_property
    def snr_offset_db(self) -> float:
        """What gives a frame, with its prefixes, the energy of `reference_symbols` symbols."""
        if self.settings.reference_symbols is None:
            return 0.0
        waveform = self.link.waveform
        period = waveform.prefix().period
        envelope = power(typical_frames(waveform)).mean(0).reshape(-1, period)
        repeated = envelope[:, max(period - self.link.prefix_length, 0) :].sum() / envelope.sum()
        energy = waveform.size * (1 + float(repeated))
        return 10 * math.log10(self.settings.reference_symbols / energy)

    def record_keys(self, name: str) -> list[Key]:
        kept = ("delays", "dopplers") if name == CRAMER_RAO else Match._fields
        return [Key(name, one) for one in (*kept, *["error_rate"] * (name in self.receivers))]

    @torch.no_grad()
    def count(
        self, indices: range, points: Mapping[int, Point], seed: int, names: Collection[str] | None
    ) -> dict[int, Measured]:
        """As `Case.count`: what the frames `indices` add to `points`, for all curves or `names`."""
        link, frames = self.link, self.link.frames(indices, seed=seed)
        air = (link.without_hardware().frames(indices, seed=seed) if link.radios else frames).air
        assert air is not None
        on_air = link.transmit(frames.bits)
        # A radar knows its samples before the hardware, and can cancel its neighbouring frames.
        reference = link.transmitter.linear(frames.bits)
        from_neighbours = air.samples - air.channel.taps.apply(on_air)
        found = {index: {WEIGHT: np.ones((len(indices), 1))} for index in points}
        for index, name in product(points, self.curves if names is None else names):
            snr_db = self.settings.snr_db[index] + self.snr_offset_db
            r, noise_var = frames.receive(snr_db)
            told = None if self.settings.estimate_noise else noise_var
            if name == CRAMER_RAO:
                least = cramer_rao(link, on_air, frames.paths, frames.thermal_noise(snr_db))
                measured = [values.numpy(force=True) for values in least]
            elif name in self.receivers:
                with seeded(indices.start):
                    measured = self._received(name, frames, r, told)
            else:
                paths = self._found(name, r - from_neighbours, reference, told)
                measured = [*match(paths, frames.paths, self.cell)]
            for key, values in zip(self.record_keys(name), measured, strict=True):
                found[index][key] = values.reshape(len(indices), -1)
        return found

    def _found(self, method: str, r: Tensor, sent: Tensor, noise_var: Tensor | None) -> Paths:
        link, settings, targets = self.link, self.settings, len(self.scene.powers)
        if method == "search":
            return search(link, r, sent, noise_var, settings.false_alarm).paths
        look = Look(link, r, sent, noise_var)
        if method == "cfar":
            return cfar_peaks(look, self.cell, settings.false_alarm, max(SLOTS, targets + 4))
        return grid_targets(look, nominal_spans(link), self.cell, settings.grid_points, targets)

    def _received(
        self, name: str, frames: Frames, r: Tensor, noise_var: Tensor | None
    ) -> list[np.ndarray]:
        receiver = self.receivers[name]
        estimate = receiver(r, noise_var, link=self.link)
        if estimate.paths is None:
            raise InputError(f"{name} gives no paths. Name a receiver such as general-joint.")
        wrong = wrong_bits(estimate, frames)
        error_rate = wrong.double().mean(1).numpy(force=True)
        return [*match(estimate.paths, frames.paths, self.cell), error_rate]
