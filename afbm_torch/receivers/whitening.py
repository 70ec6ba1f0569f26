"""The taps' likelihood as a small observation in white noise, on which the priors are fitted.

The curvature J = Aᴴ·W·A is nearly a Kronecker product, J·c ≈ R·c·J₀: R [K, K] holds how the delay
modes' echoes correlate, and J₀ [Q, Q] when the frame has its power. With R = L·Lᴴ and J₀ = G·Gᴴ,

    Z = Lᴴ·centre·G + L⁻¹·slope·G⁻ᴴ ≈ Lᴴ·c·G + white noise of variance 1.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from afbm_torch.channels.antennas import Antennas
from afbm_torch.receivers.estimation import Likelihood, Regression
from afbm_torch.receivers.responses import Axis

# A waveform that fills part of the band leaves R singular.
_DELAY_LOADING, _DOPPLER_LOADING = 1e-3, 1e-5


@dataclass(frozen=True)
class WhiteAxis:
    """Lᴴ·d(τ) or Gᵀ·t(f), as rows."""

    axis: Axis
    root: Tensor
    """[B, n, n]: L* or G."""

    def at(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """The responses and their derivatives at `places` [B, count], each [B, count, n]."""
        return self.axis.at(places, self.root)

    def sampled(self, points_per_unit: int) -> tuple[Tensor, Tensor]:
        """Evenly spaced places [points], and their responses [B, points, n]."""
        places, responses = self.axis.samplings[points_per_unit]
        return places, responses @ self.root


@dataclass(frozen=True)
class Whitened:
    observed: Tensor
    """Z, [B, K, Q]."""
    centre: Tensor
    """The last coefficients, Lᴴ·centre·G."""
    delay: WhiteAxis
    doppler: WhiteAxis
    inverse_roots: tuple[Tensor, Tensor]
    """L⁻¹ and G⁻¹."""
    antennas: Antennas
    """B counts their pairs. Those of one user share their paths and their diffuse powers."""

    def coefficients(self, white: Tensor) -> Tensor:
        """c = L⁻ᴴ·X·G⁻¹"""
        left, right = self.inverse_roots
        return left.mH @ white @ right

    def slope(self, slope: Tensor) -> Tensor:
        """L⁻¹·slope·G⁻ᴴ, the adjoint of `coefficients`."""
        left, right = self.inverse_roots
        return left @ slope @ right.mH


def whiten(regression: Regression, likelihood: Likelihood) -> Whitened:
    """The observation Z, and the paths' responses in its coordinates."""
    responses, echoes = regression.known.responses, regression.echoes
    assert responses is not None
    correlation = (echoes * likelihood.weights[:, None]).conj() @ echoes.mT
    delay_root, left = _root(correlation / _mean_diagonal(correlation), _DELAY_LOADING)
    doppler_root, right = _root(likelihood.curvature, _DOPPLER_LOADING)
    centre = delay_root.mH @ likelihood.centre @ doppler_root
    return Whitened(
        observed=centre + left @ likelihood.slope @ right.mH,
        centre=centre,
        delay=WhiteAxis(responses.delay, delay_root.conj().resolve_conj()),
        doppler=WhiteAxis(responses.doppler, doppler_root),
        inverse_roots=(left, right),
        antennas=regression.known.antennas,
    )


def _root(matrices: Tensor, loading: float) -> tuple[Tensor, Tensor]:
    """The Cholesky factor, and its inverse."""
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    root = torch.linalg.cholesky_ex(matrices + loading * _mean_diagonal(matrices) * identity).L
    return root, torch.linalg.solve_triangular(root, identity, upper=False)


def _mean_diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(0, -2, -1).real.mean(-1)[:, None, None]
