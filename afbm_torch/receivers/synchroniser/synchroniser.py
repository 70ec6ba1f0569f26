"""`at.Synchroniser`"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from afbm_torch.errors import require, require_number, require_positive
from afbm_torch.io.recordings import Recording
from afbm_torch.link.link import Link
from afbm_torch.receivers.knowledge import require_pilot
from afbm_torch.receivers.synchroniser import choice
from afbm_torch.receivers.synchroniser.ambiguity import echo_power, repeats, unambiguous_hz
from afbm_torch.receivers.synchroniser.candidates import MOST_FALSE_ALARM, Candidate, candidates
from afbm_torch.receivers.synchroniser.correlation import Correlator
from afbm_torch.receivers.synchroniser.layout import Layout, with_margin
from afbm_torch.sensing.spans import TIMING_MARGIN
from afbm_torch.waveforms.oversampling import is_filtered
from afbm_torch.waveforms.resampling import resampled

MAX_OFFSET_HZ = 125e3
"""What two radios of 25 ppm can differ by at 2.5 GHz."""
FALSE_ALARM = 1e-7
_MOST_OVERSAMPLING = 256
_SURROUNDINGS = 2  # In frames on each side of a cut, for the low-pass and the DC offset.


class Found(NamedTuple):
    """The whole frames of a stream, in their order. All fields but the last are by frame."""

    r: Tensor
    """[B, M] or [B, rx, M]: at the link's rate, without the prefixes and the carrier offset."""
    start: Tensor
    """In the stream's samples: when the first sample after the prefix arrives, on the earliest
    path that was found."""
    carrier_offset_hz: Tensor
    """With any `tuning_offset_hz` included."""
    clock_offset_ppm: Tensor
    """By which the frame is longer than it was sent. NaN: unknown, and left uncorrected."""
    lead: Tensor
    """In the link's samples: how long before `start` r begins. A receiver's delays include it."""
    cut_off: Tensor
    """The starts of the frames that reach beyond an end of the stream."""


