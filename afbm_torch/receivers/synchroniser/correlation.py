"""The pilot's matched filter over time and carrier offset, and its peaks.

    z(t, ν) = cᴴ·C(t)⁻¹·c        c = Σ_i p̄[i]·r[t + i]·exp(−j2πνi)

The pilot p has the energy 1, c has an entry for each antenna, and C is the covariance of r under
the frame's envelope. So wherever no frame starts, z has a Gamma distribution at any level of noise.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from afbm_torch.channels.resolution import resolution_cell, typical_frames
from afbm_torch.link.link import Link
from afbm_torch.receivers.synchroniser.layout import Layout
from afbm_torch.receivers.synchroniser.levels import LEAST_LEVEL, Levels
from afbm_torch.resources import require_memory
from afbm_torch.tensors import power

_POINTS = 2  # In a sample of time, and in a resolution cell of frequency.
_WORST_SCALLOPING = 0.66


class Peaks(NamedTuple):
    """Each field is [peaks]."""

    times: np.ndarray
    """In the link's samples."""
    frequencies: np.ndarray
    """In cycles per sample of the link."""
    heights: np.ndarray
    users: np.ndarray
    contrasts: np.ndarray
    """In nats: that the power at that time rises and falls as a frame's does, and is not steady."""

    def of(self, indices: np.ndarray) -> "Peaks":
        return Peaks(*(field[indices] for field in self))


