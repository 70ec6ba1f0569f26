"""A channel model that replays a user's own channels."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from afbm_torch.channels.model import ChannelModel, Draw
from afbm_torch.channels.recording import Recording, read_recording
from afbm_torch.errors import InputError, choose, require, require_integer, require_positive
from afbm_torch.waveforms.base import Waveform

_WIDE_SPREAD_DB = 10
# An echo that has gone 30 km further.
_LONGEST_DELAY_S = 1e-4


class ChannelFile(ChannelModel):
    """What `ChannelModel("rays.npz")` gives: the paths in an .npz or .mat file.

    The file holds `gains`, `delays` in seconds and `dopplers` in Hz with 3GPP's sign, each
    [channels, paths]. A negative delay marks an unused path. Delays count from a channel's first.

    Args:
        split: The shares of training, validation and test, which follow each other in the file.
        normalise: To a mean power of 1 in each part of the "split", or to 1 in each "channel".
        fractional_delays: False rounds the delays to whole samples.
        max_delay: In samples. Later paths are left out.
        channels_axis: "first" or "last". It is needed unless the first axis is the longer one.
        stored: What a stored link notes of the file: its `digest`, by which a change is refused,
            and its `delay_s` and `doppler_hz`, with which a receiver works without the file.
    """

    def __init__(
        self,
        profile: str,
        *,
        sample_rate_hz: float = 3.84e6,
        split: Sequence[float] = (0.7, 0.1, 0.2),
        normalise: str = "split",
        fractional_delays: bool = True,
        max_delay: int | None = None,
        channels_axis: str | None = None,
        stored: dict[str, str | float] | None = None,
    ) -> None:
        require_positive("sample_rate_hz", sample_rate_hz, 1e12)
        require_integer("max_delay", max_delay or 0, 0, 10**7)
        self.name, self.sample_rate_hz = "file", sample_rate_hz
        self.fractional_delays, self.line_of_sight = fractional_delays, False
        self.gain_error = self.doppler_error = 0.0
        self._path, self.powers = Path(profile).absolute(), np.ones(1)
        self._streams: dict[str, Recording] = {}
        if self._path.exists() or not stored:
            recording = read_recording(self._path, channels_axis)
            require(
                not stored or stored.get("digest") == recording.digest,
                f"{profile} has changed since this link was stored, so its test channels may have "
                "been trained on. Restore it, or set the channel's `stored` to null.",
            )
            stored = {"digest": recording.digest}
            if max_delay is not None:
                recording = recording.up_to(max_delay / sample_rate_hz)
            stored["delay_s"] = float(recording.delays_s.max())
            stored["doppler_hz"] = float(np.abs(recording.dopplers_hz).max())
            self._take(recording, split, choose("normalise", normalise, ("split", "channel")))
        self._resolved = {"profile": str(self._path), "stored": stored}
        self._set_doppler(float(stored["doppler_hz"]), "hz", None, 1.0)
        self.max_delay = math.ceil(self._in_samples(np.array(stored["delay_s"])) - 1e-9)

    def _take(self, recording: Recording, split: Sequence[float], normalise: str) -> None:
        require(
            recording.delays_s.max() < _LONGEST_DELAY_S,
            f"{self._path} has a delay of {recording.delays_s.max():.3g} s. Give them in seconds.",
        )
        parts, count = recording.split(split), len(recording.gains)
        require(
            len(parts["validation"].gains) and len(parts["test"].gains),
            f"{self._path} holds {count} distinct channels, of which the split {list(split)} "
            "leaves none for validation or test. Both need some, as baselines are tuned.",
        )
        self._streams = {
            name: part.normalised(normalise == "channel") for name, part in parts.items()
        }
        self.powers = np.square(np.abs(self._streams["test"].gains)).mean(0)

    def _in_samples(self, delays_s: np.ndarray) -> np.ndarray:
        delays = delays_s * self.sample_rate_hz
        return delays if self.fractional_delays else np.floor(delays + 0.5).astype(np.int64)

    def _channels(self, stream: str) -> Recording:
        require(
            self._streams,
            f"There is no file {self._path}, whose channels this link was stored with. Name its "
            "new place or another channel with --profile, or pass another link.",
        )
        return self._streams[stream]

    def distinct_frames(self, stream: str) -> float:
        return len(self._channels(stream).gains)

    def draw(self, rng: np.random.Generator, max_doppler: float, importance_sampling: bool) -> Draw:
        raise InputError("A file's channels depend on the stream. Take them from Link.frames.")

    def draw_frame(
        self, rng: np.random.Generator, stream: str, index: int, max_doppler: float, _: bool
    ) -> Draw:
        """Each pass takes every channel of the stream once. Importance sampling changes nothing."""
        own = self._channels(stream)
        count = len(own.gains)
        require(count, f"split leaves no channel of {self._path} to train on. Change it.")
        row = index * _scattering_step(count) % count
        gains, dopplers = (
            own.gains[row],
            -max_doppler * own.dopplers_hz[row] / (self._max_doppler or 1),
        )
        delays = self._in_samples(own.delays_s[row]).clip(max=self.max_delay)
        return Draw(gains, delays, dopplers, gains, dopplers, 1.0)

    def describe(self, waveform: Waveform) -> str:
        counts = ", ".join(f"{len(part.gains)} {name}" for name, part in self._streams.items())
        held = f"({counts}), up to {len(self.powers)} paths" if counts else "(not found)"
        return (
            f"channels from {self._path.name} {held}, delays up to {self.max_delay} samples, "
            f"{self._doppler_text(waveform)}"
        )

    def concerns(self, waveform: Waveform) -> list[str]:
        found = self._chirp_concerns(waveform)
        if (test := self._streams.get("test")) is None:
            return found
        if (spread := -10 * np.log10(np.median(test.powers))) > _WIDE_SPREAD_DB:
            found.append(
                f"The median test channel is {spread:.0f} dB below their mean, for which the SNR "
                "is stated. normalise: channel removes the path loss."
            )
        if not test.gains.imag.any():
            found.append(f"The gains in {self._path.name} are real. Give them complex, not in dB.")
        return found


def _scattering_step(count: int) -> int:
    """A step that visits all `count` rows, and spreads any few in a row over the whole range."""
    step = round(count * (math.sqrt(5) - 1) / 2)
    return next(one for one in range(step, step + count + 1) if math.gcd(one, count) == 1)
