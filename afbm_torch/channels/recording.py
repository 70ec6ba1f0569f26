"""A user's own channels: the paths of many realisations, as ray tracers give them."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from afbm_torch.errors import choose, require, require_number
from afbm_torch.io.arrays import find_variable, open_arrays, required_variable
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

    def split(self, shares: Sequence[float]) -> dict[str, "Recording"]:
        """Consecutive runs of channels, as neighbours in a file are often neighbours in space."""
        remedy = "split must be the three shares of training, validation and test, with a sum of 1."
        require(isinstance(shares, Sequence) and len(shares) == len(STREAMS), remedy)
        for share in shares:
            require_number("A share of split", share, 0, 1)
        require(abs(sum(shares) - 1) < 1e-6, remedy)
        ends = np.round(np.cumsum([0, *shares]) * len(self.gains)).astype(int).tolist()
        return {
            name: Recording(self.gains[rows], self.delays_s[rows], self.dopplers_hz[rows])
            for name, rows in zip(STREAMS, map(slice, ends, ends[1:]), strict=True)
        }

    def up_to(self, delay_s: float) -> "Recording":
        kept = self.delays_s <= delay_s
        return Recording(self.gains * kept, self.delays_s * kept, self.dopplers_hz * kept)

    def normalised(self, each: bool) -> "Recording":
        """To a power of 1 in `each` channel, or else in their mean."""
        powers = self.powers[:, None] if each or not len(self.gains) else self.powers.mean()
        return replace(self, gains=self.gains / np.sqrt(powers))


def is_recording(profile: object) -> bool:
    return isinstance(profile, str | Path) and Path(profile).suffix.lower() in (".npz", ".mat")


def read_recording(path: Path, channels_axis: str | None = None) -> Recording:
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
    require(
        channels_axis or len(gains) >= gains.shape[1],
        f"The variables in {path} are {list(gains.shape)}, so more paths than channels. "
        "Say where the channels lie with the channel's key channels_axis: first or last.",
    )
    if choose("channels_axis", channels_axis or "first", ("first", "last")) == "last":
        gains, delays, dopplers = gains.T, delays.T, dopplers.T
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
    return Recording(gains, delays.real.copy(), dopplers.real.copy())


def _table(path: Path, arrays: Mapping[str, StoredArray], name: str) -> np.ndarray:
    found = next(filter(None, (find_variable(arrays, one) for one in _NAMES[name])), None)
    found = found or required_variable(path, arrays, name, _LAYOUT)
    values = found.read().astype(complex)
    if values.ndim > 2:  # Such as Sionna's axes for one transmitter and one antenna.
        values = values.squeeze()
    require(
        values.ndim in (1, 2) and values.size,
        f"{found.name} in {path} is {list(found.shape)}. Choose one antenna pair and one instant. "
        + _LAYOUT,
    )
    return np.atleast_2d(values)
