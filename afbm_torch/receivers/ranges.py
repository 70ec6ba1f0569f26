"""The delays and Dopplers that a receiver allows for, and the bases that follow from them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from afbm_torch.channels.propagation import SINC_REACH
from afbm_torch.link.link import Link
from afbm_torch.receivers.expansion import Expansion, expansion, sinc_modes
from afbm_torch.receivers.responses import Responses, Span, responses

TIMING_MARGIN = 2.0
"""In samples, for the frame's start."""
CARRIER_MARGIN = 1.0
"""In cycles a frame."""
# Beyond the margins, so that a path at their very edge is still a peak.
_SPARE_SAMPLES, _SPARE_CYCLES = 0.5, 0.125


class Ranges(NamedTuple):
    lags: range
    delays: Span | None
    """None: whole samples."""
    max_doppler: float
    nominal: tuple[Span, Span] | None = None
    """Off the grid, the delays and the Dopplers without the margins."""


def grid_ranges(link: Link) -> Ranges:
    """The link's own, without margins."""
    delay, doppler = link.channel.assumed_delay, link.channel.max_doppler(link.waveform)
    if not link.channel.fractional_delays:
        return Ranges(range(delay + 1), None, doppler)
    return Ranges(range(-SINC_REACH, delay + SINC_REACH + 1), Span(0, delay), doppler)


def off_grid_ranges(link: Link) -> Ranges:
    """With the margins, or the link's own offsets on either side if those are larger."""
    channel, waveform = link.channel, link.waveform
    delay, doppler = channel.assumed_delay, channel.max_doppler(waveform)
    early, late = channel.timing_offsets
    delays = Span(min(early, -TIMING_MARGIN), delay + max(late, TIMING_MARGIN))
    offset = max(CARRIER_MARGIN, *map(abs, channel.doppler_offsets(waveform)))

    # The lags are the simulator's, so that both cut a sinc alike. A short frame has room for fewer.
    earliest, latest = channel.delay_span
    latest -= channel.max_delay - delay
    reach = min(SINC_REACH, (waveform.prefix().period - 1 - latest + earliest) // 2)
    lags = range(earliest - reach, latest + reach + 1)
    nominal = Span(0, delay), Span(-doppler, doppler)
    return Ranges(lags, delays.widened(_SPARE_SAMPLES), doppler + offset + _SPARE_CYCLES, nominal)


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def bases(
    ranges: Ranges, elapsed: bytes, envelope: bytes, stream_length: int
) -> tuple[Expansion, Responses | None]:
    """`elapsed` and `envelope` are as for `expansion`, in float64. As bytes they key the cache."""
    times, powers = (torch.tensor(np.frombuffer(values)) for values in (elapsed, envelope))
    lags, delays = torch.tensor(ranges.lags), ranges.delays
    identity = torch.eye(len(lags), dtype=torch.float64)
    if ranges.nominal is None or delays is None:
        modes = sinc_modes(lags, delays.grid(8).float().double()) if delays else identity
        return expansion(times, powers, lags, modes, ranges.max_doppler), None
    space = expansion(times, powers, lags, sinc_modes(lags, delays.grid(8)), ranges.max_doppler)
    dopplers, (own_delays, own_dopplers) = Span(0, 0).widened(ranges.max_doppler), ranges.nominal
    spans = (delays, own_delays), (dopplers, own_dopplers)
    return space, responses(space, times, powers, *spans, stream_length)
