"""A link's energies and strongest entries, found without building a column.

A path moves a block's u cyclically by its delay. Between a sent block and a receive window, the
`filtered` or `time` matrix is therefore a few *bands* W_p times the waveform's basis:

    H[r, m] = Σ_p W_p[r] · basis[r − move_p, m]

`kernels/bands.py` is a faster copy for the CPU.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from afbm_torch.channels.propagation import Taps
from afbm_torch.copies import copied_by_kernel
from afbm_torch.kernels.factors import pulse_powers
from afbm_torch.operators.strong import StrongEdges, by_group, for_each, strongest
from afbm_torch.tensors import power
from afbm_torch.waveforms.base import Prefix, Waveform, Window

_COLUMNS_IN_CACHE = 64


def candidate_count(count: int) -> int:
    """How many positions r are searched for a column's `count` strongest entries."""
    return max(count, 16)


class _Block(NamedTuple):
    weights: Tensor
    """W, [B, paths, the receive windows that the block reaches, period]."""
    rows: Tensor
    """The observation at each r of those windows, [windows, period]."""

    @property
    def products(self) -> Tensor:
        """Σ over the windows of W*_p·W_q, [B, paths, paths, period]."""
        return torch.einsum("bpwr,bqwr->bpqr", self.weights.conj(), self.weights)


