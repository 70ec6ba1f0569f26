"""The statistics of the paths, and drawing one frame's."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from afbm_torch.arguments import all_parameters
from afbm_torch.channels.antennas import Antennas
from afbm_torch.channels.base import (
    CARRIER_HZ,
    DELAYS,
    SINUSOIDS,
    USERS,
    ChannelSource,
    Draw,
    checked_range,
    child_generator,
    complex_normal,
    user_generator,
)
from afbm_torch.channels.correlation import (
    Correlation,
    checked_correlation,
    correlated,
    plane_wave,
)
from afbm_torch.channels.exact_knowledge import exact, told
from afbm_torch.channels.from_file import ChannelFile
from afbm_torch.channels.importance import deepen, deepen_one
from afbm_torch.channels.profiles import (
    ProfileTable,
    fixed_profile,
    has_delay_spread,
    keys_without_meaning,
    profile_name,
    table_in_file,
)
from afbm_torch.channels.propagation import Paths
from afbm_torch.channels.recording import is_recording
from afbm_torch.channels.sinusoids import spread_cosines, spread_gains
from afbm_torch.errors import (
    require,
    require_integer,
    require_number,
    require_positive,
    suggest,
)
from afbm_torch.waveforms.base import Waveform

# TR 38.901, section 7.7.2, has +0.7 under exp(+j2πft). Our Doppler term is exp(−j2πfi/M).
_LINE_OF_SIGHT_COSINE = -0.7


class ChannelModel(ChannelSource):
    """Draws each frame's paths: Rayleigh gains, and Dopplers f_max·cos θ with θ uniform.

    The mean powers sum to 1, and single frames are not normalised. A Doppler f turns its path by
    exp(−j2πfi/M), which is the opposite of 3GPP's and Sionna's sign. `paths`, `max_doppler`,
    `speed_kmh` and both offsets may be a range (lowest, highest), from which each frame draws
    uniformly. For other statistics, override `draw` in a subclass.

    Args:
        profile: "random" (equal powers; the first delay 0, the others distinct), "awgn", "tdl-a" to
            "tdl-e" (3GPP TR 38.901), "epa", "eva", "etu" (TS 36.101), or a CSV file. A dict holds
            `powers_db`, one of `delays_ns`, `delays_samples` and `delays_normalised`, and perhaps
            `line_of_sight`. An .npz or .mat file holds whole channels instead, and takes the keys
            that the configuration lists for such a file.
        paths: The number of paths of "random"; 3 by default.
        max_delay: The largest delay of "random", in samples; 16 by default.
        max_doppler: f_max in `doppler_unit`; 2 if neither it nor `speed_kmh` is given.
        doppler_unit: "frame" is cycles per frame, "fft" is cycles per N samples (256 for other
            waveforms than AFBM), and "hz" is hertz.
        speed_kmh: Sets f_max together with `carrier_hz`.
        carrier_hz: The carrier for `speed_kmh`; 4 GHz by default.
        sample_rate_hz: Turns seconds into samples, and hertz into cycles per frame.
        delay_spread_ns: Scales the TDL profiles and normalised delays; 300 by default.
        gain_error: The variance of a detector's error in each gain, over that path's mean power.
        doppler_error: The standard deviation of its error in each Doppler, over f_max.
        fractional_delays: Use sinc taps in place of rounding the delays to whole samples. The
            delays of "random" are then spread evenly over 0 to `max_delay`.
        sinusoids: The tones of each path. With several, such as Sionna's 20, a path fades within
            the frame, with the Jakes spectrum.
        integer_dopplers: Round each Doppler to whole cycles per frame, of at most f_max.
        exact_delays: Fractional delays whose sinc is not cut, as on the air. That is slower.
        timing_offset: The frame arrives this many samples late.
        carrier_offset_hz: Δf, which turns the received samples by exp(+j2πΔf·t).
        correlation: Between a link's antennas: a pair (receiver, user), or 3GPP's "low" (0, 0),
            "medium" (0.9, 0.3), "medium-a" (0.3874, 0.3) or "high" (0.9, 0.9).

    Examples:
        >>> link = at.Link(at.AFBM(), at.ChannelModel(paths=5, speed_kmh=120))
        >>> list(link.frames(range(2)).paths.gains.shape)
        [2, 5]
    """

    def __new__(cls, *positional: Any, **named: Any) -> Any:
        if cls is ChannelModel and is_recording(named.get("profile", next(iter(positional), None))):
            keys = all_parameters(ChannelFile)
            for key in named:
                require(key in keys, f"A file of channels takes no {key}. {suggest(key, keys)}")
            return ChannelFile(*positional, **named)
        return super().__new__(cls, *positional, **named)

    def __init__(
        self,
        profile: str | ProfileTable = "random",
        *,
        paths: int | Sequence[int] | None = None,
        max_delay: int | None = None,
        max_doppler: float | Sequence[float] | None = None,
        doppler_unit: str = "frame",
        speed_kmh: float | Sequence[float] | None = None,
        carrier_hz: float = CARRIER_HZ,
        sample_rate_hz: float = 3.84e6,
        delay_spread_ns: float | None = None,
        gain_error: float = 0.0,
        doppler_error: float = 0.0,
        fractional_delays: bool = False,
        sinusoids: int = 1,
        integer_dopplers: bool = False,
        exact_delays: bool = False,
        timing_offset: float | Sequence[float] = 0.0,
        carrier_offset_hz: float | Sequence[float] = 0.0,
        correlation: Correlation | None = None,
    ) -> None:
        require_integer("sinusoids", sinusoids, 1, 1000)
        self.exact_delays, fractional_delays = exact_delays, fractional_delays or exact_delays
        self.fractional_delays, self.integer_dopplers = fractional_delays, integer_dopplers
        self.sinusoids = sinusoids
        self.name = profile_name(profile)
        if self.name == "table" and not isinstance(profile, Mapping):
            profile = table_in_file(Path(profile))
        self._resolved: dict[str, Any] = {"profile": profile if self.name == "table" else self.name}
        if correlation is not None:
            self.correlation = self._resolved["correlation"] = checked_correlation(correlation)
        require_positive("carrier_hz", carrier_hz)
        require_positive("sample_rate_hz", sample_rate_hz, 1e12)
        require_number("gain_error", gain_error, 0, 100)
        require_number("doppler_error", doppler_error, 0, 100)
        given = {
            "paths": paths,
            "max_delay": max_delay,
            "delay_spread_ns": delay_spread_ns,
            "max_doppler": max_doppler,
            "speed_kmh": speed_kmh,
        }
        for name in keys_without_meaning(profile):
            require(
                given[name] is None,
                f"{name} has no meaning for the profile {self.name}. Remove it or set it to null.",
            )
        if type(self) is ChannelModel:  # A subclass may have its own use for them.
            require(
                speed_kmh is not None or carrier_hz == CARRIER_HZ,
                "carrier_hz has no effect without speed_kmh. Give a speed, or remove it.",
            )
            require(
                speed_kmh is None or str(doppler_unit).lower() != "fft",
                "doppler_unit has no effect with speed_kmh. Remove one.",
            )
        self.sample_rate_hz = sample_rate_hz
        self.gain_error, self.doppler_error = gain_error, doppler_error
        self._set_doppler(max_doppler, doppler_unit, speed_kmh, carrier_hz)
        self._set_offsets(timing_offset, carrier_offset_hz)
        self.delays: np.ndarray | None = None
        self.line_of_sight = False
        self._fewest_paths: int | None = None
        if self.name == "random":
            self._set_random(3 if paths is None else paths, 16 if max_delay is None else max_delay)
        else:
            spread = 300.0 if delay_spread_ns is None else delay_spread_ns
            require_number("delay_spread_ns", spread, 0, 1e12)
            self._resolved["delay_spread_ns"] = spread if has_delay_spread(profile) else None
            table = fixed_profile(profile, sample_rate_hz, spread)
            self.powers, self.line_of_sight = table.powers, table.line_of_sight
            rounded = np.floor(table.delays + 0.5).astype(np.int64)
            self.delays = table.delays if fractional_delays else rounded
            self.max_delay = math.ceil(self.delays.max())
            self._distinct_delays = len(set(table.delays))
        self._is_sealed = type(self) is ChannelModel

    def _set_random(self, paths: int | Sequence[int], max_delay: int) -> None:
        fewest, most = checked_range("paths", paths, require_integer)
        require_integer("max_delay", max_delay, 0, 10**7)
        require(
            most <= max_delay + 1,
            f"{most} paths with distinct delays need a max_delay of at least {most - 1}.",
        )
        self.powers, self.max_delay = np.full(most, 1 / most), max_delay
        self._fewest_paths = fewest if fewest < most else None
        self._resolved |= {"paths": paths, "max_delay": max_delay}

    def draw_frame(
        self, rng: np.random.Generator, _: str, __: int, max_doppler: float, deepened: bool, /
    ) -> Draw:
        drawn = self.draw(rng, max_doppler, deepened)
        return drawn._replace(
            known_gains=told(drawn.known_gains, drawn.gains),
            known_dopplers=told(drawn.known_dopplers, drawn.dopplers),
        )

    def draw(self, rng: np.random.Generator, max_doppler: float, importance_sampling: bool) -> Draw:
        """Draw one frame's paths. Override this for statistics of your own, with one antenna.

        Draw only from `rng`, and take your settings in the constructor. Keep the mean powers at a
        sum of 1, or the SNR is off, and the delays within `max_delay`.

        Args:
            rng: The frame's own generator.
            max_doppler: f_max, in cycles per frame.
            importance_sampling: Whether deep fades may be drawn more often, with a lower weight. If
                you replace the gains, pass False on to this method.

        Returns:
            A named tuple of NumPy arrays [paths], which you change with `_replace`. It has the
            `gains`, the `delays` in samples, the `dopplers` in cycles per frame, and the frame's
            `weight`. A detector is told the true values, unless you change `known_gains` or
            `known_dopplers`.

        Examples:
            >>> class EqualGains(at.ChannelModel):
            ...     def draw(self, rng, max_doppler, importance_sampling):
            ...         paths = super().draw(rng, max_doppler, False)
            ...         return paths._replace(gains=paths.gains / abs(paths.gains) / 2)
            >>> at.Link(at.AFBM(), EqualGains(paths=4)).frames([0]).paths.gains.abs()
            tensor([[0.5000, 0.5000, 0.5000, 0.5000]])
        """
        # All options take the same random numbers, so that their frames stay paired.
        count = len(self.powers)
        gains, gain_errors = complex_normal(rng, 2 * count).reshape(2, count)
        cosines = np.cos(2 * np.pi * rng.random(count))
        doppler_errors, rung = rng.standard_normal(count), rng.random()
        delays = self.delays
        if delays is None:
            delays = np.append(0, 1 + rng.choice(self.max_delay, count - 1, replace=False))
        if self.name == "awgn":
            gains[0] = 1
        elif self.line_of_sight:
            gains[0], cosines[0] = gains[0] / abs(gains[0]), _LINE_OF_SIGHT_COSINE
        powers, used, max_doppler = self._within_ranges(rng, max_doppler)
        if self.fractional_delays and self.delays is None:
            delays = delays - (delays > 0) * child_generator(rng, DELAYS).random(count)
        weight, steady = 1.0, int(self.name == "awgn" or self.line_of_sight)
        if importance_sampling:
            gains[steady:used], weight = deepen(gains[steady:used], rung)
        if self.sinusoids > 1:
            gains, cosines, gain_errors, doppler_errors = self._as_sinusoids(
                child_generator(rng, SINUSOIDS), gains, cosines, steady, max_doppler
            )
            powers, delays = powers.repeat(self.sinusoids), delays.repeat(self.sinusoids)
        dopplers = self._dopplers(cosines, max_doppler)
        known_gains = np.sqrt(powers) * (gains + np.sqrt(self.gain_error) * gain_errors)
        known_dopplers = dopplers + max_doppler * self.doppler_error * doppler_errors
        return Draw(
            gains=np.sqrt(powers) * gains,
            delays=delays,
            dopplers=dopplers,
            known_gains=known_gains if self.gain_error else exact(known_gains),
            known_dopplers=known_dopplers if self.doppler_error else exact(known_dopplers),
            weight=weight,
        )

    def draw_users(
        self,
        rng: np.random.Generator,
        _: str,
        __: int,
        max_doppler: float,
        deepened: bool,
        antennas: Antennas,
        /,
    ) -> list[Draw]:
        """Each user has the delays and Dopplers of a single link, with new gains at every pair."""
        generators = [user_generator(rng, user) for user in range(antennas.users)]
        layouts = [self.draw(own, max_doppler, False) for own in generators]
        powers = [self._ray_powers(layout) for layout in layouts]
        steady = self.sinusoids * int(self.name == "awgn" or self.line_of_sight)
        pair = antennas.rx, antennas.tx

        def independent(own: np.random.Generator, rays: int) -> np.ndarray:
            return complex_normal(own, rays * math.prod(pair)).reshape(rays, *pair)

        counts = [int(np.count_nonzero(own[steady:])) for own in powers]
        fading, weight = list(map(independent, generators, counts)), 1.0
        if deepened:
            fading, weight = deepen_one(fading, child_generator(rng, USERS))
        draws = []
        for own, layout, mean, unit in zip(generators, layouts, powers, fading, strict=True):
            amplitudes = np.sqrt(mean)[:, None, None]
            gains = np.zeros((len(mean), *pair), complex)
            gains[:steady] = layout.gains[:steady, None, None] * plane_wave(own, *pair)
            rays = steady + np.flatnonzero(mean[steady:])
            gains[rays] = amplitudes[rays] * correlated(unit, self.correlation)
            known = gains + np.sqrt(self.gain_error) * amplitudes * independent(own, len(mean))
            draws.append(layout._replace(gains=gains, known_gains=known, weight=weight))
        return draws

    def require_link(self, antennas: Antennas, duration: float) -> None:
        own, ours = type(self), ChannelModel
        require(
            antennas.is_single or not self._draws_its_own or own.draw_users is not ours.draw_users,
            f"{own.__name__} draws its own gains for one antenna at each end. For several, save "
            "your channels as a file with Sionna's axes.",
        )

    def require_declared(self, paths: Paths, waveform: Waveform, has_pilot: bool) -> None:
        if not self._draws_its_own:
            return
        name, delay = type(self).__name__, float(paths.delays.max())
        require(
            delay <= self.delay_span[1],
            f"{name} drew a delay of {delay:g} samples, but the prefix and any receiver go by its "
            f"max_delay of {self.max_delay}. Pass a larger max_delay to its constructor.",
        )
        doppler = float(paths.dopplers.abs().max())
        most = self.max_doppler(waveform) + max(map(abs, self.doppler_offsets(waveform)))
        require(
            not has_pilot or doppler <= most * (1 + 1e-6),
            f"{name} drew a Doppler of {doppler:.3g} cycles per frame, but a receiver searches "
            f"only up to {most:.3g}. Pass a larger max_doppler to its constructor.",
        )

    @property
    def _draws_its_own(self) -> bool:
        own = type(self)
        return own.draw is not ChannelModel.draw or own.draw_frame is not ChannelModel.draw_frame

    def _ray_powers(self, layout: Draw) -> np.ndarray:
        """The mean power of each sinusoid, where a frame may use only some of the paths."""
        powers = self.powers * layout.gains.reshape(len(self.powers), -1).any(1)
        return np.asarray((powers / powers.sum() / self.sinusoids).repeat(self.sinusoids))

    def _dopplers(self, cosines: np.ndarray, max_doppler: float) -> np.ndarray:
        dopplers, most = max_doppler * cosines, math.floor(max_doppler)
        return dopplers.round().clip(-most, most) if self.integer_dopplers else dopplers

    def _as_sinusoids(
        self,
        rng: np.random.Generator,
        gains: np.ndarray,
        cosines: np.ndarray,
        steady: int,
        max_doppler: float,
    ) -> tuple[np.ndarray, ...]:
        """Their gains, cosines and errors in both. The first `steady` paths do not fade."""
        shape = (len(gains), self.sinusoids)
        fresh, gain_errors = complex_normal(rng, 2 * math.prod(shape)).reshape(2, *shape)
        own_cosines = spread_cosines(rng, *shape)
        fresh[:steady], own_cosines[:steady] = 0, cosines[:steady, None]
        own_gains = spread_gains(gains, fresh, self._dopplers(own_cosines, max_doppler))
        errors = gain_errors / np.sqrt(self.sinusoids), rng.standard_normal(shape)
        return tuple(values.ravel() for values in (own_gains, own_cosines, *errors))

    def _within_ranges(
        self, rng: np.random.Generator, max_doppler: float
    ) -> tuple[np.ndarray, int, float]:
        """This frame's mean powers, how many of them are not 0, and its f_max."""
        powers, used = self.powers, len(self.powers)
        if self._fewest_paths or self._least_doppler_share < 1:
            (child,) = rng.spawn(1)  # The frame's own stream stays as it is without a range.
            max_doppler *= child.uniform(self._least_doppler_share, 1)
            if self._fewest_paths:
                used = int(child.integers(self._fewest_paths, used + 1))
                powers = (np.arange(len(powers)) < used) / used
        return powers, used, max_doppler

    def describe(self, waveform: Waveform) -> str:
        kind = "exact " if self.exact_delays else "fractional " * self.fractional_delays
        delays = f"{kind}delays 0 to {self.max_delay}"
        if self.delays is not None and not self.fractional_delays:
            delays = f"delays {sorted(set(self.delays.tolist()))}"
        fewest = f"{self._fewest_paths} to " if self._fewest_paths else ""
        name = type(self).__name__ if self._draws_its_own else self.name
        fading = f" of {self.sinusoids} sinusoids" if self.sinusoids > 1 else ""
        return (
            f"{name} channel, {fewest}{len(self.powers)} paths{fading}, {delays} samples, "
            f"{'integer ' * self.integer_dopplers}{self._doppler_text(waveform)}"
            + self._offsets_text()
            + (f", {self.correlation} antenna correlation" if self.correlation else "")
        )

    def concerns(self, waveform: Waveform) -> list[str]:
        found = []
        if self.delays is not None and len(set(self.delays)) < self._distinct_delays:
            found.append(
                f"Paths merge: {self._distinct_delays} delays round to {len(set(self.delays))} "
                f"whole samples at {self.sample_rate_hz / 1e6:g} MHz. Each path keeps its own gain "
                "and Doppler; fractional_delays keeps them apart."
            )
        if self.integer_dopplers and 0 < self.max_doppler(waveform) < 1:
            found.append("f_max is below one cycle per frame, so every integer Doppler is 0.")
        return found + super().concerns(waveform)


# What the constructor returns must pass for one of its instances.
ChannelModel.register(ChannelFile)
