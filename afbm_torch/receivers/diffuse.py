"""Diffuse fading: a Gaussian prior whose power is a delay profile times a Doppler spectrum.

    Γ = (Σ_τ p_τ·d(τ)·d(τ)ᴴ) ⊗ (Σ_f s_f·t(f)·t(f)ᴴ)

Each frame's own p and s are fitted to it by the fixed-point steps of MacKay (Neural Comput. 4(3),
1992), as in sparse Bayesian learning. The eigenvectors of the two factors make Γ diagonal.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from afbm_torch.channels.antennas import Antennas
from afbm_torch.operators.eigen import hermitian_eigen
from afbm_torch.receivers.controls import Controls
from afbm_torch.receivers.responses import CELLS_PER_CYCLE, CELLS_PER_SAMPLE, Axis
from afbm_torch.receivers.whitening import Whitened
from afbm_torch.tensors import power


class Scattering(NamedTuple):
    delay_profile: Tensor
    """p, [B, cells]. Its sum is the power."""
    doppler_spectrum: Tensor
    """s, [B, cells], which sums to 1."""


@dataclass(frozen=True)
class DiffusePrior:
    scattering: Scattering
    delay_vectors: Tensor
    """U, [B, K, K]."""
    doppler_vectors: Tensor
    """V, [B, Q, Q]."""
    variances: Tensor
    """[B, K, Q]: those of Uᴴ·X·V*, over the noise's."""

    def rotated(self, values: Tensor) -> Tensor:
        return self.delay_vectors.mH @ values @ self.doppler_vectors.conj()

    def smoothed(self, observed: Tensor) -> Tensor:
        """The posterior mean of X, given `observed` [B, K, Q] = X + noise."""
        shrunk = self.rotated(observed) * (self.variances / (1 + self.variances))
        return self.delay_vectors @ shrunk @ self.doppler_vectors.mT

    def evidence(self, observed: Tensor) -> Tensor:
        """The log-likelihood of `observed`, [B]."""
        misfit = power(self.rotated(observed)) / (1 + self.variances)
        return -(misfit + self.variances.log1p()).sum((1, 2))

    @property
    def unknowns(self) -> Tensor:
        """[B]: how many complex numbers it fits in effect."""
        return (self.variances / (1 + self.variances)).sum((1, 2))


def first_scatterings(white: Whitened, control: Controls) -> tuple[Scattering, Scattering]:
    """For the rest, of the power `rest_scale`, and for the whole channel.

    They are flat within the link's ranges, and `margin_share` of that in the margins.
    """

    def flat(axis: Axis, cells_per_unit: int) -> Tensor:
        cells, (lowest, highest) = (
            axis.samplings[cells_per_unit][0],
            axis.nominal.widened(0.5 / cells_per_unit),
        )
        weights = control.margin_share.where((cells < lowest) | (cells > highest), 1)
        return weights / weights.sum(1, keepdim=True)

    profile = flat(white.delay.axis, CELLS_PER_SAMPLE)
    spectrum = flat(white.doppler.axis, CELLS_PER_CYCLE)
    return Scattering(control.rest_scale * profile, spectrum), Scattering(profile, spectrum)


def diffuse_prior(
    white: Whitened, observed: Tensor, start: Scattering, control: Controls, steps: int
) -> DiffusePrior:
    """The prior after `steps` from `start`, for `observed` [B, K, Q] in the coordinates of Z.

    With C = Γ + I, and Γ_τ the part of Γ that p_τ multiplies, a step is

        p_τ ← p_τ·(Zᴴ·C⁻¹·Γ_τ·C⁻¹·Z / tr(C⁻¹·Γ_τ))^diffuse_step

    and likewise for s. A cell first gets a `floor` of SNR, so that one which has died can return.
    """
    _, by_delay = white.delay.sampled(CELLS_PER_SAMPLE)
    _, by_doppler = white.doppler.sampled(CELLS_PER_CYCLE)
    # Of a path of power 1.
    snr = white.antennas.user_mean(power(by_doppler).sum(2).mean(1, keepdim=True))
    growth = partial(_growth, control=control, antennas=white.antennas)
    profile, spectrum = start
    profile = profile + control.floor / snr
    spectrum = spectrum + control.doppler_floor / (snr * profile.sum(1, keepdim=True) + 1)
    for step in range(steps + 1):
        total = spectrum.sum(1, keepdim=True)
        spectrum = spectrum / total
        along_delay, U = _eigen(by_delay, profile)
        along_doppler, V = _eigen(by_doppler, spectrum)
        variances = along_delay[:, :, None] * along_doppler[:, None]
        if step == steps:
            break
        precision = 1 / (1 + variances)
        solved = U.mH @ observed @ V.conj() * precision
        profile = profile * growth(by_delay @ U.conj(), solved, precision, along_doppler)
        spectrum = spectrum * growth(by_doppler @ V.conj(), solved.mT, precision.mT, along_delay)
    variances = control.diffuse_scale[..., None] * variances
    return DiffusePrior(Scattering(profile, spectrum), U, V, variances)


def _growth(
    cells: Tensor,
    solved: Tensor,
    precision: Tensor,
    other: Tensor,
    control: Controls,
    antennas: Antennas,
) -> Tensor:
    """The factor on each of the `cells` [B, cells, n]. `other` are the other axis's eigenvalues."""
    seen = antennas.user_sum(power(cells.conj() @ solved) @ other[..., None])
    expected = antennas.user_sum(power(cells) @ (precision @ other[..., None]))
    return ((seen + 1e-12) / (expected + 1e-12))[..., 0].clamp(1e-2, 1e2) ** control.diffuse_step


def _eigen(cells: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
    """Of Σ powers·cell·cellᴴ."""
    covariance = (cells.mT * powers[:, None]) @ cells.conj()
    finite = torch.view_as_complex(torch.view_as_real(covariance).nan_to_num(0, 0, 0))
    values, vectors = hermitian_eigen(finite)
    return values.clamp(min=0), vectors
