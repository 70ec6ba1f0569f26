"""Which candidates are frames, and what a train of frames tells of the carrier and the clock."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from operator import attrgetter

import numpy as np

from afbm_torch.receivers.synchroniser.candidates import Candidate
from afbm_torch.receivers.synchroniser.layout import Layout

CONTEXT = 16
"""In frames: how far a sure frame speaks for weak ones."""
_PRODUCT_PRICE = 3.0  # In nats. Two chances can share a small product in about 20 ways.
_UNALIGNED = 4.0  # In nats. Other symbols line up with ours at about one time in a hundred.
_SLOT_CHANCE, _REGULAR_SHARE, _FEWEST_SPACINGS = 0.01, 0.8, 3
_MOST_CLOCK_OFFSET, _CLOCK_EVIDENCE = 1e-4, 11.0


def chosen(
    candidates: Sequence[Candidate], layout: Layout, width: float, false_alarm: float
) -> list[Candidate]:
    """The frames in order. Sure ones and weak ones each get half of the false alarms.

    1. A sure frame's pilot is surprising enough, at any time and at any of the `width` of offsets.
    2. A weak one has the carrier of a sure one near it, and its contrast makes up the rest.
    3. Within a regular train, an empty slot takes a frame if its pilot shows there at all.
       A slot beyond either end of the train needs more.
    """
    least = -math.log(false_alarm / 2)
    ranked = sorted(candidates, key=attrgetter("surprise"), reverse=True)
    clear = (one for one in ranked if min(one.surprise, one.among_symbols + _UNALIGNED) > least)
    sure = _added([], clear, layout)
    # One false frame must not bring in a train of others.
    witnesses = [one for one in sure if one.among_symbols > least]
    if not witnesses:
        return sure
    stray = _stray(layout)
    known_carrier = math.log(max(width / (2 * stray), 1))

    def has_context(one: Candidate) -> bool:
        nearest = min(witnesses, key=lambda other: abs(other.time - one.time))
        is_near = abs(nearest.time - one.time) < CONTEXT * layout.span
        return is_near and abs(nearest.frequency - one.frequency) < stray

    weak = [one for one in ranked if has_context(one)]
    least -= known_carrier
    present = (one for one in weak if one.surprise + max(one.contrast - _PRODUCT_PRICE, 0) > least)
    frames = _added(sure, present, layout)

    (inner, outer), reach = _empty_slots(frames, layout), layout.delay_spread + 1
    train = frames[-1].time - frames[0].time + layout.span
    for slots, chance in (
        (inner, _SLOT_CHANCE),
        (outer, min(false_alarm * train / 4, _SLOT_CHANCE)),
    ):
        least = math.log(2 * reach / chance) - known_carrier
        in_slot = [one for one in weak if (abs(slots - one.time) < reach).any()]
        frames = _added(frames, (one for one in in_slot if one.surprise > least), layout)
    return frames


def overlap(one: Candidate, other: Candidate, layout: Layout) -> bool:
    return abs(one.time - other.time) < layout.span - layout.delay_spread - 2


def carrier_offset(frame: Candidate, frames: Sequence[Candidate], layout: Layout) -> float:
    """The median over the frames around it, as each shows only its stronger paths' Dopplers."""
    around = [
        one.frequency
        for one in frames
        if abs(one.time - frame.time) < CONTEXT * layout.span
        and abs(one.frequency - frame.frequency) < _stray(layout)
    ]
    room = (_stray(layout) - (frame.highest - frame.lowest)) / 2
    return frame.frequency + float(
        np.clip(np.median(around) - frame.frequency, -abs(room), abs(room))
    )


def clock_offset(frames: Sequence[Candidate]) -> float:
    """ε, by which the frames are longer than they were sent; NaN if their times do not show it.

    They are sent whole samples apart, so over a steady channel all t/(1 + ε) have one fraction.
    """
    times = np.array([one.time - frames[0].time for one in frames])
    if len(times) <= _CLOCK_EVIDENCE or np.median(np.diff(times)) * _MOST_CLOCK_OFFSET > 0.5:
        return math.nan
    count = math.ceil(20 * _MOST_CLOCK_OFFSET * times[-1])
    trials = np.linspace(-_MOST_CLOCK_OFFSET, _MOST_CLOCK_OFFSET, 2 * count + 1)
    turns = np.exp(2j * np.pi * times / (1 + trials[:, None]))
    evidence = np.square(np.abs(turns.sum(1))) / len(times)
    return float(trials[evidence.argmax()]) if evidence.max() > _CLOCK_EVIDENCE else math.nan


def _stray(layout: Layout) -> float:
    """How far apart the frequencies of two frames of one transmitter can seem."""
    return layout.doppler_spread + 1 / layout.span


def _added(frames: list[Candidate], more: Iterable[Candidate], layout: Layout) -> list[Candidate]:
    """With each of `more` in turn that overlaps none, in the order of time."""
    frames = list(frames)
    for one in more:
        if not any(overlap(one, other, layout) for other in frames):
            frames.append(one)
    return sorted(frames)


def _empty_slots(frames: Sequence[Candidate], layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """If most frames keep one period: the times that they leave out, and one beyond each end."""
    spacings = np.diff([one.time for one in frames])
    if len(spacings) < _FEWEST_SPACINGS:
        return np.empty(0), np.empty(0)
    counts = (spacings / spacings.min()).round().astype(int)
    period = np.median(spacings / counts)
    is_regular = np.abs(spacings - counts * period) <= 2 * layout.delay_spread + counts
    is_regular &= counts <= CONTEXT
    if is_regular.mean() < _REGULAR_SHARE:
        return np.empty(0), np.empty(0)
    holes = zip(pairwise(frames), counts * is_regular, strict=True)
    inner = np.concatenate([np.linspace(a.time, b.time, n + 1)[1:-1] for (a, b), n in holes])
    return inner, np.array([frames[0].time - period, frames[-1].time + period])
