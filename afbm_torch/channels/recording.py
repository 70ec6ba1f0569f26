"""A user's own channels: the paths of many realisations, as ray tracers give them."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from afbm_torch.channels.antennas import Antennas
from afbm_torch.errors import require, require_number

STREAMS = ("train", "validation", "test")
# Where two channels' responses are compared: hertz from the carrier, and seconds into the frame.
_PROBES = np.array([[0, 0], [3.1e5, 1.3e-4], [-7.7e5, 2.9e-4], [1.9e6, 0.7e-4]])
# Well above what saving in single precision changes.
_SAME = 1e-5


@dataclass(frozen=True)
class Recording:
    """Each field is [channels, paths]. An unused path has 0 in all three.

    With several antennas, a row runs over the users, the paths, and the rx and tx antennas.
    """

    gains: np.ndarray
    delays_s: np.ndarray
    """From each channel's first path."""
    dopplers_hz: np.ndarray
    """With the sign of 3GPP and Sionna: exp(+j2πft)."""
    antennas: Antennas = field(default_factory=Antennas)
    measured_powers: np.ndarray | None = None
    """[channels, users]: of a pair of antennas, where the paths have been fitted to instants."""

    @property
    def powers(self) -> np.ndarray:
        return np.square(np.abs(self.gains)).sum(1)

    @property
    def user_powers(self) -> np.ndarray:
        """[channels, users]: the mean power of a pair of antennas."""
        return self.powers[:, None] if self.measured_powers is None else self.measured_powers

    def by_user(self, values: np.ndarray) -> np.ndarray:
        """A row of a field, or several, as [..., users, paths, rx, tx]."""
        users, pair = self.antennas.users, (self.antennas.rx, self.antennas.tx)
        paths = self.gains.shape[1] // self.antennas.pairs
        return values.reshape(*values.shape[:-1], users, paths, *pair)

    @property
    def digest(self) -> str:
        fields = self.gains, self.delays_s, self.dopplers_hz
        return hashlib.sha256(b"".join(one.tobytes() for one in fields)).hexdigest()[:16]

    def split(self, shares: Sequence[float]) -> dict[str, "Recording"]:
        """Consecutive runs of channels, as neighbours in a file are often neighbours in space."""
        remedy = "split must be the three shares of training, validation and test, with a sum of 1."
        require(isinstance(shares, Sequence) and len(shares) == len(STREAMS), remedy)
        for share in shares:
            require_number("A share of split", share, 0, 1)
        require(abs(sum(shares) - 1) < 1e-6, remedy)
        ends = np.round(np.cumsum([0, *shares]) * len(self.gains)).astype(int).tolist()
        return dict(zip(STREAMS, map(self._rows, map(slice, ends, ends[1:])), strict=True))

    def without_repeats(self) -> "Recording":
        """A repeat could lie on both sides of the split. Its paths may be in another order."""
        responses, amplitudes = self._responses(), np.sqrt(self.powers)[:, None]
        points = np.hstack([(responses / amplitudes).view(float), np.log(amplitudes)])
        pairs = KDTree(points).query_pairs(_SAME, output_type="ndarray")
        return self._rows(np.setdiff1d(np.arange(len(points)), pairs[:, 1]))

    def holds_fade_samples(self) -> bool:
        """Whether the rows are nearly copies of each other, as samples of a fading process are."""
        if len(self.gains) < 4:
            return False
        responses = self._responses()

        def change(apart: int) -> float:
            steps = np.linalg.norm(responses[apart:] - responses[:-apart], axis=1)
            return float(np.median(steps / np.linalg.norm(responses[apart:], axis=1)))

        follow = change(1) < max(0.1, min(0.5, 0.4 * change(len(responses) // 2)))
        # In any order, they lie closer together than independent draws of so many paths would.
        shares = np.square(np.abs(self.gains)) / self.powers[:, None]
        by_chance = len(shares) ** (-np.square(shares).sum(1).mean() / 2)
        return follow or self._nearest_neighbour() < min(0.1, by_chance / 3)

    def lacks_carrier_phase(self, first_delays_s: np.ndarray) -> bool:
        """Whether the delayed paths' phases gather at two opposite values.

        Reflections keep a phase or flip it. It is the carrier that spreads them round the circle.
        """
        squares = (self.gains**2 / self.powers[:, None])[self.delays_s + first_delays_s > 0]
        total, chance = abs(squares.sum()), np.linalg.norm(squares)
        return bool(total > max(np.abs(squares).sum() / 2, 3.5 * chance))

    def in_baseband(self, carrier_hz: float, first_delays_s: np.ndarray) -> "Recording":
        cycles = carrier_hz * (self.delays_s + first_delays_s)
        return replace(self, gains=self.gains * np.exp(-2j * np.pi * cycles))

    def up_to(self, delay_s: float) -> "Recording":
        kept = self.delays_s <= delay_s
        delays_s, dopplers_hz = self.delays_s * kept, self.dopplers_hz * kept
        return replace(self, gains=self.gains * kept, delays_s=delays_s, dopplers_hz=dopplers_hz)

    def normalised(self, each: bool) -> "Recording":
        """To a power of 1 for `each` channel and user, or else in their mean."""
        own = self.user_powers
        scale = own if each or not len(own) else np.full_like(own, own.mean())
        by_path = scale.repeat(self.gains.shape[1] // self.antennas.users, 1)
        measured = None if self.measured_powers is None else own / scale
        return replace(self, gains=self.gains / np.sqrt(by_path), measured_powers=measured)

    def _rows(self, rows: slice | np.ndarray) -> "Recording":
        fields = self.gains[rows], self.delays_s[rows], self.dopplers_hz[rows]
        powers = None if self.measured_powers is None else self.measured_powers[rows]
        return Recording(*fields, self.antennas, powers)

    def _nearest_neighbour(self) -> float:
        """A typical row's relative distance from the closest one with its delays and Dopplers."""
        distances = []
        for row in np.linspace(0, len(self.gains) - 1, 15).astype(int):
            is_alike = (np.abs(self.delays_s - self.delays_s[row]) < 1e-9).all(1)
            is_alike &= np.isclose(self.dopplers_hz, self.dopplers_hz[row], 0.01).all(1)
            is_alike[row] = False
            gaps = np.linalg.norm(self.gains[is_alike] - self.gains[row], axis=1)
            distances.append(gaps.min(initial=np.inf) / np.linalg.norm(self.gains[row]))
        return float(np.median(distances))

    def _responses(self) -> np.ndarray:
        """[channels, probes]"""
        cycles = (time * self.dopplers_hz - hertz * self.delays_s for hertz, time in _PROBES)
        return np.stack([(self.gains * np.exp(2j * np.pi * one)).sum(1) for one in cycles], 1)


class FileContents(NamedTuple):
    recording: Recording
    """Without empty channels."""
    first_delays_s: np.ndarray
    """[channels, 1 or paths]: what its delays are counted from."""
    digest: str
    known_for_s: float = math.inf
    """For how long its gains hold. Only those that have been fitted to instants have an end."""
    may_be_transposed: bool = False
    is_likely_transposed: bool = False
    aliasing: str = ""
    """Any sign that its instants lie too far apart for its Dopplers, with the remedy."""


def is_recording(profile: object) -> bool:
    return isinstance(profile, str | Path) and Path(profile).suffix.lower() in (".npz", ".mat")
