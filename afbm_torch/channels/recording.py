"""A user's own channels: the paths of many realisations, as ray tracers give them."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from afbm_torch.errors import InputError, require, require_number
from afbm_torch.io.arrays import find_variable, open_arrays
from afbm_torch.io.stored_array import StoredArray

STREAMS = ("train", "validation", "test")
_NAMES = {
    "gains": ("gains", "a"),
    "delays": ("delays", "delays_s", "tau"),
    "dopplers": ("dopplers", "dopplers_hz", "doppler"),
}
_LAYOUT = "Save gains, delays (s) and dopplers (Hz), each [channels, paths]."


@dataclass(frozen=True)
class Recording:
    """Each field is [channels, paths]. An unused path has 0 in all three."""

    path: Path
    gains: np.ndarray
    delays_s: np.ndarray
    """From each channel's first path."""
    dopplers_hz: np.ndarray
    """With the sign of 3GPP and Sionna: exp(+j2πft)."""

    @property
    def powers(self) -> np.ndarray:
        return np.square(np.abs(self.gains)).sum(1)

    @property
    def digest(self) -> str:
        fields = self.gains, self.delays_s, self.dopplers_hz
        return hashlib.sha256(b"".join(field.tobytes() for field in fields)).hexdigest()[:16]

    def split(self, shares: Sequence[float]) -> dict[str, range]:
        """Consecutive runs of channels, as neighbours in a file are often neighbours in space."""
        remedy = "split must be the three shares of training, validation and test, with a sum of 1."
        require(isinstance(shares, Sequence) and len(shares) == len(STREAMS), remedy)
        for share in shares:
            require_number("A share of split", share, 0, 1)
        require(abs(sum(shares) - 1) < 1e-6, remedy)
        ends = np.round(np.cumsum([0, *shares]) * len(self.gains)).astype(int).tolist()
        return dict(zip(STREAMS, map(range, ends, ends[1:]), strict=True))


def is_recording(profile: object) -> bool:
    return isinstance(profile, str | Path) and Path(profile).suffix.lower() in (".npz", ".mat")


def read_recording(path: Path) -> Recording:
    """Channels without a path, and repeats of a channel, are left out."""
    with open_arrays(path) as arrays:
        gains, delays, dopplers = (_table(path, arrays, name) for name in _NAMES)
    require(
        gains.shape == delays.shape == dopplers.shape,
        f"In {path} gains is {list(gains.shape)}, delays {list(delays.shape)} and dopplers "
        f"{list(dopplers.shape)}. {_LAYOUT}",
    )
    require(
        not delays.imag.any() and not dopplers.imag.any(),
        f"The delays and dopplers in {path} must be real. {_LAYOUT}",
    )
    used = ~(delays.real < 0) & (gains != 0)
    require(
        all(np.isfinite(field[used]).all() for field in (gains, delays, dopplers)),
        f"{path} holds NaN or infinity. Mark an unused path with a negative delay.",
    )
    require(used.any(), f"{path} holds no path with a gain and a delay of 0 or more. {_LAYOUT}")
    first = np.where(used, delays.real, np.inf).min(1, keepdims=True)
    fields = np.where(used, [gains, delays.real - first, dopplers], 0)[:, :, used.any(0)]
    # A repeat could lie on both sides of the split.
    _, kept = np.unique(fields.transpose(1, 0, 2), axis=0, return_index=True)
    gains, delays, dopplers = fields[:, np.sort(kept[used.any(1)[kept]])]
    return Recording(path, gains, delays.real.copy(), dopplers.real.copy())


def _table(path: Path, arrays: Mapping[str, StoredArray], name: str) -> np.ndarray:
    found = next(filter(None, (find_variable(arrays, one) for one in _NAMES[name])), None)
    if found is None:
        raise InputError(f"{path} has no variable {name}; it has {', '.join(arrays)}. {_LAYOUT}")
    values = found.read().astype(complex)
    if values.ndim > 2:  # Such as Sionna's axes for one transmitter and one antenna.
        values = values.squeeze()
    require(
        values.ndim in (1, 2) and values.size,
        f"{found.name} in {path} is {list(found.shape)}. Choose one antenna pair. {_LAYOUT}",
    )
    return np.atleast_2d(values)