class Synchroniser:
    """Finds a link's frames in a stream of samples by their pilot, and cuts them out.

    Give a receiver the synchroniser's own `link`, whose delays have a margin for the weak paths
    that the pilot alone does not show. A stream may hold no frame, and a receiver refuses an empty
    batch.

    It correlates the stream with the pilot at every time and carrier offset, divides by the local
    power, and adds up the peaks that could be the paths of one frame. Such a group is a frame in
    three cases:

    1. Noise would give it more rarely than `false_alarm`, and the pilot also stands out among its
    demodulated symbols. That second test keeps out AFBM with another pilot.
    2. Its pilot is weaker, but a frame of the first kind is nearby on the same carrier, and the
    power rises and falls as a frame's does. That needs a waveform that fades out, as AFBM does.
    3. It fills an empty slot of a regular train, and noise would give its pilot less than once in
    100 slots. So a transmitter that skips slots gets a false frame in up to 1 % of them.

    Over a steady channel, a dozen frames also show the clock's offset up to 100 ppm, and the frames
    are resampled by it. Otherwise 50 ppm leave a distortion about 30 dB below the signal, on the
    paper's link.

    Args:
        link: Gives the waveform, the pilot, the sample rate and the largest delay and Doppler.
        sample_rate_hz: The rate of the stream; by default the link's.
        max_offset_hz: The largest unknown carrier offset, in either direction. By default it is
            125 kHz, or less if the pilot's layout cannot tell such offsets apart.
        false_alarm: The most false frames that noise may give, for each sample at the link's rate.
        tuning_offset_hz: A known offset, around which it searches: the transmitter's frequency less
            the one that the receiver was tuned to.

    Examples:
        >>> link = at.load_link("general-joint")
        >>> bits = link.frames(range(1)).bits
        >>> stream = torch.nn.functional.pad(link.transmit(bits)[0], (700, 300))
        >>> stream = stream * torch.exp(2j * torch.pi * 20e3 / 3.84e6 * torch.arange(len(stream)))
        >>> synchroniser = at.Synchroniser(link)
        >>> found = synchroniser(stream)
        >>> found.start.round().tolist(), (found.carrier_offset_hz / 1e3).round().tolist()
        ([700.0], [20.0])
        >>> estimate = at.load_receiver("general-joint", link=synchroniser.link)(found.r)
        >>> torch.equal(estimate.llr > 0, bits.bool())
        True
    """

    def __init__(
        self,
        link: Link,
        sample_rate_hz: float | None = None,
        max_offset_hz: float | None = None,
        false_alarm: float = FALSE_ALARM,
        tuning_offset_hz: float = 0.0,
    ) -> None:
        require(isinstance(link, Link), "link must be an at.Link.")
        require_pilot("A synchroniser", link)
        wanted_hz = MAX_OFFSET_HZ if max_offset_hz is None else max_offset_hz
        require_number("max_offset_hz", wanted_hz, 0)
        reach_hz = unambiguous_hz(link, wanted_hz)
        require(
            max_offset_hz is None or reach_hz == wanted_hz,
            f"This pilot tells carrier offsets only within {reach_hz:,} Hz. Lower "
            "max_offset_hz, state the offset as tuning_offset_hz, or use a superimposed pilot.",
        )
        require_positive("false_alarm", false_alarm, MOST_FALSE_ALARM)
        self._link_rate_hz, self.false_alarm = link.channel.sample_rate_hz, false_alarm
        self.sample_rate_hz = checked_rate(link, sample_rate_hz)
        edge = self.sample_rate_hz / 2
        require_number("At this sample rate, the tuning offset", tuning_offset_hz, -edge, edge)
        self.max_offset_hz, self.tuning_offset_hz = reach_hz, tuning_offset_hz
        self.link, self.layout = with_margin(link), Layout.of(link)
        self._repeats = repeats(link)
        self.step = self.sample_rate_hz / self._link_rate_hz
        max_offset = min(reach_hz, edge) / self._link_rate_hz
        with torch.no_grad():
            self._correlator = Correlator(link, self.layout, self.step, max_offset)

    def __call__(self, samples: Any) -> Found:
        """All frames of complex `samples`, which are [N] or [rx, N]: a tensor or an array."""
        return Found(*map(torch.cat, zip(*self.batches(samples), strict=True)))

    def batches(self, samples: Any, progress: bool = False) -> Iterator[Found]:
        """The same, a stretch at a time. With a `numpy.memmap`, memory does not grow with N."""
        recording = samples if isinstance(samples, Recording) else Recording.of_array(samples)
        require(
            recording.antennas == self.link.antennas.rx,
            f"{recording.name} has {recording.antennas} channels, and the link "
            f"{self.link.antennas.rx} receive antennas. Set rx_antennas to match. An array has the "
            "antennas on its first axis.",
        )
        recording = replace(recording, tuning=self.tuning_offset_hz / self.sample_rate_hz)
        bar = tqdm(
            total=recording.length,
            unit="sample",
            unit_scale=True,
            delay=2,
            leave=False,
            disable=not progress,
        )
        with bar:
            for end, own, context in self._frames(recording):
                yield self._found(recording, own, context)
                bar.update(min(round(end * self.step), recording.length) - bar.n)

    def _frames(
        self, recording: Recording
    ) -> Iterator[tuple[float, list[Candidate], list[Candidate]]]:
        """For each stretch: its end, its frames, and those of it and the two beside it."""
        recent: deque[list[Candidate]] = deque(maxlen=3)
        last, end = None, None
        for next_end, more in chain(self._stretches(recording), [(math.inf, [])]):
            recent.append(more)
            if end is not None:
                context = choice.chosen(
                    list(chain(*recent)), self.layout, self._correlator.width, self.false_alarm
                )
                own = [one for one in context if one in recent[-2]]
                own = [one for one in own if not (last and choice.overlap(one, last, self.layout))]
                last = own[-1] if own else last
                yield end, own, context
            end = next_end

    def _stretches(self, recording: Recording) -> Iterator[tuple[float, list[Candidate]]]:
        stretch: list[Candidate] = []
        begin = end = 0.0
        for end, more in candidates(self._correlator, recording, self.step):
            stretch += more
            if end - begin > 2 * choice.CONTEXT * self.layout.span:
                yield end, stretch
                stretch, begin = [], end
        yield end, stretch

    def _found(self, recording: Recording, own: list[Candidate], context: list[Candidate]) -> Found:
        own = [self._at_best_repeat(recording, one) for one in own]
        whole = [one for one in own if self._is_whole(one, recording)]
        clock, rx = choice.clock_offset(context), self.link.antennas.rx
        r = np.zeros((len(whole), rx, self.link.waveform.samples), complex)
        carriers, leads = np.zeros((2, len(whole)))
        for index, frame in enumerate(whole):
            carriers[index] = choice.carrier_offset(frame, context, self.layout)
            r[index], leads[index] = self._cut(recording, frame, carriers[index], clock)

        def starts(frames: list[Candidate]) -> Tensor:
            return torch.tensor([one.earliest * self.step for one in frames], dtype=torch.float64)

        samples = torch.tensor(r if self.link.antennas.axis(rx) else r[:, 0], dtype=torch.cfloat)
        return Found(
            r=samples.to(self.link.waveform.device),
            start=starts(whole),
            carrier_offset_hz=torch.tensor(carriers * self._link_rate_hz + self.tuning_offset_hz),
            clock_offset_ppm=torch.tensor(np.full(len(whole), 1e6 * clock)),
            lead=torch.tensor(leads),
            cut_off=starts([one for one in own if one not in whole]),
        )

    def _at_best_repeat(self, recording: Recording, frame: Candidate) -> Candidate:
        """Beside silence, a repeating pilot has as high a peak one period off, but less power."""

        def pilot_power(one: Candidate) -> float:
            r, lead = self._cut(recording, one, one.frequency, math.nan)
            return echo_power(self.link, r, round(lead + one.time - one.earliest))

        moved = [frame.later(delay) for delay in self._repeats]
        return max([frame, *moved], key=pilot_power) if moved else frame

    def _is_whole(self, frame: Candidate, recording: Recording) -> bool:
        """A frame that fades out does not miss the few samples that a delay pushes out."""
        spare = TIMING_MARGIN + self.layout.delay_spread * is_filtered(self.link.waveform)
        return -spare <= frame.earliest <= recording.length / self.step - self.layout.span + spare

    def _cut(
        self, recording: Recording, frame: Candidate, carrier: float, clock: float
    ) -> tuple[np.ndarray, float]:
        """Its samples [rx, M] and its lead.

        The paths that were found come to lie in the middle of the link's ranges, and the strongest
        on a whole sample, where its sinc has no tails.
        """
        channel, layout, step = self.link.channel, self.layout, self.step
        middle = (channel.assumed_delay + sum(channel.timing_offsets)) / 2
        delay = round(middle + frame.time - (frame.earliest + frame.latest) / 2)
        begin = (frame.time - delay) * step
        # At the link's own rate, Dopplers fold the band's edges over, so interpolation would err.
        begin = round(begin) if step == 1 else begin
        first = math.floor(begin - _SURROUNDINGS * layout.span * step)
        around = recording.read(
            first, first + math.ceil((2 * _SURROUNDINGS + 1) * layout.span * step)
        )
        around *= np.exp(
            -2j * np.pi * carrier / step * (np.arange(around.shape[1]) + first - begin)
        )
        passband = (0.5 + layout.doppler_spread / 2 + 1 / layout.span) / step
        stretched = step if math.isnan(clock) else step * (1 + clock)
        samples = resampled(around, begin - first, stretched, layout.span, passband)
        return samples[:, layout.places], frame.earliest - begin / step


def checked_rate(link: Link, sample_rate_hz: float | None) -> float:
    own = link.channel.sample_rate_hz
    rate = own if sample_rate_hz is None else sample_rate_hz
    require_positive("The sample rate", rate)
    require(
        own <= rate <= _MOST_OVERSAMPLING * own,
        f"The sample rate is {rate:,.0f} Hz, and must be 1 to {_MOST_OVERSAMPLING} times the "
        f"link's {own:,.0f} Hz. Give it in Hz, as in 7.68e6, or set the link's own with "
        "--link.channel.sample_rate_hz.",
    )
    return float(rate)
