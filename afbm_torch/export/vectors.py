"""Inputs on which an exported detector is checked."""

import torch
from torch import Tensor

from afbm_torch.detectors.base import Detector


def example_frames(
    detector: Detector, frames: int, rows: int, columns: int
) -> tuple[Tensor, Tensor, Tensor]:
    """y, H and noise_var in double precision, at an SNR where the LLRs are far from saturated."""
    generator, points = torch.Generator().manual_seed(0), detector.constellation
    H = torch.randn(frames, rows, columns, dtype=torch.complex128, generator=generator) / rows**0.5
    bits = torch.randint(2, (frames, columns, points.bits), generator=generator)
    noise_var = torch.linspace(0.5, 1, frames, dtype=torch.float64) / 2**points.bits
    noise = (
        torch.randn(frames, rows, dtype=H.dtype, generator=generator) * noise_var[:, None].sqrt()
    )
    return (H @ points.map(bits, H.dtype)[..., None])[..., 0] + noise, H, noise_var
