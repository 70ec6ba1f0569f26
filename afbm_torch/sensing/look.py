"""A batch of received frames beside what was sent: the radar's dictionary, and its threshold."""

import copy
import math

import torch
from torch import Tensor

from afbm_torch.channels.antennas import Antennas
from afbm_torch.channels.propagation import Paths
from afbm_torch.errors import require, require_positive
from afbm_torch.link.link import Link
from afbm_torch.resources import require_memory
from afbm_torch.sensing.echoes import Echoes, checked_samples, turned
from afbm_torch.sensing.pursuit import (
    SEARCH_POINTS,
    Dictionary,
    Map,
    at_frame_start,
    strongest_first,
)
from afbm_torch.sensing.spans import Span, searched_spans
from afbm_torch.tensors import checked_noise, power

# Over the frame's energy. Below that, rounding errors would pass for paths.
_LEAST_NOISE = {torch.complex64: 1e-10, torch.complex128: 1e-16}
_MOST_POINTS, _LONGEST_BLOCK = 10**6, 128


class Look(Dictionary):
    """Both r and s are scaled to the energy 1, so nothing depends on their units."""

    antennas = Antennas()

    def __init__(
        self, link: Link, r: Tensor, sent: Tensor, noise_var: float | Tensor | None = None
    ) -> None:
        r = checked_samples("r", r, link)
        sent = checked_samples("sent", sent, link, len(r))
        require_room(link, len(r))
        heard, strength = (x.to(torch.complex128).norm(dim=1, keepdim=True) for x in (r, sent))
        heard = heard.where(heard > 0, 1)
        self.observed, self.amplitude = (r / heard).to(r), heard / strength
        self.least_noise = _LEAST_NOISE[r.dtype]
        self.damping = (10 * self.least_noise,) * 4
        self.noise: Tensor | None = None
        """σ² on the scale of `observed`, [B]; None if it is unknown."""
        if noise_var is not None:
            stated = checked_noise(noise_var, r)
            self.noise = (stated / heard[:, 0].square()).clamp(min=self.least_noise)
        self.echoes, self.spans = Echoes.of(link, (sent / strength).to(r)), searched_spans(link)
        blocks = _delay_blocks(self.spans.delays).to(r.real)
        self.delays, self._basis = blocks.flatten(), _prolate_basis(blocks[0])
        self.dopplers = self.spans.dopplers.grid(SEARCH_POINTS).to(r.real)
        self._delayed = self.echoes.delayed(self.delays[None], self._basis.T)
        self._tones = turned(self.dopplers[:, None] * link.propagation.elapsed().to(r.real))
        pairs = torch.view_as_real(self._delayed).flatten(2).unflatten(1, (len(blocks), -1))
        self._energies = ((self._basis @ (pairs @ pairs.mT)) * self._basis).sum(3).flatten(1)
        self._frames = torch.arange(len(r), device=r.device)

    def of_frames(self, indices: Tensor) -> "Look":
        """`indices` ascend."""
        if len(indices) == len(self._frames):
            return self
        part = copy.copy(self)
        part.observed, part.amplitude = self.observed[indices], self.amplitude[indices]
        part.noise = None if self.noise is None else self.noise[indices]
        part.echoes, part._frames = self.echoes.of_frames(indices), self._frames[indices]
        return part

    def correlate(self, residual: Tensor) -> Map:
        is_whole = len(self._frames) == len(self._delayed)
        delayed = self._delayed if is_whole else self._delayed[self._frames]
        matched = (delayed @ (residual.conj()[:, None] * self._tones).mT).conj()
        matched = matched * turned(self.echoes.middle * self.dopplers)[:, None]
        by_block = matched.unflatten(1, (-1, self._basis.shape[1]))
        matched = (self._basis.to(matched) @ by_block).flatten(1, 2)
        return Map(self.delays, self.dopplers, matched, self._energies[self._frames, :, None])

    def directions(self, paths: Paths) -> Tensor:
        return self.echoes.directions(paths)

    def reported(self, paths: Paths, is_present: Tensor) -> Paths:
        """At the scale of the user's samples, and in the form of a receiver's `paths`."""
        scaled = at_frame_start(paths, self.echoes.middle, self.amplitude)
        return strongest_first(scaled, is_present, self.antennas)

    def threshold(self, false_alarm: float) -> Tensor:
        """u, [B]: noise alone lifts |bᴴ·r|²/(‖b‖²·σ²) above it anywhere with that probability.

        The expected number of such peaks is the Euler characteristic of a χ² field (Worsley, Adv.
        Appl. Probab. 26(1), 1994). L is a span's width times 2π times the signal's rms bandwidth,
        or its rms duration:

            exp(−u)·(1 + (L_τ + L_f)·√(u/π) + L_τ·L_f·(2u − 1)/2π) = −ln(1 − false_alarm)
        """
        require_positive("false_alarm", false_alarm, 0.5)
        echoes = self.echoes
        by_sample = power(echoes.stream.samples(echoes.spectrum))
        bandwidth = _deviation(echoes.frequencies, power(echoes.spectrum).sum(1))
        delays = 2 * math.pi * self.spans.delays.width * bandwidth
        dopplers = 2 * math.pi * self.spans.dopplers.width * _deviation(echoes.times, by_sample)
        u, peaks = torch.full_like(delays, 10), -math.log1p(-false_alarm)
        for _ in range(10):
            edges, area = (delays + dopplers) * (u / math.pi).sqrt(), delays * dopplers
            u = (1 + edges + area * (2 * u - 1) / (2 * math.pi)).log() - math.log(peaks)
        return u


def require_room(link: Link, frames: int) -> None:
    delays, dopplers = (SEARCH_POINTS * span.width + 2 for span in searched_spans(link))
    remedy = "Lower the largest range or speed"
    require(
        delays * dopplers <= _MOST_POINTS,
        f"The search would have {delays:,.0f} delays times {dopplers:,.0f} Dopplers, and the limit "
        f"is {_MOST_POINTS:,} points. {remedy}.",
    )
    needed = 80 * (frames + 2) * (link.waveform.samples * (delays + dopplers) + delays * dopplers)
    require_memory(needed, f"Searching {frames} frames", f"{remedy}, or take fewer frames at once.")


def _delay_blocks(span: Span) -> Tensor:
    """The map's delays, [blocks, n]."""
    points = len(span.grid(SEARCH_POINTS))
    blocks = math.ceil(points / _LONGEST_BLOCK)
    return torch.linspace(*span, blocks * math.ceil(points / blocks)).reshape(blocks, -1)


def _prolate_basis(delays: Tensor) -> Tensor:
    """[n, K]: these span every band-limited function of `delays`, and K is about n/3."""
    strengths, vectors = torch.linalg.eigh(torch.sinc(delays.double()[:, None] - delays))
    return vectors[:, strengths > 1e-8].to(delays)


def _deviation(places: Tensor, weights: Tensor) -> Tensor:
    weights = weights / weights.sum(1, keepdim=True)
    mean = (places * weights).sum(1, keepdim=True)
    return ((places - mean).square() * weights).sum(1).sqrt()