class Correlator:
    """Works on blocks of `taken` samples of a recording, which last `size` samples of the link."""

    def __init__(self, link: Link, layout: Layout, step: float, max_offset: float) -> None:
        """`step` is the recording's rate over the link's. `max_offset` is in cycles per sample."""
        waveform, self.antennas, self.layout = link.waveform, link.antennas, layout
        self.size = 2 ** math.ceil(math.log2(4 * (layout.span + 4 * layout.delay_spread + 16)))
        self.taken, self._times = round(self.size * step), _POINTS * (self.size - layout.span)
        cell = resolution_cell(waveform).doppler / waveform.samples
        self._stride = max(round(cell * self.size / _POINTS), 1)
        farthest = (max_offset + layout.doppler_spread / 2) * self.size
        self._reach = math.ceil(farthest / self._stride) + 1
        needed = 40 * self.antennas.rx * (2 * self._reach + 1) * _POINTS * self.size
        remedy = "Lower --max-offset-hz or the recording's rate, or shorten the frame."
        require_memory(needed + 200 * self.antennas.rx**2 * self.taken, "The search", remedy)

        assert link.pilot
        blank = torch.zeros(1, link.transmitter.symbols, dtype=torch.cfloat, device=waveform.device)
        pilots = waveform(link.pilot(blank).reshape(self.antennas.streams, -1)).numpy(force=True)
        pilots = layout.placed(pilots / np.linalg.norm(pilots, axis=1, keepdims=True))
        self._pilots = (
            self._template(pilots).to(torch.cfloat).unflatten(0, (self.antennas.users, -1))
        )
        sequences = link.pilot.sequence.detach().cpu().to(torch.cdouble) / waveform.size**0.5
        self._waveform, self._sequences = waveform, sequences.reshape(*self._pilots.shape[:2], -1)
        typical = layout.placed(typical_frames(waveform).numpy(force=True))
        envelope = np.square(np.abs(typical)).mean(0)
        spectrum = power(self._template(typical)).mean(0).numpy()
        shapes = envelope / envelope.sum(), spectrum / spectrum.mean()
        self._levels = Levels(*shapes, self.taken, self._reach * self._stride, layout.delay_spread)
        spreads = _deviation(envelope) * _deviation(spectrum) / self.size
        self.density = 4 * math.pi * spreads * self.order * self.antennas.users
        """Of the peaks in noise, over time and frequency. Their heights are Gamma(order + 1)."""

    @property
    def order(self) -> int:
        return self.antennas.pairs_per_user

    @property
    def width(self) -> float:
        """Of the frequencies that are searched."""
        return 2 * self._reach * self._stride / self.size

    @staticmethod
    def spectrum(block: np.ndarray) -> Tensor:
        """Of [antennas, taken], with each antenna at the same level, whatever its gain."""
        levels = np.abs(block).mean(1, keepdims=True)
        return torch.tensor(np.fft.fft(block / np.where(levels > 0, levels, 1)))

    def peaks(self, spectrum: Tensor, lowest: float) -> Peaks:
        """Those above `lowest`, at the times at which a whole frame fits into the block."""
        starts = torch.arange(self._times) * self.taken // (_POINTS * self.size)
        covariance, contrasts = self._levels(spectrum, starts)
        root = torch.linalg.cholesky(covariance)
        whitener = torch.linalg.inv(root).permute(1, 2, 0).to(torch.cfloat)
        by_offset = spectrum.to(torch.cfloat)[:, self._bins(self._reach * self._stride)]
        by_offset = by_offset.unfold(1, self.size, self._stride)
        found = []
        for pilots in self._pilots:
            matched = (self._matched(by_offset, pilot) for pilot in pilots)
            z = sum(power(one) for c in matched for one in _whitened(whitener, c))
            found.append(_local_maxima(np.asarray(z), lowest))
        rows, columns, heights = np.concatenate(found, 1)
        frequencies = (rows - self._reach) * self._stride / self.size
        users = np.repeat(np.arange(len(found)), [one.shape[1] for one in found])
        return Peaks(columns / _POINTS, frequencies, heights, users, contrasts[columns.astype(int)])

    @torch.no_grad()
    def among_symbols(self, spectrum: Tensor, peaks: Peaks) -> np.ndarray:
        """The peaks' heights again, with c and C taken from the demodulated symbols.

        AFBM has half as many symbols as samples. Where another transmitter's symbols line up with
        ours, its data are twice as loud to the pilot as their power says. Here they are not.
        """
        shifts = np.round(peaks.frequencies * self.size).astype(int)
        ramps = np.exp(2j * np.pi * peaks.times[:, None] * np.fft.fftfreq(self.size))
        bins = (np.fft.ifftshift(self._bins(0)) + shifts[:, None]) % self.taken
        r = torch.fft.ifft(spectrum[:, bins] * torch.tensor(ramps))[..., self.layout.places]
        y = self._waveform.adjoint(r.movedim(0, 1).to(self._waveform.device)).cpu()
        c, covariance = y @ self._sequences[peaks.users].mH, y @ y.mH / y.shape[2]
        covariance += LEAST_LEVEL * power(y).mean() * torch.eye(y.shape[1])
        return np.asarray((c.conj() * torch.linalg.solve(covariance, c)).real.sum((1, 2)))

    def _matched(self, by_offset: Tensor, pilot: Tensor) -> Tensor:
        """c, [antennas, offsets, times], but for a phase that the antennas share."""
        c: Tensor = torch.fft.ifft(by_offset * pilot, _POINTS * self.size, norm="forward")
        return c[..., : self._times]

    def _template(self, samples: np.ndarray) -> Tensor:
        """Its conjugate spectrum, from the lowest frequency to the highest."""
        return torch.tensor(np.fft.fftshift(np.fft.fft(samples, self.size), -1).conj() / self.size)

    def _bins(self, more: int) -> np.ndarray:
        """Those of a block's spectrum that lie in the link's band, and `more` on each side."""
        return np.arange(-self.size // 2 - more, self.size // 2 + more) % self.taken


def _whitened(whitener: Tensor, c: Tensor) -> list[Tensor]:
    """A lower triangular [antennas, antennas, times] times c, antenna by antenna."""
    rows = (
        [weight * one for weight, one in zip(row[: a + 1], c, strict=False)]
        for a, row in enumerate(whitener)
    )
    return [sum(parts[1:], parts[0]) for parts in rows]


def _local_maxima(z: np.ndarray, lowest: float) -> np.ndarray:
    """[3, peaks]: the rows, columns and heights, by a parabola through z^(1/4) along each axis."""
    inside = z[1:-1, 1:-1] > _WORST_SCALLOPING * lowest
    rows, columns = (index + 1 for index in np.divmod(np.flatnonzero(inside), inside.shape[1]))
    for down, across in ((0, 1), (0, -1), *((a, b) for a in (-1, 1) for b in (0, -1, 1))):
        is_higher = z[rows, columns] > z[rows + down, columns + across]
        rows, columns = rows[is_higher], columns[is_higher]
    top, places = z[rows, columns].astype(float) ** 0.25, []
    height = top.copy()
    for place, down, across in ((rows, 1, 0), (columns, 0, 1)):
        before, after = (z[rows + s * down, columns + s * across] ** 0.25 for s in (-1, 1))
        shift = (after - before) / (2 * np.maximum(2 * top - before - after, 1e-6))
        places.append(place + shift)
        height *= 1 + (after - before) * shift / (4 * top)
    return np.stack([*places, height**4])[:, height**4 > lowest]


def _deviation(weights: np.ndarray) -> float:
    return float(np.cov(np.arange(len(weights)), aweights=weights, ddof=0)) ** 0.5
