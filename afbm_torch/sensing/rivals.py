"""Other places that explain a path's echo almost as well as its own.

A chirp's ambiguity function is a ridge, and a Zadoff-Chu sequence's a row of peaks. Only the ends
of the signal tell their points apart, by far less than a grid loses between its points. So each
rival is fitted before they are compared, and the error bars reach to those that remain likely.
"""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from afbm_torch.channels.propagation import Paths
from afbm_torch.sensing.fit import (
    LONGEST_STEP,
    Fit,
    View,
    bounds,
    chosen,
    fitted,
    noise_of,
    paths_at,
    settled,
)
from afbm_torch.sensing.look import Look
from afbm_torch.sensing.pursuit import Map
from afbm_torch.tensors import power

_ALIKE = 0.4  # The squared correlation with a path's echo from which a place is its rival.
_MOST_RIVALS, _SAMPLES_AT_ONCE = 48, 2**18
_RIDGE = 0.02  # A direction with less than this share of the other's curvature.
_UNLIKELY = 10  # In units of σ², so a likelihood ratio of 22,000.
_OUTLIER = 20  # Times σ², in one sample.
_FLAT = 1.5  # Standard deviations to the far end of a ridge on which all fits are equal.


def is_ambiguous(look: Look) -> Tensor:
    """[B]: whether an echo has rivals beyond its own cell. Two corners see every distance."""
    ones = torch.ones_like(look.cell[:, :1])
    found = torch.zeros_like(ones[:, 0], dtype=torch.bool)
    for doppler in look.spans.dopplers:
        corner = Paths(ones + 0j, max(look.spans.delays.lowest, 0) * ones, doppler * ones)
        likeness = look.likeness(corner)
        found |= ((likeness > _ALIKE) & (_cells_from(look, corner) > 0.8)).flatten(1).any(1)
    return found


def relocated(look: Look, fit: Fit) -> Fit:
    """Of one frame. Each path in turn moves to its best rival, until none does better."""
    index, unmoved = fit.size - 1, 0
    for _ in range(6 * fit.size):
        places, losses = _rivals(look, fit, index)
        unmoved, margin = unmoved + 1, 0.1 * noise_of(look, fit)
        if losses.min() < -margin:
            moved = fit.places.clone()
            moved[0, index :: fit.size] = places[losses.argmin()]
            trial = settled(look, paths_at(fit.gains, moved))
            if trial.energy < fit.energy - margin:
                fit, unmoved = trial, 0
        if unmoved == fit.size:
            break
        index = (index + 1) % fit.size
    return fit


def spread(look: Look, fit: Fit) -> Tensor:
    """[1, 2n]: the standard deviations that a frame's rivals call for.

    A Gaussian's log-likelihood falls by k²/2 at k standard deviations. These are the least for
    which no likely rival lies farther out than that.
    """
    found, noise = torch.zeros_like(fit.places), noise_of(look, fit)
    # A few samples decide between rivals. So a misfit in a few counts in full, not spread over all.
    noise = noise + (power(fit.residual) - _OUTLIER * noise).clamp(min=0).sum()
    for index in range(fit.size):
        places, losses = _rivals(look, fit, index)
        losses = (losses - losses.min()) / noise
        needed = (places - places[0]).abs() / (2 * losses).sqrt().clamp(min=_FLAT)[:, None]
        found[0, index :: fit.size] = needed[losses < _UNLIKELY].amax(0)
    return found


class _Beside(View):
    """One frame, less all that some paths can explain. Each rival counts as a frame of it."""

    def __init__(self, look: Look, others: Paths) -> None:
        self._look, self._basis = look, torch.linalg.qr(look.slopes(others)[0].T).Q
        self.observed, self.spans = self._rest(look.observed), look.spans

    def correlate(self, residual: Tensor) -> Map:
        return self._look.correlate(residual)

    def directions(self, paths: Paths) -> Tensor:
        return self._rest(self._look.directions(paths))

    def _rest(self, samples: Tensor) -> Tensor:
        rest: Tensor = samples - samples @ self._basis.conj() @ self._basis.T
        return rest


def _rivals(look: Look, fit: Fit, index: int) -> tuple[Tensor, Tensor]:
    """Their places [rivals, 2], the path's own first, and the energy that each adds to ‖e‖²."""
    is_own = torch.arange(fit.size, device=fit.places.device) == index
    view = _Beside(look, chosen(fit.paths, ~is_own))
    starts = _starts(look, chosen(fit.paths, is_own))
    parts = starts.split(max(_SAMPLES_AT_ONCE // look.observed.shape[1], 1))
    own = fitted(view, chosen(fit.paths, is_own))
    places, energies = zip(*(_on_the_crest(view, part, look.cell) for part in parts), strict=True)
    return torch.cat([own.places, *places]), torch.cat([own.energy, *energies]) - own.energy


def _starts(look: Look, path: Paths) -> Tensor:
    """[rivals, 2]: where the path's own map is high, and has a peak along one axis or both."""
    b = look.directions(path)[:, 0, 0]
    likeness = look.likeness(path).maximum(look.correlate(b).explained / power(b).sum())
    by_delay = likeness == max_pool2d(likeness, (3, 1), stride=1, padding=(1, 0))
    by_doppler = likeness == max_pool2d(likeness, (1, 3), stride=1, padding=(0, 1))
    # The flanks of a lone peak would all climb to its top.
    is_top = likeness > 0.75 * max_pool2d(likeness, 3, stride=1, padding=1)
    rows, columns = ((by_delay | by_doppler) & is_top & (likeness > _ALIKE))[0].nonzero().unbind(1)
    order = _cells_from(look, path)[0, rows, columns].argsort()
    if (
        len(order) > _MOST_RIVALS
    ):  # All near ones, and ever fewer far ones, which a move brings near.
        ranks = torch.logspace(0, 1, _MOST_RIVALS, base=len(order), device=order.device)
        order = order[(ranks.round().long() - 1).unique()]
    peaks = torch.stack([look.delays[rows[order]], look.dopplers[columns[order]]], 1)
    # A slow path's rival of the opposite sign lies between the map's points.
    return torch.cat([peaks, torch.cat([path.delays, -path.dopplers], 1)])


def _on_the_crest(view: View, places: Tensor, cell: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Newton steps across a ridge, and none along it, so that the rivals stay spread out.

    Gives their places, and the residual's energy there.
    """
    for _ in range(2):
        fit = fitted(view, paths_at(torch.ones_like(places[:, :1]) + 0j, places))
        inverse = torch.linalg.pinv(fit.curvature * cell * cell.T, rtol=_RIDGE, hermitian=True)
        cells = (inverse @ (fit.descent * cell)[..., None])[..., 0]
        places = (places + cell * cells.clamp(-LONGEST_STEP, LONGEST_STEP)).clamp(
            *bounds(view, fit)
        )
    return places, fit.energy - fit.promise(places - fit.places)


def _cells_from(look: Look, path: Paths) -> Tensor:
    """The distance of each point of the map, [B, D, F]."""
    later = (look.delays - path.delays) / look.cell[:, :1]
    faster = (look.dopplers - path.dopplers) / look.cell[:, 1:]
    return later[..., None].hypot(faster[:, None])
