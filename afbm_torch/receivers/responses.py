"""What a path at any delay and Doppler looks like in the expansion of the taps.

A path of gain g has the coefficients c = g·d(τ)·t(f)ᵀ, where d(τ) is its sinc in the delay modes,
and t(f) its tone in the slow functions.
"""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from afbm_torch.channels.tails import tail_responses
from afbm_torch.receivers.expansion import Expansion
from afbm_torch.sensing.pursuit import SEARCH_POINTS
from afbm_torch.sensing.spans import Span

# Between table entries a response is its tangent, which is exact to about −70 dB.
_POINTS_PER_UNIT = 64
_TAIL_FILTERS = 4
CELLS_PER_SAMPLE, CELLS_PER_CYCLE = 2, 4
"""Of the diffuse prior's powers."""
_SAMPLINGS = {SEARCH_POINTS, CELLS_PER_SAMPLE, CELLS_PER_CYCLE}


@dataclass(frozen=True)
class Axis:
    """d(τ) or t(f), as a table."""

    span: Span
    nominal: Span
    """The part that the link's paths reach without an offset."""
    table: Tensor
    """[points, 2, n]: the responses at evenly spaced places, and their derivatives."""
    samplings: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict)
    """Evenly spaced places and their responses, by the number of places per unit."""

    def at(self, places: Tensor, root: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The response and its derivative at `places` [...] within the span, each [..., n].

        With a `root` [B, n, n], the places are [B, count], and both results are multiplied by it.
        """
        last = len(self.table) - 1
        steps = (places - self.span.lowest) * (last / self.span.width)
        nearest = steps.detach().nan_to_num().round().clamp(0, last).long()
        rows = self.table[nearest]
        rows = rows if root is None else (rows.flatten(1, 2) @ root).reshape_as(rows)
        values, slopes = rows.unbind(-2)
        offsets = (steps - nearest)[..., None]
        return values.addcmul(offsets, slopes, value=self.span.width / last), slopes

    def to(self, like: Tensor) -> "Axis":
        """On the device and in the precision of `like`, with its `samplings`."""
        moved = replace(self, table=self.table.to(like))
        places = {count: self.span.grid(count).to(like.real) for count in _SAMPLINGS}
        return replace(moved, samplings={k: (own, moved.at(own)[0]) for k, own in places.items()})


@dataclass(frozen=True)
class Responses:
    delay: Axis
    doppler: Axis
    middle: float
    """The time, in frames, at which t(f) has the phase 0. There, f and g are least entangled."""
    tail_filters: Tensor
    """[filters, F]: a basis for the tails of exact delays within the span."""
    tail_mix: Tensor
    """[filters, K]: from the delay modes' coefficients to those filters'."""

    def to(self, like: Tensor) -> "Responses":
        moved = self.tail_filters.to(like), self.tail_mix.to(like)
        return Responses(self.delay.to(like), self.doppler.to(like), self.middle, *moved)


def responses(
    space: Expansion,
    elapsed: Tensor,
    envelope: Tensor,
    delays: tuple[Span, Span],
    dopplers: tuple[Span, Span],
    stream_length: int,
) -> Responses:
    """`delays` and `dopplers` are the searched span and the nominal one."""

    def pulses(places: Tensor) -> Tensor:
        return (torch.sinc(space.lags - places[:, None]) @ space.delay_modes).to(torch.complex128)

    weight = envelope / envelope.sum()
    middle, projection = float(weight @ elapsed), (space.slow * weight).T.to(torch.complex128)
    rates = -2j * math.pi * (elapsed - middle)
    tones = (rates * dopplers[0].grid(_POINTS_PER_UNIT)[:, None]).exp()
    doppler = Axis(*dopplers, torch.stack([tones, rates * tones], 1) @ projection)
    places, small = delays[0].grid(_POINTS_PER_UNIT), 1e-4
    slopes = (pulses(places + small) - pulses(places - small)) / (2 * small)

    # A sinc's tails follow linearly from its middle part.
    some = delays[0].grid(4)
    tails = tail_responses(some, space.lags, stream_length)
    filters = torch.linalg.svd(tails, full_matrices=False).Vh[:_TAIL_FILTERS]
    mix = (torch.linalg.pinv(pulses(some)) @ tails @ filters.mH).T
    delay = Axis(*delays, torch.stack([pulses(places), slopes], 1))
    return Responses(delay, doppler, middle, filters, mix)
