"""What a link asks of anything that gives it paths, and the random numbers that they take."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from afbm_torch.arguments import RemembersArguments, all_parameters
from afbm_torch.channels.antennas import Antennas
from afbm_torch.channels.propagation import SINC_REACH, Paths
from afbm_torch.errors import choose, require, require_number
from afbm_torch.waveforms.base import Waveform

CARRIER_HZ = 4e9
LIGHT_SPEED = 299_792_458
_LIGHT_SPEED_KMH = LIGHT_SPEED * 3.6
# The children of a frame's generator. 0 draws within the ranges.
DELAYS, SINUSOIDS, NEIGHBOURS, OFFSETS, USERS, HARDWARE, RANDOM_LINK = 1, 2, 3, 4, 5, 6, 7
# Stored links name these only where they are used.
_OPTIONAL_KEYS = (
    "exact_delays",
    "timing_offset",
    "carrier_offset_hz",
    "correlation",
    "instant_rate_hz",
)
_READ_BY_FRAME = ("gain_error", "doppler_error")
T = TypeVar("T", int, float)


class Draw(NamedTuple):
    """One frame's paths, what a detector is told of them, and the importance weight.

    The arrays are [paths]. With several antennas they are one user's, with gains [paths, rx, tx].
    """

    gains: np.ndarray
    delays: np.ndarray
    dopplers: np.ndarray
    known_gains: np.ndarray
    known_dopplers: np.ndarray
    weight: float


class ChannelSource(RemembersArguments, ABC):
    """A statistical model, a file of channels, or a scene of targets."""

    name: str
    powers: np.ndarray
    """The paths' mean powers."""
    max_delay: int
    sample_rate_hz: float
    fractional_delays = exact_delays = line_of_sight = False
    timing_offsets: tuple[float, float] = (0, 0)
    """The lowest and the highest, in samples."""
    carrier_offsets_hz: tuple[float, float] = (0, 0)
    gain_error = doppler_error = 0.0
    sinusoids = 1
    correlation: str | list[float] | None = None
    antennas: Antennas | None = None
    """The only ones that it can serve, if it is a file."""
    _resolved: dict[str, Any]
    """Arguments in the form in which they are stored."""
    _is_sealed = False
    """Whether its arguments are fixed. A subclass may keep its own under any name."""

    def __setattr__(self, name: str, value: Any) -> None:
        require(
            not (self._is_sealed and name in all_parameters(type(self))) or name in _READ_BY_FRAME,
            f"A channel's {name} cannot be set later. Build a new channel and link with it.",
        )
        super().__setattr__(name, value)

    @abstractmethod
    def draw_frame(
        self,
        rng: np.random.Generator,
        stream: str,
        index: int,
        max_doppler: float,
        importance_sampling: bool,
        /,
    ) -> Draw:
        """The paths of the frame `index` of `stream`."""

    @abstractmethod
    def draw_users(
        self,
        rng: np.random.Generator,
        stream: str,
        index: int,
        max_doppler: float,
        importance_sampling: bool,
        antennas: Antennas,
        /,
    ) -> list[Draw]:
        """`draw_frame` for each user of a link with several antennas. All have the same weight."""

    @abstractmethod
    def require_link(self, antennas: Antennas, duration: float) -> None:
        """Refuse one that it cannot serve. A frame lasts `duration` samples, with its prefixes."""

    @abstractmethod
    def describe(self, waveform: Waveform) -> str:
        """One line for the console."""

    def require_waveform(self, waveform: Waveform) -> None:
        """Refuse one that it cannot serve, before the link does so in terms of samples."""

    def require_declared(self, paths: Paths, waveform: Waveform, has_pilot: bool) -> None:
        """Refuse drawn paths beyond the largest delay and Doppler that it states."""

    def arguments(self) -> dict[str, Any]:
        given = super().arguments() | self._resolved
        return {key: value for key, value in given.items() if value or key not in _OPTIONAL_KEYS}

    def with_offsets(self, draw: Draw, rng: np.random.Generator, waveform: Waveform) -> Draw:
        """A late frame delays all paths, and a carrier offset turns them all by exp(+j2πΔf·t)."""
        if not any((*self.timing_offsets, *self.carrier_offsets_hz)):
            return draw
        ranges = np.transpose([self.timing_offsets, self.doppler_offsets(waveform)])
        late, turning = child_generator(rng, OFFSETS).uniform(*ranges)
        return draw._replace(
            delays=draw.delays + late if any(self.timing_offsets) else draw.delays,
            dopplers=draw.dopplers + turning,
            known_dopplers=draw.known_dopplers + turning,
        )

    def doppler_offsets(self, waveform: Waveform) -> tuple[float, float]:
        """The range of the carrier offset as a Doppler: in cycles per frame, and with its sign."""
        lowest, highest = self.carrier_offsets_hz
        cycles = -waveform.samples / self.sample_rate_hz
        return cycles * highest, cycles * lowest

    @property
    def delay_span(self) -> tuple[int, int]:
        """Whole samples between which every delay lies, timing offsets included."""
        lowest, highest = self.timing_offsets
        return min(math.floor(lowest), 0), self.max_delay + max(math.ceil(highest), 0)

    @property
    def has_sinc_taps(self) -> bool:
        return self.fractional_delays or any(self.timing_offsets)

    def max_doppler(self, waveform: Waveform) -> float:
        """f_max in cycles over the waveform's frame; the highest, if it has a range."""
        spans = {"frame": waveform.samples, "fft": waveform.doppler_span, "hz": self.sample_rate_hz}
        return self._max_doppler * waveform.samples / spans[self._unit]

    @property
    def assumed_delay(self) -> int:
        """The largest that a receiver looks for, in samples."""
        return self.max_delay

    def tap_lags(self) -> range:
        """Those at which a tap can lie."""
        (earliest, latest), reach = self.delay_span, SINC_REACH * self.has_sinc_taps
        return range(earliest - reach, latest + reach + 1)

    @property
    def lag_count(self) -> int:
        return len(self.tap_lags())

    def distinct_frames(self, stream: str) -> float:
        """How many frames of `stream` have channels of their own."""
        return math.inf

    def concerns(self, waveform: Waveform) -> list[str]:
        """What is legal about this channel under `waveform`, but likely not meant."""
        found = []
        doppler, guard = self.max_doppler(waveform), waveform.guard
        needed = 2 * (doppler + guard) * (self.max_delay + 1) + self.max_delay
        if waveform.chirp_size is not None and needed > waveform.chirp_size:
            found.append(
                f"The chirp condition fails: 2({doppler:.3g} + {guard:g})({self.max_delay} + 1) + "
                f"{self.max_delay} = {needed:.4g} > {waveform.chirp_size}, so paths may overlap. "
                "Use a larger chirp size, or less delay or Doppler."
            )
        return found

    def _set_doppler(
        self,
        max_doppler: float | Sequence[float] | None,
        unit: str,
        speed_kmh: float | Sequence[float] | None,
        carrier_hz: float,
    ) -> None:
        self._unit = choose("doppler_unit", unit, ("frame", "fft", "hz"))
        if speed_kmh is not None:
            require(
                max_doppler is None,
                "speed_kmh and max_doppler both set the Doppler. Set one to null.",
            )
            speeds = checked_range("speed_kmh", speed_kmh, partial(require_number, low=0))
            max_doppler = [speed / _LIGHT_SPEED_KMH * carrier_hz for speed in speeds]
            self._unit = "hz"
        elif max_doppler is None:
            require(self._unit == "frame", f"doppler_unit {unit} needs a max_doppler. Give one.")
            max_doppler = 0.0 if self.name == "awgn" else 2.0
            self._resolved["max_doppler"] = max_doppler or None
        check = partial(require_number, low=0, high=1e12)
        lowest, self._max_doppler = checked_range("max_doppler", max_doppler, check)
        self._least_doppler_share = lowest / self._max_doppler if self._max_doppler else 1.0

    def _set_offsets(
        self, timing_offset: float | Sequence[float], carrier_offset_hz: float | Sequence[float]
    ) -> None:
        samples = partial(require_number, low=-1e7, high=1e7)
        hertz = partial(require_number, low=-self.sample_rate_hz / 2, high=self.sample_rate_hz / 2)
        self.timing_offsets = checked_range("timing_offset", timing_offset, samples)
        self.carrier_offsets_hz = checked_range("carrier_offset_hz", carrier_offset_hz, hertz)

    def _offsets_text(self) -> str:
        named = {"timing": self.timing_offsets, "carrier": self.carrier_offsets_hz}
        return "".join(
            f", {name} offset {' to '.join(f'{end:g}' for end in sorted(set(ends)))} {unit}"
            for (name, ends), unit in zip(named.items(), ("samples", "Hz"), strict=True)
            if any(ends)
        )

    def _doppler_text(self, waveform: Waveform) -> str:
        doppler, share = self.max_doppler(waveform), self._least_doppler_share
        least = f"between {share * doppler:.3g} and " if share < 1 else ""
        return (
            f"Doppler up to {least}{doppler:.3g} cycles per frame "
            f"({doppler * self.sample_rate_hz / waveform.samples:.0f} Hz "
            f"at {self.sample_rate_hz / 1e6:g} MHz)"
        )


def child_generator(rng: np.random.Generator, *place: int) -> np.random.Generator:
    """What `rng.spawn` would give in that place, whichever other children are taken."""
    parent = rng.bit_generator.seed_seq
    assert isinstance(parent, np.random.SeedSequence)
    key = (*parent.spawn_key, *place)
    return np.random.default_rng(np.random.SeedSequence(parent.entropy, spawn_key=key))


def user_generator(rng: np.random.Generator, user: int) -> np.random.Generator:
    """A user keeps its delays and Dopplers, however many users and antennas the link has."""
    return child_generator(rng, USERS, user)


def checked_range(
    name: str, given: T | Sequence[T], check: Callable[[str, T], None]
) -> tuple[T, T]:
    """The ends of a range; one value is both."""
    ends = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    for end in ends:
        check(name, end)
    require(
        len(ends) in (1, 2) and ends[0] <= ends[-1],
        f"{name} must be one value or [lowest, highest], not {given}.",
    )
    return ends[0], ends[-1]


def complex_normal(rng: np.random.Generator, size: int) -> np.ndarray:
    """Samples of CN(0, 1)."""
    return rng.standard_normal(2 * size).view(np.complex128) * np.sqrt(0.5)
