"""Point targets in metres and m/s, as a link's channel."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from afbm_torch.channels.antennas import Antennas
from afbm_torch.channels.base import CARRIER_HZ, LIGHT_SPEED, ChannelSource, Draw
from afbm_torch.channels.resolution import resolution_cell, unambiguous_delay
from afbm_torch.errors import require, require_number, require_positive
from afbm_torch.waveforms.base import Waveform

T = TypeVar("T", float, np.ndarray, Tensor)
MOST_TARGETS = 32
_POWERS, _MAX_RANGE_M, _MAX_SPEED_MPS, _SPACING_SAMPLES = (0.6, 0.3, 0.1), 600.0, 200.0, 2


class Limits(NamedTuple):
    """Of a waveform in a scene. A resolution reaches to the ambiguity function's first null."""

    range_resolution_m: float
    velocity_resolution_mps: float
    unambiguous_range_m: float
    unambiguous_speed_mps: float

    def describe(self) -> str:
        return (
            f"resolution {self.range_resolution_m:.3g} m and {self.velocity_resolution_mps:.3g} "
            f"m/s, unambiguous to {math.floor(self.unambiguous_range_m):,} m and "
            f"±{self.unambiguous_speed_mps:,.0f} m/s"
        )


class Scene(ChannelSource):
    """A channel of point targets, for `at.Link`. Each has a fixed power and a random phase.

    With k = 2 there and back, and 1 one way, a target at the range R that approaches at the
    velocity v has the delay k·R/c and the Doppler +k·v·f_c/c in Hz. Delays are exact, and a target
    keeps its range during a frame.

    Args:
        powers: The linear power of each echo. The SNR is that of a power of 1. By default there are
            three targets
            of 0.6, 0.3 and 0.1; or equal ones that sum to 1, if ranges or velocities are given.
        ranges_m: One for each target. Without them, each frame draws them evenly.
        velocities_mps: Likewise. An approaching target is positive.
        max_range_m: The farthest that is drawn and searched; by default 600, or the given ones'.
        max_speed_mps: Likewise in either direction; by default 200, or the given ones'.
        spacing_m: The least distance between drawn ranges; by default that of two samples.
        carrier_hz: The radio's carrier.
        sample_rate_hz: The radio's sample rate.
        round_trip: False is one way: the range is the path's length, and the velocity the rate at
            which it shortens.

    Examples:
        >>> scene = at.Scene(ranges_m=[100, 250], velocities_mps=[30, -60], carrier_hz=5.9e9)
        >>> link = at.Link(at.AFBM(), scene)
        >>> paths = link.frames(range(1)).paths
        >>> scene.velocity_mps(paths.dopplers, link.waveform).round().tolist()
        [[30.0, -60.0]]
        >>> round(scene.limits(link.waveform).range_resolution_m)
        39
    """

    name = "scene"
    fractional_delays = exact_delays = True

    def __init__(
        self,
        powers: float | Sequence[float] | None = None,
        *,
        ranges_m: float | Sequence[float] | None = None,
        velocities_mps: float | Sequence[float] | None = None,
        max_range_m: float | None = None,
        max_speed_mps: float | None = None,
        spacing_m: float | None = None,
        carrier_hz: float = CARRIER_HZ,
        sample_rate_hz: float = 3.84e6,
        round_trip: bool = True,
    ) -> None:
        require_positive("sample_rate_hz", sample_rate_hz, 1e12)
        require_positive("carrier_hz", carrier_hz, 1e16)
        require(
            carrier_hz >= sample_rate_hz / 2,
            f"A carrier of {carrier_hz:g} Hz lies within the band. Give it in Hz, as in 3.5e9.",
        )
        require(
            sample_rate_hz >= 1e3,
            f"sample_rate_hz is only {sample_rate_hz:g}. Give it in Hz, as in 3.84e6.",
        )
        self.carrier_hz, self.sample_rate_hz = carrier_hz, sample_rate_hz
        self.round_trip, self._resolved = round_trip, {}
        self._ranges = _listed("ranges_m", ranges_m, 0)
        self._velocities = _listed("velocities_mps", velocities_mps, -LIGHT_SPEED)
        self.powers = self._checked_powers(_listed("powers", powers, -math.inf))
        self.max_range_m = _largest("max_range_m", max_range_m, self._ranges, _MAX_RANGE_M)
        self.max_speed_mps = _largest(
            "max_speed_mps", max_speed_mps, self._velocities, _MAX_SPEED_MPS
        )
        self.max_delay = math.ceil(self.max_range_m / self.range_m(1.0))
        self._set_doppler(self.max_speed_mps * self._hertz_a_mps, "hz", None, carrier_hz)
        require(
            spacing_m is None or self._ranges is None,
            "spacing_m has no effect with ranges_m. Remove one.",
        )
        self._spacing = self.range_m(float(_SPACING_SAMPLES)) if spacing_m is None else spacing_m
        require_number("spacing_m", self._spacing, 0)
        self._room = self.max_range_m - self._spacing * (len(self.powers) - 1)
        require(
            self._ranges is not None or self._room >= 0,
            f"{len(self.powers)} targets {self._spacing:.3g} m apart do not fit into "
            f"{self.max_range_m:g} m. Raise max_range_m, or lower spacing_m.",
        )

    def _checked_powers(self, powers: np.ndarray | None) -> np.ndarray:
        counts = {len(one) for one in (powers, self._ranges, self._velocities) if one is not None}
        require(
            len(counts) < 2, "powers, ranges_m and velocities_mps differ in length. Match them."
        )
        if powers is None:
            powers = np.full(max(counts), 1 / max(counts)) if counts else np.array(_POWERS)
        require((powers > 0).all(), "Every power must be above 0. They are not in dB.")
        return powers

    @property
    def _hertz_a_mps(self) -> float:
        return (1 + self.round_trip) * self.carrier_hz / LIGHT_SPEED

    def range_m(self, delays: T) -> T:
        """The range in metres for `delays` in samples."""
        return delays * (LIGHT_SPEED / self.sample_rate_hz / (1 + self.round_trip))

    def doppler_hz(self, dopplers: T, waveform: Waveform) -> T:
        """The Doppler in Hz for `dopplers` in cycles per frame, positive if a target approaches."""
        _require_waveform(waveform)
        return dopplers * (-self.sample_rate_hz / waveform.samples)

    def velocity_mps(self, dopplers: T, waveform: Waveform) -> T:
        """The velocity in m/s for `dopplers` in cycles per frame.

        An approaching target is positive. To convert a standard deviation, take the absolute value.
        """
        return self.doppler_hz(dopplers, waveform) / self._hertz_a_mps

    def limits(self, waveform: Waveform) -> Limits:
        """What a waveform can see in this scene.

        Returns:
            `range_resolution_m` and `velocity_resolution_mps`, which reach to the first null of the
            ambiguity function. `unambiguous_range_m` has the delay of OFDM's prefix, or about half
            the frame of any other waveform. `unambiguous_speed_mps` has a Doppler of half the
            sample rate.
        """
        _require_waveform(waveform)
        cell = resolution_cell(waveform)
        return Limits(
            range_resolution_m=self.range_m(cell.delay),
            velocity_resolution_mps=self.velocity_mps(-cell.doppler, waveform),
            unambiguous_range_m=self.range_m(float(unambiguous_delay(waveform))),
            unambiguous_speed_mps=self.velocity_mps(-waveform.samples / 2, waveform),
        )

    def require_waveform(self, waveform: Waveform) -> None:
        limits = self.limits(waveform)
        longer = "frame" if waveform.prefix().length is None else "prefix"
        require(
            self.max_range_m <= limits.unambiguous_range_m,
            f"The scene reaches to {self.max_range_m:,g} m, and {waveform.label} is unambiguous "
            f"only to {math.floor(limits.unambiguous_range_m):,} m. Lower max_range_m and any "
            f"ranges_m, or lengthen the {longer}.",
        )
        require(
            self.max_speed_mps < limits.unambiguous_speed_mps,
            f"The scene reaches to {self.max_speed_mps:,g} m/s, and speeds are unambiguous only "
            f"below {limits.unambiguous_speed_mps:,.0f} m/s. Lower max_speed_mps and any "
            "velocities_mps, or lower the carrier.",
        )

    def require_link(self, antennas: Antennas, duration: float) -> None:
        require(antennas.is_single, "A scene takes one antenna at each end. Remove the others.")

    def draw_frame(
        self, rng: np.random.Generator, _: str, __: int, max_doppler: float, ___: bool, /
    ) -> Draw:
        """Importance sampling changes nothing, as no target fades."""
        count = len(self.powers)
        phases, places, speeds = rng.random((3, count))
        # Points that are even over the spare room stay even once the gaps are put in.
        ranges = places * self._room + places.argsort().argsort() * self._spacing
        velocities = (2 * speeds - 1) * self.max_speed_mps
        ranges = ranges if self._ranges is None else self._ranges
        velocities = velocities if self._velocities is None else self._velocities
        gains = np.sqrt(self.powers) * np.exp(2j * np.pi * phases)
        dopplers = -velocities * max_doppler / (self.max_speed_mps or 1)
        return Draw(gains, ranges / self.range_m(1.0), dopplers, gains, dopplers, 1.0)

    def draw_users(self, *_: object) -> list[Draw]:
        raise NotImplementedError("`require_link` refuses several antennas.")

    def describe(self, waveform: Waveform) -> str:
        count = len(self.powers)
        return (
            f"{count} target{'s' * (count > 1)} within {self.max_range_m:g} m and "
            f"±{self.max_speed_mps:g} m/s, {self.describe_radio(waveform)}"
        )

    def describe_radio(self, waveform: Waveform) -> str:
        return (
            f"{'there and back' if self.round_trip else 'one way'}, at {self.carrier_hz / 1e9:g} "
            f"GHz and {self.sample_rate_hz / 1e6:g} MHz; {self.limits(waveform).describe()}"
        )


def _require_waveform(given: object) -> None:
    require(isinstance(given, Waveform), "Pass a waveform here, such as link.waveform.")


def _listed(name: str, given: object, lowest: float) -> np.ndarray | None:
    if given is None:
        return None
    values = np.ravel(np.array(given, object)).tolist()
    require(0 < len(values) <= MOST_TARGETS, f"{name} must hold 1 to {MOST_TARGETS} values.")
    for value in values:
        require_number(f"A value of {name}", value, lowest)
    return np.array(values, float)


def _largest(name: str, given: float | None, values: np.ndarray | None, default: float) -> float:
    reached = 0.0 if values is None else float(np.abs(values).max())
    if given is None:
        return max(default, reached)
    require_number(name, given, 0, 1e12)
    require(given >= reached, f"{name} is {given:g}, and a target is at {reached:g}. Raise it.")
    return given
