"""The links that are compared. Change a waveform, the channel or a rate here."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from afbm_torch.channels.amplifier import Amplifier
from afbm_torch.channels.model import ChannelModel
from afbm_torch.experiments.net_gain.stream import StreamLink
from afbm_torch.link.code import HIGHEST_RATE
from afbm_torch.link.linearity import EDGE_WINDOW
from afbm_torch.link.link import Link
from afbm_torch.modulation import BITS_PER_SYMBOL
from afbm_torch.waveforms.afbm import AFBM
from afbm_torch.waveforms.afdm import AFDM
from afbm_torch.waveforms.base import Waveform
from afbm_torch.waveforms.dfts_ofdm import DFTsOFDM
from afbm_torch.waveforms.ofdm import OFDM
from afbm_torch.waveforms.otfs import OTFS

BANDWIDTH_HZ, FRAME_SECONDS, CARRIER_HZ, DELAY_SPREAD_NS = 3.84e6, 0.5e-3, 4e9, 300
CHIPS = round(BANDWIDTH_HZ * FRAME_SECONDS)
"""A frame's length in units of 1/bandwidth, with its prefixes, and a burst's tails."""
SPEEDS_KMH, RATES = (30, 500), (0.5, 1.5)
SMOOTHNESS, SINUSOIDS, TARGET_BLER = 2.0, 8, 0.1
OFDM_SYMBOLS, SUBCARRIERS, PREFIX = 7, 256, 18
REFERENCES = {"net_gain": "OFDM", "over_dfts": "DFT-s-OFDM"}
"""By the name of their column."""
# Above this code rate, the next larger constellation is tried too.
_HIGH_CODE_RATE = 0.7


def _channel(speed_kmh: float, bandwidth: float) -> ChannelModel:
    """For a waveform that fills the share `bandwidth` of its sample rate."""
    return ChannelModel(
        "tdl-c",
        delay_spread_ns=DELAY_SPREAD_NS,
        speed_kmh=speed_kmh,
        carrier_hz=CARRIER_HZ,
        sample_rate_hz=BANDWIDTH_HZ / bandwidth,
        fractional_delays=True,
        sinusoids=SINUSOIDS,
    )


def _afbm(prototype: str, chirp_size: int, mode: str) -> AFBM:
    """With as many symbols as fit. A smaller P is narrower, so its samples are shorter."""
    build = partial(AFBM, chirp_size=chirp_size, prototype=prototype)
    one = build(symbols=1)
    room, hop = int(CHIPS / one.bandwidth), one.window().hop
    if mode == "burst":
        room -= one.samples - hop + _channel(0, one.bandwidth).lag_count - 1
    return build(symbols=room // hop)


BLOCK_PREFIX = _channel(0, 1).lag_count - 1 + EDGE_WINDOW
"""AFDM's and OTFS's, which covers every lag."""
WAVEFORMS: dict[str, Callable[[], Waveform]] = {
    "OFDM": partial(OFDM, SUBCARRIERS, OFDM_SYMBOLS, PREFIX),
    "DFT-s-OFDM": partial(DFTsOFDM, SUBCARRIERS, OFDM_SYMBOLS, PREFIX),
    "AFDM": partial(AFDM, CHIPS - BLOCK_PREFIX),
    "OTFS": partial(OTFS, (CHIPS - BLOCK_PREFIX) // 18, 18),
    **{
        f"AFBM, {name}, P = {size}, {mode}": partial(_afbm, name.lower(), size, mode)
        for name in ("Hermite", "PHYDYAS")
        for size in (256, 132)  # The paper's, and one near the least, which does best.
        for mode in ("burst", "stream")
    },
}


class Entry(NamedTuple):
    """One line of the comparison."""

    rate: float
    """In information bits per second and hertz."""
    speed_kmh: float
    waveform: str

    def modulations(self) -> list[str]:
        """Those worth trying; none if no 5G code fits the information into the frame."""
        per_symbol = self.rate * CHIPS / WAVEFORMS[self.waveform]().size
        rates = {name: per_symbol / bits for name, bits in BITS_PER_SYMBOL.items()}
        fitting = [name for name, rate in rates.items() if rate <= HIGHEST_RATE]
        return fitting[: 1 + any(rates[name] > _HIGH_CODE_RATE for name in fitting)]

    def link(self, modulation: str, input_back_off_db: float = 0.0) -> Link:
        waveform = WAVEFORMS[self.waveform]()
        channel = _channel(self.speed_kmh, waveform.bandwidth)
        # Both domains lose nothing. For one long block, the FFTs of `affine` are faster.
        domain = "affine" if waveform.window().count == 1 else "time"
        code_rate = self.rate * CHIPS / (waveform.size * BITS_PER_SYMBOL[modulation])
        amplifier = Amplifier(input_back_off_db, SMOOTHNESS)
        cls = StreamLink if self.waveform.endswith("stream") else Link
        return cls(waveform, channel, modulation, domain, code_rate=code_rate, amplifier=amplifier)


def symbol_chips(waveform: Waveform) -> float:
    """The symbols' own time, without prefixes or tails, in units of 1/bandwidth."""
    window = waveform.window()
    return window.count * window.hop * waveform.bandwidth
