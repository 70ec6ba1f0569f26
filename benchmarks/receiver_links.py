"""The listed links on which the receiver's flag is tested. `losses.py` takes channels from them."""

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
FRACTIONAL = {"fractional_delays": True}
OFFSETS = {"exact_delays": True, "timing_offset": [-2, 2], "carrier_offset_hz": [-3000, 3000]}


class Row(NamedTuple):
    waveform: Callable[[], at.Waveform]
    channel: dict[str, Any]
    share: float

    def link(self, modulation: str) -> at.Link:
        with warnings.catch_warnings(action="ignore", category=at.LinkWarning):
            channel = at.ChannelModel(**self.channel)
            return at.Link(self.waveform(), channel, modulation, "time", pilot_share=self.share)


def fading(profile: str) -> Row:
    return Row(at.AFBM, {"profile": profile, "sinusoids": 20} | FRACTIONAL, 0.12)


ROWS = {
    "whole": Row(at.AFBM, {}, 0.08),
    "fractional": Row(at.AFBM, FRACTIONAL, 0.08),
    "offsets": Row(at.AFBM, OFFSETS, 0.08),
    "phydyas": Row(lambda: at.AFBM(prototype="phydyas"), FRACTIONAL, 0.08),
    "afdm": Row(at.AFDM, FRACTIONAL, 0.1),
    "otfs": Row(at.OTFS, FRACTIONAL, 0.1),
    "tdl-c": fading("tdl-c"),
    "tdl-a": fading("tdl-a"),
    "tdl-d": fading("tdl-d"),
    "eva": Row(at.AFBM, {"profile": "eva"} | FRACTIONAL, 0.12),
    "ofdm": Row(at.OFDM, FRACTIONAL, 0.1),
    "street": Row(at.AFBM, STREET, 0.12),
    "afdm-128": Row(lambda: at.AFDM(128), {"max_delay": 10, "max_doppler": 5} | FRACTIONAL, 0.25),
}
