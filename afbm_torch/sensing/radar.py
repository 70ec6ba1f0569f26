"""The path search as a radar that knows what it has sent."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from afbm_torch.channels.propagation import Paths
from afbm_torch.errors import require_integer
from afbm_torch.link.link import Link
from afbm_torch.sensing.clutter import is_crowded, leaves_statics
from afbm_torch.sensing.echoes import checked_samples
from afbm_torch.sensing.fit import Fit, deviations, evidence, noise_of, paths_at, settled
from afbm_torch.sensing.impairments import is_impaired
from afbm_torch.sensing.look import Look
from afbm_torch.sensing.pursuit import at_frame_start, with_new_path
from afbm_torch.sensing.rivals import is_ambiguous
from afbm_torch.sensing.thorough import FEW_PATHS, MOST_PATHS, ThoroughSearch, most_paths
from afbm_torch.tensors import power

SLOTS = 8
"""The fewest that a result has."""
_CROWD_CELLS = 0.3


class Findings(NamedTuple):
    """Of B frames, at the scale of the user's samples."""

    paths: Paths
    """With fields [B, slots], the strongest first."""
    delay_deviations: Tensor
    """[B, slots]: standard deviations that count the clutter, and the rivals of each path."""
    doppler_deviations: Tensor
    residual: Tensor
    """[B, M]: what is neither a path, nor clutter, nor one of the radio's impairments."""
    noise_var: Tensor
    """[B]"""
    clutter: Tensor
    """[B]: its energy."""
    concerns: list[str]


@torch.no_grad()
def find_paths(
    link: Link,
    r: Tensor,
    sent: Tensor,
    noise_var: float | Tensor | None = None,
    false_alarm: float = 0.01,
    *,
    slots: int | None = None,
) -> Paths:
    """The delay, the Doppler and the gain of each echo of `sent` in r.

    It adds a path at the peak of the residual's matched filter, and then moves all paths together
    to the least squared error. It stops when a new path explains no more than noise would.
    That threshold follows from the expected number of noise peaks in the searched area (Worsley,
    1994). The noise is taken as at most 100 dB below the frame's energy, or 160 dB in double
    precision.

    Static echoes that lie too close together to be told apart are clutter. It is fitted with the
    paths and not returned, and so are a DC offset and the images of an I/Q imbalance. If `sent` is
    ambiguous, as a chirp is, each path goes to the best of all places that fit its echo.

    Args:
        link: Gives the prefix, the pulse, and the delays and Dopplers to search. The search
            reaches 2.5 samples and about one cycle per frame beyond those.
            Real samples need an `at.Scene`, or else `exact_delays`.
        r: The received samples [B, M], without prefixes, at any scale.
        sent: The samples that were sent, [B, M]; or [1, M] if all frames are the same.
        noise_var: σ² of a sample of r, as a number or [B]. It is estimated if it is None, or
            if the residual shows that it is too low.
        false_alarm: The probability that a frame gives a false path.
        slots: Return only so many paths, and warn if there are more. By default it returns all
            that it finds, up to 128 in a frame, in at least 8 slots.

    Returns:
        `at.Paths` with fields [B, slots], the strongest path first. An unused slot has the gain 0.
        Delays are in samples, and Dopplers in cycles per frame with the paper's sign.

    Examples:
        >>> link = at.Link(at.AFBM(), at.Scene(ranges_m=[120], velocities_mps=[50]))
        >>> frames = link.frames(range(1))
        >>> r, noise_var = frames.receive(snr_db=30)
        >>> found = at.find_paths(link, r, link.transmit(frames.bits), noise_var)
        >>> int(found.gains.count_nonzero()), round(float(link.channel.range_m(found.delays[0, 0])))
        (1, 120)
    """
    found = search(link, r, sent, noise_var, false_alarm, slots)
    if found.clutter.any():
        warnings.warn(
            "Some static echoes lie too close together to be told apart. They were fitted as "
            "clutter, and are not among the paths.",
            stacklevel=3,
        )
    for concern in found.concerns:
        warnings.warn(concern, stacklevel=3)
    return found.paths


