"""Fixed pseudo-random probes, from integer arithmetic that ONNX and MATLAB repeat exactly."""

import math

import torch
from torch import Tensor

_PRIME = 46337


def probe_angles(index: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    """The phases [count, m] of unit-modulus probes for the columns `index` = 0 … m − 1.

    They are cubic in the index, as a quadratic phase could match a waveform's own chirp.
    """
    position = (index + 1) % _PRIME
    cube = (position * position % _PRIME) * position % _PRIME
    phases = torch.stack([cube * (7919 + 2741 * probe) % _PRIME for probe in range(count)])
    return phases.to(dtype) * (2 * math.pi / _PRIME)
