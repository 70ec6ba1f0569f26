"""A channel model that replays a user's own channels."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from afbm_torch.channels.antennas import Antennas
from afbm_torch.channels.base import CARRIER_HZ, ChannelSource, Draw, user_generator
from afbm_torch.channels.recording import FileContents, Recording
from afbm_torch.channels.recording_file import read_recording
from afbm_torch.errors import InputError, choose, require, require_integer, require_positive
from afbm_torch.waveforms.base import Waveform

SPLIT = (0.7, 0.1, 0.2)
_WIDE_SPREAD_DB = 10
# An echo that has gone 30 km further.
_LONGEST_DELAY_S = 1e-4


class ChannelFile(ChannelSource):
    """What `ChannelModel("rays.npz")` gives: the paths in an .npz or .mat file.

    The file holds `gains`, `delays` in seconds and perhaps `dopplers` in Hz with 3GPP's sign, each
    [channels, paths]. A negative delay marks an unused path. Delays count from a channel's first.
    For several antennas or instants, it holds the gains and delays of Sionna's `cir()`.

    Args:
        split: The shares of training, validation and test, which follow each other in the file.
        normalise: To a mean power of 1 in each part of the "split", or to 1 in each "channel".
        fractional_delays: False rounds the delays to whole samples.
        max_delay: In samples: the largest that a receiver looks for. Later paths are still sent.
        channels_axis: "first" or "last", where the file does not show it.
        passband: Whether the gains lack the carrier's phase. By default their phases decide.
        carrier_hz: For gains in passband, and for `speed_kmh`.
        speed_kmh: For a file without Dopplers, which is otherwise static. Each frame draws them.
        instant_rate_hz: The rate of the instants on the last axis of Sionna's gains.
        exact_delays, timing_offset, carrier_offset_hz: As for `ChannelModel`.
        stored: What a stored link notes of the file: its `digest`, by which a change is refused,
            and its `delay_s` and `doppler_hz`, with which a receiver works without the file.
    """

    def __init__(
        self,
        profile: str,
        *,
        sample_rate_hz: float = 3.84e6,
        split: Sequence[float] = SPLIT,
        normalise: str = "split",
        fractional_delays: bool = True,
        max_delay: int | None = None,
        channels_axis: str | None = None,
        passband: bool | None = None,
        carrier_hz: float | None = None,
        speed_kmh: float | None = None,
        exact_delays: bool = False,
        timing_offset: float | Sequence[float] = 0.0,
        carrier_offset_hz: float | Sequence[float] = 0.0,
        instant_rate_hz: float | None = None,
        stored: dict[str, str | float] | None = None,
    ) -> None:
        require_positive("sample_rate_hz", sample_rate_hz, 1e12)
        require_positive("carrier_hz", CARRIER_HZ if carrier_hz is None else carrier_hz)
        require_integer("max_delay", max_delay or 0, 0, 10**7)
        require_positive("instant_rate_hz", 1 if instant_rate_hz is None else instant_rate_hz)
        self._known_for_s = math.inf
        self.name, self.sample_rate_hz = "file", sample_rate_hz
        self.fractional_delays, self.exact_delays = fractional_delays or exact_delays, exact_delays
        self._set_offsets(timing_offset, carrier_offset_hz)
        self._path, self.powers = Path(profile).absolute(), np.ones(1)
        self._draws_dopplers = speed_kmh is not None
        self._streams: dict[str, Recording] = {}
        self._obstacle = (
            f"There is no file {self._path}, whose channels this link was stored with. Name its "
            "new place or another channel with --profile, or pass another link."
        )
        if self._path.exists() or not stored:
            contents = read_recording(self._path, channels_axis, instant_rate_hz)
            self.antennas, self._known_for_s = contents.recording.antennas, contents.known_for_s
            recording, was_stored = contents.recording, bool(stored)
            require(
                not stored or stored.get("digest") == contents.digest,
                f"{profile} has changed since this link was stored, so its test channels may have "
                "been trained on. Restore it, or set link.channel.stored to null if they are new.",
            )
            assumed = recording.up_to(math.inf if max_delay is None else max_delay / sample_rate_hz)
            stored = {"digest": contents.digest, "delay_s": float(assumed.delays_s.max())}
            stored["doppler_hz"] = float(np.abs(recording.dopplers_hz).max())
            try:
                self._require_separate_channels(contents, was_stored)
                self._require_unaliased(contents)
                recording = self._in_baseband(contents, passband, carrier_hz)
                self._take(recording.without_repeats(), split, normalise)
            except InputError as error:
                if not was_stored:
                    raise
                self._obstacle = str(error)  # A stored receiver still opens, and decodes.
        self._resolved = {"profile": str(self._path), "stored": stored}
        self._doppler_hz = float(stored["doppler_hz"])
        given = None if self._draws_dopplers else self._doppler_hz
        self._set_doppler(given, "hz", speed_kmh, carrier_hz or CARRIER_HZ)
        self._assumed_delay = self._whole_samples(float(stored["delay_s"]))
        latest = (part.delays_s.max(initial=0) for part in self._streams.values())
        self.max_delay = max([self._assumed_delay, *map(self._whole_samples, latest)])
        self._is_sealed = type(self) is ChannelFile

    @property
    def assumed_delay(self) -> int:
        return self._assumed_delay

    def _require_separate_channels(self, contents: FileContents, was_stored: bool) -> None:
        require(
            not (contents.is_likely_transposed if was_stored else contents.may_be_transposed),
            f"The gains in {self._path} may be [channels, paths] or [paths, channels]. Say where "
            "the channels lie: set link.channel.channels_axis to first or last.",
        )
        require(
            contents.recording.delays_s.max() < _LONGEST_DELAY_S,
            f"{self._path} has a delay of {contents.recording.delays_s.max():.3g} s. Give them in "
            "seconds.",
        )
        require(
            not contents.recording.holds_fade_samples(),
            f"The rows of the gains in {self._path} are nearly copies of each other, like samples "
            "of one fading channel, so the test would repeat the training. Save one row for each "
            "independent channel.",
        )
        require(
            not (self._draws_dopplers and contents.recording.dopplers_hz.any()),
            f"speed_kmh has no effect, as {self._path} has its own Dopplers. Remove it.",
        )

    def _require_unaliased(self, contents: FileContents) -> None:
        require(not contents.aliasing, f"The Dopplers in {self._path} alias: {contents.aliasing}")
        fastest = np.abs(contents.recording.dopplers_hz).max()
        require(
            fastest < self.sample_rate_hz / 2,
            f"{self._path} has a Doppler of {fastest:.3g} Hz, which is over half the link's sample "
            "rate. Give the Dopplers and any instant_rate_hz in Hz, without the carrier.",
        )

    def _in_baseband(
        self, contents: FileContents, passband: bool | None, carrier_hz: float | None
    ) -> Recording:
        recording, first_delays_s = contents.recording, contents.first_delays_s
        require(
            recording.gains.imag.any() or passband is not None,
            f"The gains in {self._path} are real, so they may be in dB or lack their phases. Give "
            "them complex. If they are amplitudes, set link.channel.passband to true or false.",
        )
        if recording.lacks_carrier_phase(first_delays_s) if passband is None else passband:
            if carrier_hz is None:
                raise InputError(
                    f"The gains in {self._path} are taken as passband, without the carrier's "
                    "phase, like Sionna's Paths.a. Set link.channel.carrier_hz. If they are in "
                    "baseband, set link.channel.passband to false."
                )
            require(
                carrier_hz >= self.sample_rate_hz / 2,
                f"A carrier of {carrier_hz:g} Hz lies within the band. Give it in Hz, as in 3.5e9.",
            )
            return recording.in_baseband(carrier_hz, first_delays_s)
        require(
            carrier_hz is None or self._draws_dopplers,
            f"carrier_hz has no effect, as the gains in {self._path} are taken as baseband. "
            "Remove it, or set passband to true if they lack the carrier's phase.",
        )
        return recording

    def _take(self, recording: Recording, split: Sequence[float], normalise: str) -> None:
        normalise = choose("normalise", normalise, ("split", "channel"))
        parts, count = recording.split(split), len(recording.gains)
        require(
            len(parts["validation"].gains) and len(parts["test"].gains),
            f"{self._path} holds {count} distinct channels, of which the split {list(split)} "
            "leaves none for validation or test. Both need some, as baselines are tuned.",
        )
        self._streams = {
            name: part.normalised(normalise == "channel") for name, part in parts.items()
        }
        test = self._streams["test"]
        self.powers = test.by_user(np.square(np.abs(test.gains)).mean(0)).mean((0, 2, 3))

    def require_link(self, antennas: Antennas, duration: float) -> None:
        held = self.antennas or antennas
        require(
            antennas == held,
            f"{self._path} holds channels for {held.describe()}, and the link has "
            f"{antennas.describe()}. Give the link the file's numbers, or save another file.",
        )
        require(
            duration / self.sample_rate_hz <= self._known_for_s,
            f"The instants in {self._path} cover {1e6 * self._known_for_s:.0f} µs, and a frame "
            f"lasts {1e6 * duration / self.sample_rate_hz:.0f} µs. Save more instants.",
        )

    def _in_samples(self, delays_s: np.ndarray) -> np.ndarray:
        delays = delays_s * self.sample_rate_hz
        return delays if self.fractional_delays else np.floor(delays + 0.5).astype(np.int64)

    def _whole_samples(self, delay_s: float) -> int:
        return math.ceil(self._in_samples(np.array(delay_s)) - 1e-9)

    def _channels(self, stream: str) -> Recording:
        require(self._streams, self._obstacle)
        return self._streams[stream]

    def distinct_frames(self, stream: str) -> float:
        return len(self._channels(stream).gains)

    def draw_frame(
        self, rng: np.random.Generator, stream: str, index: int, max_doppler: float, _: bool
    ) -> Draw:
        """Each pass takes every channel of the stream once. Importance sampling changes nothing."""
        one = self._draw_user(rng, stream, index, max_doppler, 0)
        return one._replace(gains=one.gains[:, 0, 0], known_gains=one.gains[:, 0, 0])

    def draw_users(
        self,
        rng: np.random.Generator,
        stream: str,
        index: int,
        max_doppler: float,
        _: bool,
        antennas: Antennas,
    ) -> list[Draw]:
        return [
            self._draw_user(user_generator(rng, user), stream, index, max_doppler, user)
            for user in range(antennas.users)
        ]

    def _draw_user(
        self, rng: np.random.Generator, stream: str, index: int, max_doppler: float, user: int
    ) -> Draw:
        own = self._channels(stream)
        count = len(own.gains)
        require(count, f"split leaves no channel of {self._path} to train on. Change it.")
        row = index * _scattering_step(count) % count
        gains = own.by_user(own.gains[row])[user]
        delays_s, hertz = (
            own.by_user(x[row])[user, :, 0, 0] for x in (own.delays_s, own.dopplers_hz)
        )
        cosines = -hertz / (self._doppler_hz or 1)
        if self._draws_dopplers:
            cosines = np.cos(2 * np.pi * rng.random(len(gains)))
        dopplers = max_doppler * cosines
        delays = self._in_samples(delays_s).clip(max=self.max_delay)
        return Draw(gains, delays, dopplers, gains, dopplers, 1.0)

    def describe(self, waveform: Waveform) -> str:
        counts = ", ".join(f"{len(part.gains)} {name}" for name, part in self._streams.items())
        held = f"({counts}), up to {len(self.powers)} paths" if counts else "(not read)"
        late = self.max_delay > self.assumed_delay
        return (
            f"channels from {self._path.name} {held}, delays up to {self.max_delay} samples"
            + f" (a receiver assumes {self.assumed_delay})" * late
            + f", {self._doppler_text(waveform) if self._max_doppler else 'static'}"
            + self._offsets_text()
        )

    def concerns(self, waveform: Waveform) -> list[str]:
        found = super().concerns(waveform)
        if (test := self._streams.get("test")) is None:
            return found
        if (spread := -10 * np.log10(np.median(test.user_powers))) > _WIDE_SPREAD_DB:
            found.append(
                f"The median test channel is {spread:.0f} dB below their mean, for which the SNR "
                "is stated. normalise: channel removes the path loss."
            )
        return found


def _scattering_step(count: int) -> int:
    """A step that visits all `count` rows, and spreads any few in a row over the whole range."""
    step = round(count * (math.sqrt(5) - 1) / 2)
    return next(one for one in range(step, step + count + 1) if math.gcd(one, count) == 1)
