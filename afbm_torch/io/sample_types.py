"""The types in which radios store I and Q, which alternate."""

import numpy as np

SAMPLE_TYPES = {
    "cf32": "<f4",
    "cf64": "<f8",
    "ci32": "<i4",
    "ci16": "<i2",
    "ci8": "i1",
    "cu32": "<u4",
    "cu16": "<u2",
    "cu8": "u1",
}
"""By SigMF's names."""


def to_samples(parts: np.ndarray) -> np.ndarray:
    """[N, 2·channels] to complex [channels, N], with an integer type's full scale at 1."""
    zero, full_scale = _range(parts.dtype)
    return np.asarray(((parts.astype(float) - zero) / full_scale).view(complex).T)


def to_parts(samples: np.ndarray, part: np.dtype) -> np.ndarray:
    """The inverse, for magnitudes below 1."""
    zero, full_scale = _range(part)
    parts = np.ascontiguousarray(samples.T, complex).view(float) * full_scale + zero
    return np.asarray(parts if part.kind == "f" else parts.round(), part)


def _range(part: np.dtype) -> tuple[int, int]:
    """The value that stands for 0, and the step from there to 1."""
    full_scale = 1 if part.kind == "f" else 2 ** (8 * part.itemsize - 1)
    return full_scale * (part.kind == "u"), full_scale
