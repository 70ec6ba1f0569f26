"""The random numbers that frames are made from. Stored results depend on their order."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from afbm_torch.channels.base import (
    NEIGHBOURS,
    ChannelSource,
    Draw,
    child_generator,
    complex_normal,
    user_generator,
)
from afbm_torch.channels.propagation import Paths
from afbm_torch.channels.recording import STREAMS
from afbm_torch.errors import choose, require, require_integer
from afbm_torch.link.transmitter import Transmitter


class Payload(NamedTuple):
    """What is drawn after the channel, under the names that `Frames` has for it."""

    uniform: Tensor
    information: Tensor | None
    bits: Tensor
    noise: Tensor


class Draws:
    """A generator for each frame of a batch. The channel draws from them first."""

    def __init__(
        self,
        transmitter: Transmitter,
        indices: Iterable[int],
        seed: int,
        stream: str,
        dtype: torch.dtype,
    ) -> None:
        self.transmitter, self.dtype = transmitter, dtype
        self.indices, self.stream = list(indices), choose("stream", stream, STREAMS)
        require(self.indices, "indices is empty. Ask for at least one frame, as in range(16).")
        self.generators = [frame_generator(seed, self.stream, index) for index in self.indices]

    def paths(
        self, channel: ChannelSource, user_powers_db: Sequence[float], importance_sampling: bool
    ) -> tuple[Paths, Paths | None, Tensor]:
        """The true paths, those that a detector is told if they differ, and the frames' weights."""
        waveform, antennas = self.transmitter.waveform, self.transmitter.antennas
        by_frame, max_doppler = [], channel.max_doppler(waveform)
        for rng, index in zip(self.generators, self.indices, strict=True):
            inputs = rng, self.stream, int(index), max_doppler, importance_sampling
            if antennas.is_single:
                by_frame.append(channel.with_offsets(channel.draw_frame(*inputs), rng, waveform))
                continue
            by_user = [
                channel.with_offsets(one, user_generator(rng, user), waveform)
                for user, one in enumerate(channel.draw_users(*inputs, antennas))
            ]
            by_frame.append(_of_all_users(by_user, user_powers_db))
        drawn = dict(zip(Draw._fields, map(self.stacked, zip(*by_frame, strict=True)), strict=True))
        true = Paths(drawn["gains"], drawn["delays"], drawn["dopplers"])
        known = Paths(drawn["known_gains"], drawn["delays"], drawn["known_dopplers"])
        channel.require_declared(true, waveform, self.transmitter.pilot is not None)
        is_exact = all(
            np.array_equal(one.known_gains, one.gains)
            and np.array_equal(one.known_dopplers, one.dopplers)
            for one in by_frame
        )
        return true, None if is_exact else known, drawn["weight"]

    def payload(self, bits: Tensor | None) -> Payload:
        """Given `bits` take the place of the drawn ones, and leave the noise as it is."""
        transmitter, waveform = self.transmitter, self.transmitter.waveform
        shape, antennas = (
            (transmitter.symbols, transmitter.constellation.bits),
            transmitter.antennas,
        )
        uniform = self.stacked(rng.random() for rng in self.generators)
        drawn = self.stacked(rng.integers(2, size=shape, dtype=np.uint8) for rng in self.generators)
        information = None
        if code := transmitter.code:  # From the same draws, so it changes neither paths nor noise.
            words = drawn.reshape(len(drawn), *code.user_axis, -1)
            given = words[..., : code.information_bits] if bits is None else bits
            given = torch.as_tensor(given, device=waveform.device)
            bits, information = code.encode(given), given.to(torch.uint8, copy=True)
        bits = drawn if bits is None else transmitter.checked_bits(bits)
        require(
            len(bits) == len(drawn),
            f"bits holds {len(bits)} frames and indices {len(drawn)}. Give one index a frame.",
        )
        count = antennas.rx * waveform.samples
        noise = self.stacked(complex_normal(rng, count) for rng in self.generators)
        noise = noise.unflatten(1, (*antennas.axis(antennas.rx), -1))
        return Payload(uniform=uniform, information=information, bits=bits, noise=noise)

    def neighbours(self, symbols: int) -> tuple[Tensor, Tensor]:
        """The bits that are sent before each frame and after it, each [B, symbols, bits]."""
        shape = (2, symbols, self.transmitter.constellation.bits)
        children = (child_generator(rng, NEIGHBOURS) for rng in self.generators)
        both = self.stacked(rng.integers(2, size=shape, dtype=np.uint8) for rng in children)
        before, after = both.unbind(1)
        return before, after

    def stacked(self, by_frame: Iterable[object]) -> Tensor:
        tensor = torch.as_tensor(np.array(list(by_frame)))
        dtype = self.dtype if tensor.is_complex() else None
        return tensor.to(self.transmitter.waveform.device, dtype)


def _of_all_users(by_user: list[Draw], powers_db: Sequence[float]) -> Draw:
    fields: list[Any] = [np.array(field) for field in zip(*by_user, strict=True)]
    drawn, amplitudes = Draw(*fields), 10 ** (np.array(powers_db)[:, None, None, None] / 20)
    return drawn._replace(
        gains=amplitudes * drawn.gains,
        known_gains=amplitudes * drawn.known_gains,
        weight=by_user[0].weight,
    )


def frame_generator(seed: int, stream: str, index: int) -> np.random.Generator:
    require_integer("seed", seed, 0)
    require_integer("A frame's index", index, 0)
    # A key of fixed length: SeedSequence would give (1,) and (1, 0) the same state.
    key = np.array([seed, STREAMS.index(stream), index], "<u8")
    return np.random.default_rng(np.random.SeedSequence(key.view("<u4").tolist()))