class Bands:
    def __init__(self, waveform: Waveform, taps: Taps, filtered: bool) -> None:
        window, self._basis = waveform.window(), waveform.basis(taps.gains.dtype)
        self._window, self._gains = window, taps.gains
        prefix = waveform.prefix()
        period, guarded = window.period, prefix.period
        lags, position = taps.lags, torch.arange(period, device=taps.lags.device)
        extremes = min(int(lags.min()), 0), int(lags.max())
        taps = _with_wraps_apart(taps, prefix, period)
        self._moves = taps.lags
        self._sources = (position - self._moves[..., None]) % period
        # Without a filter, the front end is a row of rectangular windows that do not overlap.
        plain = Window(window.taps.new_ones(period), period, period, -(-waveform.samples // period))
        receiver = window if filtered else plain
        self._row_count = window.count * period if filtered else waveform.samples
        self._blocks = []
        for start in range(0, window.count * window.hop, window.hop):
            reached = _windows_reached(receiver, start, start + len(window.taps), extremes, guarded)
            origins = lags.new_tensor(reached)[:, None]
            inside = (position + start + window.shift - origins - receiver.shift) % period
            rows = (origins // receiver.hop * period + inside).clamp(max=self._row_count - 1)
            weights = _path_weights(window, receiver, taps, start, origins[:, 0])
            self._blocks.append(_Block(weights, rows))

    def column_energy(self) -> Tensor:
        """[B, m]. Pairs of paths whose moves differ by the same d share one diagonal D_d.

        ‖h_m‖² = Σ_d Σ_t D_d[t]·basis*[t, m]·basis[t + d, m]      D_d[r − move_p] = Σ W*_p[r]·W_q[r]
        """
        basis, moves, period = self._basis, self._moves, len(self._basis)
        differences, diagonal = ((moves[:, :, None] - moves[:, None]) % period).unique(
            return_inverse=True
        )
        products = torch.stack([block.products.flatten(1) for block in self._blocks], 1)
        place = (diagonal[..., None] * period + self._sources[:, :, None]).flatten(1)
        diagonals = basis.new_zeros(*products.shape[:2], len(differences) * period)
        diagonals = diagonals.scatter_add(2, place[:, None].expand_as(products), products)
        # The diagonal −d gives the conjugate of what d does.
        halves = {
            d: (2 if 0 < 2 * d < period else 1) * values
            for d, values in zip(differences.tolist(), diagonals.split(period, 2), strict=True)
            if 2 * d <= period
        }
        energies = []
        for some in basis.split(_COLUMNS_IN_CACHE, 1):
            conjugate, twice = some.conj().resolve_conj().contiguous(), torch.cat([some, some])
            terms = (values @ (conjugate * twice[d : d + period]) for d, values in halves.items())
            energies.append(sum(terms, basis.new_zeros(())).real)
        return torch.cat(energies, 2).flatten(1).clamp(min=0)

    def strong_edges(self, count: int, group: int = 1) -> StrongEdges:
        """Each column's `count` strongest entries, among its candidates in every window.

        Each `group` matrices in a row choose together, and have one entry in `rows`.
        """
        shared = self._candidates(min(candidate_count(count), len(self._basis)), group)
        candidates = for_each(shared, group)
        frames, _, width = candidates.shape
        sources = (candidates[:, None] - self._moves[..., None, None]) % len(self._basis)
        pulses = self._basis[sources, torch.arange(width, device=candidates.device)]
        parts = []
        for weights, rows in self._blocks:
            index = candidates.reshape(frames, 1, 1, -1).expand(*weights.shape[:3], -1)
            picked = weights.gather(3, index).unflatten(3, (-1, width))
            values = (picked * pulses[:, :, None]).sum(1).flatten(1, 2)
            places = rows[:, shared].transpose(0, 1).flatten(1, 2)
            parts.append(strongest(places, values, count, group))
        rows, values = (torch.cat(field, 2) for field in zip(*parts, strict=True))
        return StrongEdges(rows, values, self._row_energy())

    @torch.no_grad()
    def _candidates(self, count: int, group: int) -> Tensor:
        """The r at which each column of a block has its strongest echoes, [B, count, width].

        They are the peaks of Σ_p ‖gains_p‖²·pulse[r − delay_p], with a column of S as the pulse.
        """
        pulses = pulse_powers(self._basis, self._window.taps, self._window.shift)
        strengths = power(self._gains).sum(2)
        sources = self._sources[:, : strengths.shape[1]]
        echoes = (strengths[..., None, None] * pulses[sources]).sum(1)
        return by_group(echoes, group).topk(count, 1).indices

    def _row_energy(self) -> Tensor:
        """Σ over the blocks of Σ_pq W*_p[r]·W_q[r]·⟨basis[r − move_p], basis[r − move_q]⟩."""
        overlaps = (self._basis.conj() @ self._basis.T)[
            self._sources[:, :, None], self._sources[:, None]
        ]
        energy = self._gains.real.new_zeros(self._gains.shape[0], self._row_count)
        for weights, rows in self._blocks:
            own = torch.einsum("bpwr,bpqr,bqwr->bwr", weights.conj(), overlaps, weights).real
            energy = energy.index_add(1, rows.flatten(), own.flatten(1))
        return energy.clamp(min=0)


def _with_wraps_apart(taps: Taps, prefix: Prefix, period: int) -> Taps:
    """The parts of each tap that move u by another amount than its lag, as taps of their own.

    What wraps around does, unless the prefix spans whole periods. So does what comes from the
    neighbouring symbol, since a prefix lies in between.
    """
    index, sign = torch.arange(taps.source.shape[2], device=taps.source.device), taps.lags.sign()
    leaks = taps.source // prefix.period != index // prefix.period
    wraps = (index - taps.source != taps.lags[..., None]) & ~leaks
    parts = [(wraps, taps.lags - prefix.period * sign)] if prefix.period % period else []
    if prefix.length is not None and leaks.any():
        moved = taps.lags - prefix.length * sign
        apart = (index - taps.source - moved[..., None]) % period != 0
        parts += [(leaks & ~apart, moved)]
        parts += [(leaks & apart, moved - prefix.period)] if prefix.period % period else []
    if not parts:
        return taps
    rest = ~torch.stack([where for where, _ in parts]).any(0)
    gains = torch.cat([taps.gains * where for where in (rest, *(where for where, _ in parts))], 1)
    lags = torch.cat([taps.lags, *(moves for _, moves in parts)], 1)
    return Taps(gains, taps.source.repeat(1, 1 + len(parts), 1), lags)


def _windows_reached(
    receiver: Window, start: int, stop: int, extremes: tuple[int, int], guarded: int
) -> list[int]:
    """The first sample of each receive window that the sent samples start … stop can reach."""
    (lowest, highest), origin = extremes, start // guarded * guarded
    spans = [(start + lowest, stop + highest)]
    spans += [(at, at + highest) for at in range(origin, stop + highest - guarded, guarded)]
    advanced = (at + guarded for at in range(origin, stop, guarded) if start + lowest < at)
    spans += [(end + lowest, end) for end in advanced if lowest]
    origins = range(0, receiver.count * receiver.hop, receiver.hop)
    length = len(receiver.taps)
    return [o for o in origins if any(o < high and low < o + length for low, high in spans)]


def _path_weights(
    window: Window, receiver: Window, taps: Taps, start: int, origins: Tensor
) -> Tensor:
    """[B, paths, receive windows, period]: at r, the weight of u[r − move] of the block `start`."""
    period, samples = window.period, taps.gains.shape[2]
    rows = torch.arange(period, device=origins.device)
    folded = torch.arange(0, len(receiver.taps), period, device=origins.device)
    offset = ((rows + start + window.shift - origins[:, None]) % period)[..., None] + folded
    sample = origins[:, None, None] + offset
    received = _at(receiver.taps, offset) * (sample < samples)
    sample = sample.clamp(max=samples - 1)
    sent = _at(window.taps, taps.source[..., sample] - start)
    return (taps.gains[..., sample] * (received * sent).to(taps.gains.dtype)).sum(-1)


def _at(values: Tensor, position: Tensor) -> Tensor:
    """values[position], and 0 outside them."""
    inside = (position >= 0) & (position < len(values))
    return values[position * inside] * inside


copied_by_kernel(__name__, digest="8d0f8513")
