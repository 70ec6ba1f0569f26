"""Links drawn at random, for weights that must not fail just beside a list of links.

docs/reference/configuration.md gives the ranges in words. Each draw makes a config's `link`.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from afbm_torch.channels.base import RANDOM_LINK, child_generator
from afbm_torch.channels.correlation import correlation_pair
from afbm_torch.channels.recording import STREAMS
from afbm_torch.errors import InputError, choose, require, require_integer
from afbm_torch.link.code import require_decoder
from afbm_torch.link.draws import frame_generator
from afbm_torch.link.layouts.embedded import largest_doppler
from afbm_torch.link.link import Link, LinkWarning
from afbm_torch.modulation import Modulation, constellation
from afbm_torch.receivers.limits import require_tractable
from afbm_torch.settings.layers import Layer
from afbm_torch.settings.links import build_links

T = TypeVar("T")
RANDOM = "random"
"""As an entry of `training.other_links`."""

# Each table has the odds of its keys.
_WAVEFORMS = {"afbm": 6, "afdm": 4, "otfs": 3, "ofdm": 5, "dfts_ofdm": 2}
_SIZES = {128: 2, 256: 4, 512: 5, 1024: 2, 1792: 1}
_MODULATIONS = {"qpsk": 8, "16qam": 7, "64qam": 5}
_PROFILES = {"random": 10, "tdl-b": 2, "tdl-c": 4, "tdl-d": 1, "tdl-e": 1, "epa": 1, "etu": 1}
_ONLY_TESTED = {"tdl-a": 3, "eva": 2}
_PATHS = {1: 1, 2: 2, 3: 4, 4: 3, 5: 2, 7: 2, 9: 1, 12: 1}
# Users, the antennas of each, and receive antennas.
_ANTENNAS = {
    (1, 1, 1): 22,
    (1, 1, 2): 3,
    (1, 1, 4): 2,
    (1, 2, 2): 1,
    (1, 2, 4): 1,
    (2, 1, 2): 2,
    (2, 1, 4): 5,
    (3, 1, 4): 1,
    (4, 1, 4): 1,
}
_CORRELATIONS = {"low": 5, "medium-a": 2, "medium": 1, "high": 2}
_HARDWARE = {"amplifier": 1, "iq_imbalance": 1, "phase_noise": 1, "converter": 1}
# Of symbols times pairs of antennas, which a frame's time and memory follow.
_LARGEST_FRAME = 4096
_SAMPLE_RATE_HZ = 3.84e6
_ATTEMPTS = 100


class RandomLink(NamedTuple):
    """What `random_link` draws."""

    link: Link
    snr_db: float
    """4 to 18 dB above Shannon's limit for the link's rate, or 4 to 12 dB with a code."""
    settings: Layer
    """The same link, as the section `link` of a config."""


def random_link(
    index: int,
    *,
    seed: int = 0,
    stream: str = "test",
    modulation: Modulation | None = None,
    coded: bool | None = None,
) -> RandomLink:
    """Draw a link with a pilot, and an SNR for it. Both depend only on the arguments.

    The waveform, size, modulation, code, pilot, channel, offsets, antennas and hardware are all
    drawn. TDL-A and EVA come up only in the test stream.

    Args:
        index: The link's number, from 0.
        seed: Another seed gives other links.
        stream: "train", "validation" or "test". Each has its own links, so train only on "train".
        modulation: By default it is drawn from QPSK, 16-QAM and 64-QAM.
        coded: By default half of the links have a code, which needs the extra `coding`.

    Returns:
        The `link`, its `snr_db`, and its `settings`. Saved as the YAML of `{"link": settings}`,
        those are a config for any command.

    Examples:
        >>> link, snr_db, settings = at.random_link(3, modulation="qpsk", coded=False)
        >>> r, noise_var = link.frames(range(2)).receive(snr_db)
        >>> len(r), settings["modulation"]
        (2, 'qpsk')
    """
    require_integer("index", index, 0)
    require_integer("seed", seed, 0)
    require(coded in (None, True, False), f"coded must be True, False or None, not {coded!r}.")
    stream = choose("stream", stream, STREAMS)
    dice = _Dice(child_generator(frame_generator(seed, stream, index), RANDOM_LINK))
    name, has_code = dice.pick(_MODULATIONS), dice.chance(0.5)
    points, has_code = constellation(modulation or name), has_code if coded is None else coded
    if has_code:
        require_decoder()
    for _ in range(_ATTEMPTS):
        settings = _section(dice, stream, points.bits, has_code)
        if link := _usable(settings | {"modulation": points}):
            return RandomLink(link, _snr_db(dice, link), settings | {"modulation": points.tolist()})
    raise InputError(f"No random link could be built for {points}. Use another modulation.")


class _Dice(NamedTuple):
    rng: np.random.Generator

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def pick(self, odds: Mapping[T, float]) -> T:
        bounds = np.cumsum(list(odds.values()))
        return list(odds)[np.searchsorted(bounds, self.rng.random() * bounds[-1])]

    def one_of(self, *values: T) -> T:
        return self.pick(dict.fromkeys(values, 1))

    def uniform(self, lowest: float, highest: float) -> float:
        return round(lowest + (highest - lowest) * self.rng.random(), 3)

    def log_uniform(self, lowest: float, highest: float) -> float:
        return round(lowest * (highest / lowest) ** self.rng.random(), 3)


def _usable(settings: Layer) -> Link | None:
    """None if it would be refused or warned of, or if no designer would choose its pilots.

    That is where guards take over half of the frame, or the DMRS is too rare for the Doppler.
    """
    try:
        with warnings.catch_warnings(action="error", category=LinkWarning):
            (link,) = build_links(settings)
        require_tractable(link)
    except (InputError, LinkWarning):
        return None
    assert link.pilot is not None
    layout, waveform = link.pilot.layout, link.waveform
    if layout and layout.name == "dmrs":
        rows = (~layout.data).reshape(waveform.window().count, -1).any(1).sum()
        return link if rows > 3 * largest_doppler(link.channel, waveform) else None
    return link if 2 * link.pilot.data_size >= waveform.size else None


def _section(dice: _Dice, stream: str, bits: int, has_code: bool) -> Layer:
    users, tx, rx = dice.pick(_ANTENNAS)
    size = dice.pick({k: v for k, v in _SIZES.items() if k * users * tx * rx <= _LARGEST_FRAME})
    kind = dice.pick(_WAVEFORMS)
    channel = _channel(dice, stream, size)
    frame_hz = _SAMPLE_RATE_HZ / (size * (2.5 if kind == "afbm" else 1))
    if dice.chance(0.25):
        late, off = dice.uniform(0, 2), round(dice.uniform(0, 0.7) * frame_hz)
        channel |= {"timing_offset": [-late, late], "carrier_offset_hz": [-off, off]}
    found: Layer = {"waveform": _waveform(dice, kind, size), "channel": channel, "domain": "time"}
    if rx > 1:
        found |= {"users": users, "tx_antennas": tx, "rx_antennas": rx}
        channel["correlation"] = dice.pick(_CORRELATIONS)
    if users > 1 and dice.chance(0.5):
        found["user_powers_db"] = [0, *(dice.uniform(-15, 0) for _ in range(users - 1))]
    if has_code:
        found["code_rate"] = dice.uniform(0.33, 0.8)
        found["decoder_iterations"] = dice.one_of(20, 40, 80)
    if dice.chance(0.2):
        found |= _hardware(dice, bits, frame_hz)
    is_rich = channel.get("paths", math.inf) > 4
    return found | _pilot(dice, kind, size / (users * tx) ** 0.5, is_rich)


def _waveform(dice: _Dice, kind: str, size: int) -> Layer:
    if kind == "afbm":
        width = 64 if size <= 256 and dice.chance(0.5) else 128
        sizes = {"subcarriers": width, "fft_size": 2 * width, "symbols": 2 * size // width}
        sizes["chirp_size"] = round(width * dice.one_of(2, 2, 1.5, 1.25))
        return {"type": kind, "prototype": dice.one_of("hermite", "hermite", "phydyas")} | sizes
    if kind == "afdm":
        return {"type": kind, "size": size}
    if kind == "otfs":
        bins = dice.one_of(4, 8, 16)
        return {"type": kind, "delay_bins": size // bins, "doppler_bins": bins}
    symbols = dice.one_of(*(count for count in (4, 8, 14) if size // count >= 32))
    width = 4 * round(size / symbols / 4)
    return {"type": kind, "subcarriers": width, "symbols": symbols, "prefix_length": 16}


def _channel(dice: _Dice, stream: str, size: int) -> Layer:
    """A short frame gets a shorter and slower channel, as a designer would see to."""
    profile = dice.pick({**_PROFILES, **_ONLY_TESTED} if stream == "test" else _PROFILES)
    room = min(size / 512, 1) ** 0.5
    found: Layer = {"profile": profile, "max_doppler": dice.log_uniform(0.1, 2.5 * room)}
    if profile == "random":
        paths = dice.pick(_PATHS)
        found |= {"paths": paths, "max_delay": max(round(dice.uniform(4, 16) * room), paths)}
    else:
        found["sinusoids"] = dice.one_of(1, 8, 20)
    if profile.startswith("tdl"):
        found["delay_spread_ns"] = dice.log_uniform(50, 450 * room)
    delays = dice.pick({"whole": 3, "fractional": 6, "exact": 1})
    return found | {"fractional_delays": delays != "whole", "exact_delays": delays == "exact"}


def _pilot(dice: _Dice, kind: str, size: float, is_rich: bool) -> Layer:
    """Shares lie around those that the manual advises for the frame's size."""
    advised = (0.12 if is_rich else 0.08) * (512 / size) ** (0.65 if size < 512 else 0.3)
    share = {"pilot_share": min(round(advised * dice.log_uniform(0.85, 1.5), 3), 0.4)}
    if dice.chance(0.7):
        return share
    if kind.endswith("ofdm"):
        return {"pilot_layout": {"type": "dmrs", "symbols": dice.one_of(2, 3, 4)}}
    return {"pilot_layout": {"type": "embedded", "margin": dice.one_of(0, 2)}} | share


