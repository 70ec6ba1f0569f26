"""The links on which the receivers are tested, each with the SNRs around its BER of 1e-3."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import afbm_torch as at

STREET = {
    "profile": str(Path(__file__).with_name("street.npz")),  # From street_scene.py.
    "normalise": "channel",
    "split": [0, 0.1, 0.9],
}


class Row(NamedTuple):
    waveform: Callable[[], at.Waveform]
    channel: dict[str, Any]
    share: float
    snr_db: list[float]
    """For QPSK. 16-QAM takes 7 dB more."""
    estimate_noise: bool = False
    importance_sampling: bool = True
    frames: int = 384
    """Fewer where exact EP is slow, as H is dense."""

    def link(self, modulation: str = "qpsk", **more: Any) -> at.Link:
        with warnings.catch_warnings(action="ignore", category=at.LinkWarning):
            channel = at.ChannelModel(**self.channel)
            return at.Link(
                self.waveform(), channel, modulation, "time", pilot_share=self.share, **more
            )

    def snrs(self, modulation: str = "qpsk") -> list[float]:
        return [snr_db + 7 * (modulation == "16qam") for snr_db in self.snr_db]


FRACTIONAL = {"fractional_delays": True}
OFFSETS = {"exact_delays": True, "timing_offset": [-2, 2], "carrier_offset_hz": [-3000, 3000]}


def fading(profile: str, share: float, snr_db: list[float], frames: int = 384) -> Row:
    channel = {"profile": profile, "sinusoids": 20} | FRACTIONAL
    return Row(at.AFBM, channel, share, snr_db, importance_sampling=False, frames=frames)


SPARSE = {
    "whole": Row(at.AFBM, {}, 0.08, [14, 16]),
    "fractional": Row(at.AFBM, FRACTIONAL, 0.08, [14, 16.5]),
    "offsets": Row(at.AFBM, OFFSETS, 0.08, [14, 16.5], estimate_noise=True, frames=256),
}
WAVEFORMS = {
    "phydyas": Row(lambda: at.AFBM(prototype="phydyas"), FRACTIONAL, 0.08, [14, 16.5], frames=256),
    "afdm": Row(at.AFDM, FRACTIONAL, 0.1, [14, 17], frames=192),
    "otfs": Row(at.OTFS, FRACTIONAL, 0.1, [14, 17], frames=192),
}
FADING = {"tdl-c": fading("tdl-c", 0.12, [15, 18, 19], frames=768)}
NEVER_TRAINED = {
    "tdl-a": fading("tdl-a", 0.12, [15.5, 18.5]),
    "tdl-d": fading("tdl-d", 0.12, [11, 13.5], frames=256),
    "eva": Row(at.AFBM, {"profile": "eva"} | FRACTIONAL, 0.12, [14, 15.5, 18.5], frames=256),
    "ofdm": Row(at.OFDM, FRACTIONAL, 0.1, [20, 24], frames=256),
    "street": Row(at.AFBM, STREET, 0.12, [14, 20, 26], importance_sampling=False, frames=360),
}
WIDE = {"max_delay": 10, "max_doppler": 5} | FRACTIONAL
SHORT = {"afdm-128": Row(lambda: at.AFDM(128), WIDE, 0.25, [18], False, False, frames=1536)}
ROWS = SPARSE | WAVEFORMS | FADING | NEVER_TRAINED | SHORT
