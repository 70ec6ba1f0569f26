"""Static echoes too dense to tell apart, as Gaussian noise with a profile γ over the delays d.

    C = σ²·I + Σ_d γ_d·b(d, 0)·b(d, 0)ᴴ

The paths are fitted behind the filter σ·C^(−1/2), which fits them jointly with every static echo.
A mover then meets only the noise, and a still target only the clutter at its own range.
All static echoes lie in one subspace, with about one dimension for each sample of delay.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from afbm_torch.channels.propagation import Paths
from afbm_torch.resources import require_memory
from afbm_torch.sensing.fit import Fit, View, chosen, noise_of, settled
from afbm_torch.sensing.look import Look, Whitening, prolates
from afbm_torch.sensing.pursuit import SEARCH_POINTS, Map, with_new_path
from afbm_torch.tensors import power

_MOST_POINTS, _STEPS_PER_POINT = 48, 8
# Static echoes have two real dimensions in each cell, and a point takes three. So points that
# average under about two cells apart can mimic any clutter, once there are enough of them.
_FEWEST_IN_CROWD, _CELLS_PER_POINT, _SPARE_CELLS = 5, 1.8, 2.9
_WIDEST_GAP = 3  # In cells. A wider one ends a crowd.
_FEW_POINTS = 12  # So many are listed however close they are.
_STILL_CELLS = 0.1
_LEAST_MOTION = (
    0.03  # The share of its energy that a path of that Doppler has outside the subspace.
)
_NEARBY_CELLS = 5


class Statics(View):
    """What one frame holds in the subspace, as a view in which no path has a Doppler."""

    noise: Tensor

    def __init__(self, look: Look) -> None:
        self.spans, self.cell, self.least_noise = look.spans, look.cell, look.least_noise
        self.delays = look.spans.delays.grid(SEARCH_POINTS / 2).to(look.delays)
        strengths, vectors = prolates(self.delays, 1e-13)
        require_memory(
            80 * len(strengths) * look.observed.shape[1],
            "Fitting the clutter",
            "Lower the largest range, or cut the samples into shorter frames.",
        )
        weights = (vectors / strengths.sqrt()).T
        modes = torch.cat(list(look.echoes.mixtures(self.delays, weights)), 1)[0]
        basis, triangle = torch.linalg.qr(modes.T)
        self.basis: Tensor = basis.T
        """[K, M], with orthonormal rows."""
        self._from_sincs: Tensor = weights.T.to(triangle) @ triangle.T
        self.atoms = self._responses(self.delays)
        """b(d, 0) in the subspace, [D, K]."""

    def hold(self, samples: Tensor) -> None:
        """Take z from `samples` [1, M], and σ² from what they have outside the subspace."""
        self.observed = self.coordinates(samples)
        outside = power(samples - self.observed @ self.basis).sum(1)
        freedom = max(samples.shape[1] - len(self.basis), 1)
        self.noise = (outside / freedom).clamp(min=self.least_noise)

    def coordinates(self, samples: Tensor) -> Tensor:
        return (samples.conj() @ self.basis.T).conj().resolve_conj()

    def is_moving(self, responses: Tensor) -> Tensor:
        """[paths, M] to [paths]."""
        inside = power(self.coordinates(responses)).sum(1) / power(responses).sum(1)
        return inside < 1 - _LEAST_MOTION

    def correlate(self, residual: Tensor) -> Map:
        matched, energies = residual @ self.atoms.mH, power(self.atoms).sum(1)
        return Map(self.delays, self.delays.new_zeros(1), matched[..., None], energies[:, None])

    def directions(self, paths: Paths) -> Tensor:
        b, later, earlier = (self._responses(paths.delays + step) for step in (0, 1e-3, -1e-3))
        by_delay = paths.gains[..., None] * (later - earlier) / 2e-3
        return torch.stack([b, 1j * b, by_delay, torch.zeros_like(b)], 1)

    def points(self, threshold: Tensor) -> tuple[Paths, bool]:
        """The single echoes in z as still paths, and whether it holds clutter too."""
        fit = settled(self, self.no_paths())
        while fit.size < min(_MOST_POINTS, len(self.basis)):
            more = settled(self, with_new_path(self, fit.paths, fit.residual), _STEPS_PER_POINT)
            if fit.energy - more.energy < threshold * self.noise:
                is_single = ~is_crowded(fit.paths, self.cell)[0]
                is_whole = fit.energy < self.noise * _most_of_noise(len(self.basis))
                if is_whole and (fit.size <= _FEW_POINTS or is_single.all()):
                    return fit.paths, False
                return chosen(fit.paths, is_single), True
            fit = more
        return self.no_paths(), True

    @property
    def nearby(self) -> int:
        """The points of `delays` on either side over which the clutter counts as even."""
        return math.ceil(_NEARBY_CELLS * float(self.cell[0, 0] / self.delays.diff()[0]))

    def _responses(self, delays: Tensor) -> Tensor:
        """A response is band-limited in its delay, so those on the grid give it anywhere."""
        return torch.sinc(delays[..., None] - self.delays).to(self.basis) @ self._from_sincs


@dataclass(frozen=True)
class Clutter:
    statics: Statics
    profile: Tensor
    """γ, [D]."""
    estimator: Tensor
    """γ·bᴴC⁻¹, [D, K]."""
    whitening: Whitening

    @classmethod
    def of(
        cls, statics: Statics, samples: Tensor, responses: Tensor, start: Tensor | None = None
    ) -> "Clutter":
        """γ from `samples` [1, M] that are free of paths, by MacKay's update over nearby delays.

            γ_d ← Σ |γ·bᴴC⁻¹z|² / Σ γ·bᴴC⁻¹b

        Where there is only noise, γ dies away (Tipping, J. Mach. Learn. Res. 1, 2001). What an
        error in the gains of the paths' `responses` [n, M] could explain says nothing about γ.
        """
        statics.hold(samples)
        atoms, z, noise = statics.atoms, statics.observed[0], statics.noise
        offsets = torch.arange(len(atoms)).to(noise) / (statics.nearby + 1)
        window = (math.pi / 2 * (offsets[:, None] - offsets).abs().clamp(max=1)).cos().square()
        profile = power(z).sum().expand(len(atoms)) / len(atoms) if start is None else start
        inside = statics.coordinates(responses)
        known = (responses.conj() @ responses.T - inside.conj() @ inside.T) / noise
        known = known + (1 + 1e-12 / noise) * torch.eye(len(known)).to(known)
        rest = inside.T @ torch.linalg.solve_ex(known, inside.conj()).result
        rest = rest + noise * torch.eye(len(z)).to(z)
        for _ in range(40 if start is None else 8):
            profile = profile.maximum(1e-3 * noise)  # From 0 it could not come back.
            covariance = (atoms.T * profile) @ atoms.conj() + rest
            filters = torch.linalg.solve_ex(covariance, atoms.T).result.mH
            gains, dimensions = profile * (filters @ z), profile * (filters * atoms).sum(1).real
            profile = window @ power(gains) / (window @ dimensions.abs())
        ratios, vectors = torch.linalg.eigh((atoms.T * (profile / noise)) @ atoms.conj())
        removed = 1 - (1 + ratios.clamp(min=0)).rsqrt()
        inverse = (vectors * (1 - removed).square()) @ vectors.mH / noise
        estimator = profile[:, None] * atoms.conj() @ inverse
        return cls(statics, profile, estimator, Whitening(statics.basis, vectors.T, removed))

    def gains(self, samples: Tensor) -> Tensor:
        """[1, D]: the posterior mean of the echo at each delay, for `samples` free of paths."""
        return self.statics.coordinates(samples) @ self.estimator.T

    def standing_out(self, samples: Tensor, threshold: Tensor) -> Paths:
        """The peaks of those `gains` that are `threshold` times the median around them."""
        levels, reach = power(self.gains(samples)), self.statics.nearby
        around = pad(levels, (reach, reach), value=math.nan).unfold(1, 2 * reach + 1, 1)
        is_peak = levels == max_pool1d(levels, 3, stride=1, padding=1)
        is_high = levels > threshold * (around.nanmedian(2).values + self.statics.noise / 4)
        delays = self.statics.delays[(is_peak & is_high)[0]][None]
        return Paths(torch.ones_like(delays) + 0j, delays, torch.zeros_like(delays))

    def within(self, samples: Tensor) -> Tensor:
        """The echoes of those `gains`, [1, M]."""
        return self.gains(samples) @ self.statics.atoms @ self.statics.basis


def leaves_statics(look: Look, fit: Fit) -> Tensor:
    """[B]: whether static echoes are left that no one path explains, as in a narrow band."""
    energy, dimensions = look.static_part(fit.residual)
    return energy > noise_of(look, fit) * _most_of_noise(dimensions)


def _most_of_noise(dimensions: int) -> float:
    """Its energy over σ², which it exceeds in fewer than one frame of a million."""
    return dimensions + 5 * math.sqrt(dimensions) + 10


def is_still(paths: Paths, cell: Tensor) -> Tensor:
    return paths.dopplers.abs() < _STILL_CELLS * cell[:, 1:]


def is_crowded(paths: Paths, cell: Tensor) -> Tensor:
    """[B, paths]: whether each is still, and lies in a run of still ones that is too dense."""
    ordered, order = (paths.delays / cell[:, :1]).where(is_still(paths, cell), math.inf).sort(1)
    places = torch.arange(ordered.shape[1], device=ordered.device)
    crowds = (ordered.diff(dim=1, prepend=ordered[:, :1]) > _WIDEST_GAP).cumsum(1)
    # [B, first, last]
    gaps, lengths = places - places[:, None], ordered[:, None] - ordered[..., None]
    is_run = (gaps + 1 >= _FEWEST_IN_CROWD) & (lengths < _CELLS_PER_POINT * gaps - _SPARE_CELLS)
    is_run &= crowds[:, None] == crowds[..., None]
    is_within = ((is_run.cumsum(1) > 0) & (gaps >= 0)).any(2)
    return is_within.scatter(1, order, is_within)