def _hardware(dice: _Dice, bits: int, frame_hz: float) -> Layer:
    """One part, which is milder for more bits per symbol."""
    kind, mild = dice.pick(_HARDWARE), 2 ** (1 - bits / 2)
    if kind == "amplifier":
        return {"amplifier": {"back_off_db": dice.uniform(bits, bits + 5)}}
    part: dict[str, Any] = {"type": kind}
    if kind == "iq_imbalance":
        part |= {"gain_db": dice.uniform(0, 2), "phase_deg": dice.uniform(0, 12)}
    elif kind == "phase_noise":
        drift = math.radians(dice.uniform(5, 50) * mild)  # Over a frame.
        part["linewidth_hz"] = round(drift**2 * frame_hz / (2 * math.pi), 3)
    else:
        part["bits"] = bits // 2 + dice.one_of(2, 3, 4)
    return {"rx_hardware": [part]}


def _snr_db(dice: _Dice, link: Link) -> float:
    """From Shannon's limit for the link's rate, with what fading and the antennas add to it."""
    antennas, bits = link.antennas, link.constellation.bits
    limit = (2 ** (bits * (link.code.rate if link.code else 1)) - 1) / (1 - link.pilot_share)
    correlation, _ = correlation_pair(link.channel.correlation)
    gain = (antennas.rx - antennas.streams / 2 + 0.5) * (1 - correlation) ** (antennas.streams > 1)
    above = dice.uniform(4, 12) if link.code else dice.uniform(4, 18)
    return round(10 * math.log10(limit / gain) + above - 0.7 * min(link.user_powers_db), 1)
