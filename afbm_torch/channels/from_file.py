"""A channel model that replays a user's own channels."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from afbm_torch.channels.model import ChannelModel, Draw
from afbm_torch.channels.recording import read_recording
from afbm_torch.errors import InputError, choose, require, require_positive
from afbm_torch.waveforms.base import Waveform

_WIDE_SPREAD_DB = 15


class ChannelFile(ChannelModel):
    """What `ChannelModel("rays.npz")` gives: the paths in an .npz or .mat file.

    The file holds `gains`, `delays` in seconds and `dopplers` in Hz with 3GPP's sign, each
    [channels, paths]. A negative delay marks an unused path. Delays count from a channel's first.

    Args:
        split: The shares of training, validation and test, which follow each other in the file.
        normalise: To a mean power of 1 over the "file", or to a power of 1 in each "channel".
        fractional_delays: False rounds the delays to whole samples.
        digest: Of the channels. A stored link has it, and refuses a file that has changed.
    """

    def __init__(
        self,
        profile: str,
        *,
        sample_rate_hz: float = 3.84e6,
        split: Sequence[float] = (0.7, 0.1, 0.2),
        normalise: str = "file",
        fractional_delays: bool = True,
        digest: str | None = None,
    ) -> None:
        require_positive("sample_rate_hz", sample_rate_hz, 1e12)
        self._recording = recording = read_recording(Path(profile).absolute())
        require(
            digest in (None, recording.digest),
            f"{profile} has changed since this link was stored, so its test channels may have been "
            "trained on. Restore it, or set digest to null.",
        )
        self._streams, powers = recording.split(split), recording.powers
        require(
            self._streams["validation"] and self._streams["test"],
            f"{profile} holds {len(powers)} distinct channels, of which the split {list(split)} "
            "leaves none for validation or test. Add channels, or change split.",
        )
        by_channel = choose("normalise", normalise, ("file", "channel")) == "channel"
        scale = powers[:, None] if by_channel else powers.mean()
        self._gains = recording.gains / np.sqrt(scale)
        delays = recording.delays_s * sample_rate_hz
        require(
            delays.max() < 1e7,
            f"{profile} has a delay of {recording.delays_s.max():.3g} s. Give delays in seconds.",
        )
        self._delays = delays if fractional_delays else np.floor(delays + 0.5).astype(np.int64)
        self._resolved = {"profile": str(recording.path), "digest": recording.digest}
        self._set_doppler(float(np.abs(recording.dopplers_hz).max()), "hz", None, 1.0)
        self.name, self.sample_rate_hz = "file", sample_rate_hz
        self.fractional_delays, self.max_delay = fractional_delays, math.ceil(self._delays.max())
        self.powers = np.square(np.abs(self._gains)).mean(0)
        self.gain_error = self.doppler_error = 0.0
        self.line_of_sight = False

    def distinct_frames(self, stream: str) -> float:
        return len(self._streams[stream])

    def draw(self, rng: np.random.Generator, max_doppler: float, importance_sampling: bool) -> Draw:
        raise InputError("A file's channels depend on the stream. Take them from Link.frames.")

    def draw_frame(
        self,
        rng: np.random.Generator,
        stream: str,
        index: int,
        max_doppler: float,
        importance_sampling: bool,
    ) -> Draw:
        """Each pass takes every channel of the stream once. Importance sampling changes nothing."""
        own = self._streams[stream]
        require(own, f"split leaves no channel of {self._recording.path} to train on. Change it.")
        row = own[index * _scattering_step(len(own)) % len(own)]
        share = self._recording.dopplers_hz[row] / (self._max_doppler or 1)
        gains, dopplers = self._gains[row], -max_doppler * share
        return Draw(gains, self._delays[row], dopplers, gains, dopplers, 1.0)

    def describe(self, waveform: Waveform) -> str:
        counts = ", ".join(f"{len(rows)} {stream}" for stream, rows in self._streams.items())
        return (
            f"channels from {self._recording.path.name} ({counts}), up to {len(self.powers)} "
            f"paths, delays up to {self.max_delay} samples, {self._doppler_text(waveform)}"
        )

    def concerns(self, waveform: Waveform) -> list[str]:
        found = self._chirp_concerns(waveform)
        powers = np.square(np.abs(self._gains)).sum(1)
        if (spread := 10 * np.log10(powers.max() / np.median(powers))) > _WIDE_SPREAD_DB:
            found.append(
                f"The strongest channel is {spread:.0f} dB above the median, so most frames lie "
                "far below the stated SNR. normalise: channel removes the path loss."
            )
        return found


def _scattering_step(count: int) -> int:
    """A step that visits all `count` rows, and spreads any few in a row over the whole range."""
    step = round(count * (math.sqrt(5) - 1) / 2)
    return next(one for one in range(step, step + count + 1) if math.gcd(one, count) == 1)
