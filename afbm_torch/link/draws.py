"""The random numbers that frames are made from. Stored results depend on their order."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from afbm_torch.channels.base import NEIGHBOURS, child_generator, complex_normal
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


def frame_generator(seed: int, stream: str, index: int) -> np.random.Generator:
    require_integer("seed", seed, 0)
    require_integer("A frame's index", index, 0)
    # A key of fixed length: SeedSequence would give (1,) and (1, 0) the same state.
    key = np.array([seed, STREAMS.index(stream), index], "<u8")
    return np.random.default_rng(np.random.SeedSequence(key.view("<u4").tolist()))
