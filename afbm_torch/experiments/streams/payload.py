"""The bits of a transmission: seeded random ones, or a user's."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from afbm_torch.errors import require, require_integer
from afbm_torch.io.arrays import find_variable, required_variable
from afbm_torch.io.frames import FrameFile
from afbm_torch.io.stored_array import StoredArray
from afbm_torch.link.draws import Draws
from afbm_torch.link.link import Link
from afbm_torch.link.scrambling import scrambling_sequence

MOST_FRAMES = 100_000


class Payload(NamedTuple):
    frames: int
    bits: Callable[[int, int], Tensor]
    """From a start and a stop to those frames' bits [B, m, bits per symbol], after any code."""

    @classmethod
    def seeded(cls, link: Link, frames: int, seed: int) -> "Payload":
        """No channel is drawn first, so the bits stay the same whatever the receiver assumes."""
        require_integer("--frames", frames, 1, MOST_FRAMES)

        def bits(start: int, stop: int) -> Tensor:
            draws = Draws(link.transmitter, range(start, stop), seed, "test", torch.complex64)
            return draws.payload(None).bits

        return cls(frames, bits)

    @classmethod
    def stored(
        cls, link: Link, path: Path, arrays: Mapping[str, StoredArray], name: str | None
    ) -> "Payload":
        """A coded link takes information bits, or codewords in the shape of its symbols."""
        array = find_variable(arrays, "information") if link.code and not name else None
        only = next(iter(arrays)) if len(arrays) == 1 else "bits"
        array = array or required_variable(path, arrays, name or only, "Name it with --bits-name.")
        shape = link.transmitter.symbols, link.constellation.bits
        code = None if array.shape[-2:] == shape else link.code
        if code:
            shape = link.antennas.users, code.information_bits
        frames, read = _by_frame(array, shape)
        require(frames <= MOST_FRAMES, f"{path} holds over {MOST_FRAMES:,} frames. Send fewer.")

        def bits(start: int, stop: int) -> Tensor:
            values = torch.tensor(read(start, stop).real.astype(np.uint8))
            return code.encode(values.reshape(len(values), *code.user_axis, -1)) if code else values

        return cls(frames, bits)

    def scrambled(self, link: Link) -> "Payload":
        sequence = scrambling_sequence(link)
        return Payload(self.frames, lambda start, stop: self.bits(start, stop) ^ sequence)


def _by_frame(
    array: StoredArray, shape: tuple[int, int]
) -> tuple[int, Callable[[int, int], np.ndarray]]:
    """The number of frames, and a reader of them as [B, *shape]."""
    size, total = math.prod(shape), math.prod(array.shape)
    frames = total // size
    require(
        frames and not total % size,
        f"{array.path} has {total:,} bits, and a frame takes {size:,}. Add "
        f"{size - total % size:,} bits, or check the link's modulation and code.",
    )
    if max(array.shape) == total:
        along = array.shape.index(total)

        def of_vector(start: int, stop: int) -> np.ndarray:
            values = array.read((along, start * size, stop * size))
            remedy = "Turn bytes into bits with numpy.unpackbits."
            require(np.isin(values, (0, 1)).all(), f"{array.path} must hold only 0 and 1. {remedy}")
            return values.reshape(-1, *shape)

        return frames, of_vector
    require(
        frames in (1, array.shape[0], array.shape[-1]),
        f"{array.name} in {array.path} is {list(array.shape)}. Save it as one vector, or as "
        f"[frames, {shape[0]}, {shape[1]}].",
    )
    axis = "first" if array.shape[0] == frames else "last"
    file = FrameFile(array, None, None, array, axis, frames, 0, shape[0])
    return frames, lambda start, stop: file.sent_bits(start, stop, shape[1])
