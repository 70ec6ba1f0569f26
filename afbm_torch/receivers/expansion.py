"""The few numbers that describe a frame's taps, given only the largest delay and Doppler.

    g_ℓ[i] = Σ_k Σ_q D[ℓ, k]·c_kq·u_q[i]

This is a basis expansion model: Giannakis and Tepedelenlioğlu, Proc. IEEE 86(10), 1998. The slow
functions u are the leading eigenvectors of the Jakes covariance, where the frame has its power. The
delay modes D are the lags themselves, or with sinc taps the fewer combinations that they can form.
"""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

# The share of a path's power that either basis may miss.
_MISSED = 2e-5
_CELLS_PER_CYCLE = 6
_POINTS_PER_CELL = 5


@dataclass(frozen=True)
class Expansion:
    """K delay modes, Q slow functions and F Doppler cells. A tap of power 1 has ‖c_k‖² = 1."""

    lags: Tensor
    """[lags]"""
    delay_modes: Tensor
    """D, [lags, K], orthonormal, from the earliest on."""
    slow: Tensor
    """u, [Q, M], real."""
    paired: Tensor
    """u for interleaved real and imaginary parts, [2Q, 2M]. A complex product would be slower."""
    tones: Tensor
    """b_f, [F, Q]: the coefficients of each cell's middle Doppler."""
    cells: Tensor
    """[F, Q, Q]: the covariance of the coefficients of a Doppler anywhere in the cell."""
    jakes: Tensor
    """[F]: each cell's share of the Jakes spectrum."""

    @property
    def shape(self) -> tuple[int, int]:
        """K and Q."""
        return self.delay_modes.shape[1], len(self.slow)

    def to(self, like: Tensor) -> "Expansion":
        """On the device and in the precision of the complex tensor `like`."""
        moved = (getattr(self, field.name).to(like.device) for field in fields(self))
        lags, *rest = moved
        return Expansion(lags, *(x.to(like if x.is_complex() else like.real) for x in rest))

    def gains(self, coefficients: Tensor) -> Tensor:
        """c [B, K, Q] to g [B, lags, M]."""
        return self.in_time(self.delay_modes.to(coefficients) @ coefficients)

    def in_time(self, coefficients: Tensor) -> Tensor:
        """Σ_q c_q·u_q[i]: [..., Q] to [..., M]."""
        pairs = torch.view_as_real(coefficients.resolve_conj()).flatten(-2)
        return torch.view_as_complex((pairs @ self.paired).unflatten(-1, (-1, 2)))

    def projected(self, values: Tensor) -> Tensor:
        """Σ_i u_q[i]·values[i], the adjoint of `in_time`."""
        pairs = torch.view_as_real(values.resolve_conj()).flatten(-2)
        return torch.view_as_complex((pairs @ self.paired.T).unflatten(-1, (-1, 2)))

    def gram(self, weights: Tensor) -> Tensor:
        """Σ_i weights[i]·u[i]·u[i]ᵀ: [B, M] to [B, Q, Q]."""
        return (weights[:, None] * self.slow) @ self.slow.T


def expansion(
    elapsed: Tensor, envelope: Tensor, lags: Tensor, modes: Tensor, max_doppler: float
) -> Expansion:
    """For samples at the times `elapsed` [M], in frames, with the mean power `envelope` [M]."""
    count = 2 * math.ceil(_CELLS_PER_CYCLE * max_doppler) + 1
    edges = torch.linspace(-1, 1, count * _POINTS_PER_CELL + 1, dtype=torch.float64)
    dopplers, shares = max_doppler * (edges[1:] + edges[:-1]) / 2, edges.asin().diff() / math.pi
    tones = torch.exp(-2j * math.pi * dopplers[:, None] * elapsed.cpu())
    weight = envelope.double().cpu() / envelope.sum().item()

    # The spectrum is even, so the covariance is real.
    parts = torch.cat([tones.real, tones.imag]) * shares.sqrt().repeat(2)[:, None]
    powers, mixes = _leading((parts * weight) @ parts.T)
    slow = (mixes / powers.sqrt()).T @ parts
    points = (tones @ (slow * weight).T.to(tones)).unflatten(0, (count, -1))
    cells = points.mT @ points.conj() / _POINTS_PER_CELL
    middles = points[:, _POINTS_PER_CELL // 2]
    slow, jakes = slow.contiguous(), shares.reshape(count, -1).sum(1)
    return Expansion(lags, modes, slow, torch.kron(slow, torch.eye(2)), middles, cells, jakes)


def sinc_modes(lags: Tensor, delays: Tensor) -> Tensor:
    """D, [lags, K], for sincs at any of the `delays`, which are in order."""
    pulses = torch.sinc(lags[:, None] - delays)
    _, span = _leading(pulses @ pulses.T)
    # Turned so that each mode lies around one delay. The weak ones, at the edges, come last.
    inside = span.T @ pulses
    _, turn = torch.linalg.eigh((inside * (-4 * delays / delays[-1].clamp(min=1)).exp()) @ inside.T)
    return span @ turn.flip(1)


def _leading(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors that leave out less than `_MISSED`, largest first."""
    values, vectors = torch.linalg.eigh(covariance)
    kept = values.cumsum(0) > _MISSED * values.sum()
    return values[kept].flip(0), vectors[:, kept].flip(1)