@torch.no_grad()
def search(
    link: Link,
    r: Tensor,
    sent: Tensor,
    noise_var: float | Tensor | None = None,
    false_alarm: float = 0.01,
    slots: int | None = None,
) -> Findings:
    """`find_paths`, with all that it learns."""
    if slots is not None:
        require_integer("slots", slots, 1, MOST_PATHS)
    look = Look(link, r, sent, noise_var)
    threshold, has_rivals = look.threshold(false_alarm), is_ambiguous(look)
    table = _Table(look)
    for frames, part, fit in _few_paths(look, threshold):
        table.enter(frames, fit, deviations(part, fit), fit.residual, noise_of(part, fit))
        is_hard = has_rivals[frames] | (fit.size > FEW_PATHS)
        is_hard |= is_impaired(part, fit) | leaves_statics(part, fit)
        for index in is_hard.nonzero():
            frame, start = frames[index], fit.of_frames(index)
            alone = _alone(look, link, sent, frame)
            paths = paths_at(start.gains.to(torch.complex128), start.places.double())
            own = ThoroughSearch(alone, paths, threshold[frame], bool(has_rivals[frame]))
            own.run()
            clutter, residual = own.leftovers()
            table.enter(frame, own.fit, own.deviations(), residual, noise_of(alone, own.fit))
            table.clutter[frame] = power(clutter).sum()
    return table.findings(slots)


def _few_paths(look: Look, threshold: Tensor) -> Iterator[tuple[Tensor, Look, Fit]]:
    """All frames at once gain a path at a time. Those that end at one count come together."""
    frames = torch.arange(len(threshold), device=threshold.device)
    fit = settled(look, look.no_paths())
    while fit.size < min(FEW_PATHS + 1, most_paths(look)):
        more = settled(look, with_new_path(look, fit.paths, fit.residual))
        is_real = evidence(look, fit, more) > threshold[frames]
        ended, kept = (~is_real).nonzero()[:, 0], is_real.nonzero()[:, 0]
        if len(ended):
            yield frames[ended], look.of_frames(ended), fit.of_frames(ended)
        if not len(kept):
            return
        frames, look, fit = frames[kept], look.of_frames(kept), more.of_frames(kept)
    yield frames, look, fit


def _alone(look: Look, link: Link, sent: Tensor, frame: Tensor) -> Look:
    """One frame in double precision, on the same scale and with the same least noise."""
    if len(look.observed) == 1 and look.observed.dtype == torch.complex128:
        return look
    own = checked_samples("sent", sent, link, len(look.observed))[frame]
    noise = None if look.noise is None else look.noise[frame]
    alone = Look(link, look.observed[frame].to(torch.complex128), own, noise)
    alone.least_noise = look.least_noise
    return alone


class _Table:
    """Collects the frames' fits, on the scale of the `look`."""

    def __init__(self, look: Look) -> None:
        self._look, self._residual = look, look.observed.clone()
        self._gains = look.observed.new_zeros(len(look.observed), MOST_PATHS)
        self._places = self._gains.real.new_zeros(len(self._gains), 2, MOST_PATHS)
        self._deviations = self._places.clone()
        self._noise, self.clutter = (torch.zeros_like(look.received_norm[:, 0]) for _ in range(2))

    def enter(
        self, frames: Tensor, fit: Fit, deviations: Tensor, residual: Tensor, noise: Tensor
    ) -> None:
        spare, cell = (0, MOST_PATHS - fit.size), self._look.cell[frames]
        # Other echoes in other places would fit as well as a crowd does.
        doubt = pad(_CROWD_CELLS * cell[:, :1] * is_crowded(fit.paths, cell), (0, fit.size))
        deviations = deviations.maximum(doubt)
        self._gains[frames] = pad(fit.gains, spare).to(self._gains)
        for own, values in ((self._places, fit.places), (self._deviations, deviations)):
            own[frames] = pad(values.reshape(len(frames), 2, fit.size), spare).to(own)
        self._residual[frames], self._noise[frames] = residual.to(self._residual), noise

    def findings(self, slots: int | None) -> Findings:
        look, count = self._look, int(self._gains.count_nonzero(1).max())
        slots = slots or max(count, SLOTS)
        order = power(self._gains).argsort(1, descending=True)[:, :slots]
        places, deviations = (
            x.take_along_dim(order[:, None], 2).unbind(1) for x in (self._places, self._deviations)
        )
        paths = Paths(self._gains.gather(1, order), *places)
        concerns = []
        if count > slots:
            concerns.append(
                f"A frame holds {count} targets, of which only the strongest {slots} are given. "
                "Set no limit on the slots to get all."
            )
        if count == most_paths(look):
            concerns.append(
                f"A frame holds {count} targets, which is the most that are searched for in it. "
                "Weaker ones may be missing."
            )
        energy = look.received_norm[:, 0].square()
        return Findings(
            at_frame_start(paths, look.echoes.middle, look.amplitude),
            deviations[0],
            deviations[1],
            look.received_norm * self._residual,
            energy * self._noise,
            energy * self.clutter,
            concerns,
        )
