"""Prototype filters: Hermite, PHYDYAS, or a user's taps."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from afbm_torch.errors import InputError, require, require_number, suggest
from afbm_torch.io.vectors import read_vector

Prototype = str | os.PathLike[str] | Sequence[float] | np.ndarray | Tensor

OVERLAPS = {"hermite": 1.5, "phydyas": 4.0}
_HERMITE_WEIGHTS = (1.412692577, -3.0145e-3, -8.8041e-6, -2.2611e-9, -4.4570e-15, 1.8633e-16)
_PHYDYAS_WEIGHTS = (0.97195983, np.sqrt(0.5), 0.23514695)


def prototype_name(prototype: Prototype) -> str:
    """The name of a built-in filter, or "custom"."""
    name = prototype.strip().lower() if isinstance(prototype, str) else ""
    return name if name in OVERLAPS else "custom"


def prototype_taps(prototype: Prototype, fft_size: int) -> Tensor:
    """The O·N taps in float64, not yet scaled."""
    name = prototype_name(prototype)
    taps = _custom(prototype, fft_size) if name == "custom" else _built_in(name, fft_size)
    return torch.tensor(taps, dtype=torch.float64)


def tapered(taps: Tensor, taper: float) -> Tensor:
    """`taps` times a Tukey window whose two slopes take the share `taper` of its length."""
    require_number("taper", taper, 0, 1)
    if not taper:
        return taps
    from_edge = 0.5 - (torch.arange(len(taps), dtype=taps.dtype) / len(taps) - 0.5).abs()
    return taps * (torch.pi * (from_edge / taper).clamp(max=0.5)).sin().square()


def _read(path: str | os.PathLike[str]) -> np.ndarray:
    if not Path(path).is_file():
        raise InputError(
            f"The prototype {str(path)!r} is neither a built-in filter nor a .csv, .npy or .mat "
            f"file that exists. {suggest(str(path).lower(), OVERLAPS)}"
        )
    return read_vector(Path(path))


def _built_in(name: str, fft_size: int) -> np.ndarray:
    overlap = OVERLAPS[name]
    length = overlap * fft_size
    require(
        length % 2 == 0,
        f"The {name} filter has {overlap} x fft_size = {length:g} taps, which must be even. "
        "Make fft_size a multiple of 4.",
    )
    t = np.arange(length) / fft_size - overlap / 2
    if name == "phydyas":
        harmonics = enumerate(_PHYDYAS_WEIGHTS, start=1)
        return np.asarray(
            1 + 2 * sum(b * np.cos(2 * np.pi * k * t / overlap) for k, b in harmonics)
        )
    series = np.zeros(4 * len(_HERMITE_WEIGHTS))
    series[::4] = _HERMITE_WEIGHTS
    return np.exp(-2 * np.pi * t**2) * np.polynomial.hermite.hermval(2 * np.sqrt(np.pi) * t, series)


def _custom(prototype: Prototype, fft_size: int) -> np.ndarray:
    if isinstance(prototype, str | os.PathLike):
        prototype = _read(prototype)
    taps = np.asarray(prototype.detach().cpu() if isinstance(prototype, Tensor) else prototype)
    require(
        taps.ndim == 1 and taps.dtype.kind in "fiu" and np.isfinite(taps).all() and taps.any(),
        "The prototype's taps must be one row of finite real numbers, not all zero.",
    )
    require(
        len(taps) % 2 == 0 and len(taps) >= fft_size,
        f"The prototype has {len(taps)} taps. It needs an even number, at least fft_size = "
        f"{fft_size}, with the peak on tap length/2 (from 0). If it is odd and "
        "whole, put a zero first.",
    )
    return taps.astype(np.float64)
