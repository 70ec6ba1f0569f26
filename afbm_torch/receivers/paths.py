"""A few paths off the grid: finding them in the observation Z, and the prior that they make.

The search is that of `sensing/pursuit.py`. A path's response is b = d(τ)·t(f)ᵀ, in the coordinates
of Z.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from afbm_torch.channels.propagation import Paths
from afbm_torch.receivers.controls import Controls
from afbm_torch.receivers.whitening import Whitened
from afbm_torch.sensing.pursuit import (
    SEARCH_POINTS,
    Dictionary,
    Map,
    as_complex,
    as_real,
    at_frame_start,
    newton_step,
    strongest_first,
    with_new_path,
)
from afbm_torch.sensing.sharing import SharedSystem, as_of_one_pair
from afbm_torch.sensing.spans import Spans
from afbm_torch.tensors import power

_LAST_STEPS = 2


class _TapDictionary(Dictionary):
    damping = (1.0, 1.0, 10.0, 10.0)

    def __init__(self, white: Whitened) -> None:
        self.white, self.observed, self.antennas = white, white.observed, white.antennas
        self.spans = Spans(white.delay.axis.span, white.doppler.axis.span)
        self.delays, by_delay = white.delay.sampled(SEARCH_POINTS)
        self.dopplers, by_doppler = white.doppler.sampled(SEARCH_POINTS)
        self.energies = power(by_delay).sum(2)[:, :, None] * power(by_doppler).sum(2)[:, None]
        self.left, self.right = by_delay.conj(), by_doppler.mH

    def correlate(self, residual: Tensor) -> Map:
        return Map(self.delays, self.dopplers, self.left @ (residual @ self.right), self.energies)

    def directions(self, paths: Paths) -> Tensor:
        return _directions(self.white, paths)


def find_paths(white: Whitened, slots: int) -> Paths:
    """The paths that fit Z best, in the order found, each field [B, slots].

    Each new path is the peak of |bᴴ·e|²/‖b‖² for the residual e. Then all take a Gauss-Newton step.
    Every slot is filled, if only with noise: `path_prior` weighs them. The gradient passes through
    the steps. A user's pairs of antennas sum their peaks, and find the same delays and Dopplers.
    """
    dictionary = _TapDictionary(white)
    paths, residual = dictionary.no_paths(), white.observed
    for _ in range(slots):
        paths, residual = newton_step(dictionary, with_new_path(dictionary, paths, residual))
    for _ in range(_LAST_STEPS):
        paths, _ = newton_step(dictionary, paths)
    return paths


@dataclass(frozen=True)
class PathPrior:
    """X = Σ θ_n·row_n, with real θ of variance 1/2: the paths, and small shifts of them."""

    paths: Paths
    """As the search gave them."""
    presence: Tensor
    """[B, slots]: the probability that each is a path and not noise."""
    rows: Tensor
    """[B, 4·slots, 2KQ], real: for each gain's two parts, then the delays, then the Dopplers."""
    system: SharedSystem
    """rows·rowsᵀ + I"""
    covariance: Tensor
    """Its inverse: the covariance of θ after seeing Z, times 2."""
    cost: Tensor
    """[B]: what the paths take off the log-evidence, beside what they leave of Z."""

    def smoothed(self, observed: Tensor) -> Tensor:
        """The posterior mean of X, given `observed` [B, K, Q] = X + noise."""
        matched = self.system.right_side(self.rows @ as_real(observed[:, None]).mT)
        return as_complex(matched.mT @ self.covariance @ self.rows, observed)

    @property
    def unknowns(self) -> Tensor:
        """[B]: how many complex numbers it fits in effect."""
        return self.system.pair_sum(1 - self.covariance.diagonal(0, 1, 2)) / 2


def path_prior(white: Whitened, paths: Paths, control: Controls) -> PathPrior:
    """A prior around the found paths. With e_p the energy of Z that path p adds to those before it:

        presence = σ(sharpness·(e_p − path_threshold))
        var g = path_scale·presence·|g|²      var τ = var f = path_spread·presence

    Each path that is present costs `path_price` nats, beside the Gaussian terms.
    """
    directions, target = _directions(white, paths), as_real(white.observed[:, None])
    responses = directions[:, 0].flatten(2).to(torch.complex128)
    gram = responses.conj() @ responses.mT
    root = torch.linalg.cholesky_ex(gram + _identity(gram)).L
    matched = responses.conj() @ white.observed.flatten(1)[..., None].to(responses)
    explained = power(torch.linalg.solve_triangular(root, matched, upper=False)[..., 0])
    antennas = white.antennas
    explained = as_of_one_pair(explained, antennas).to(paths.delays)
    log_odds = control.sharpness * (explained - control.path_threshold)

    of_gain = control.path_scale * antennas.user_mean(power(paths.gains))
    of_place = 2 * control.path_spread
    deviations = torch.stack(torch.broadcast_tensors(of_gain, of_gain, of_place, of_place), 1)
    deviations = (
        (deviations + 1e-20).log() + torch.nn.functional.logsigmoid(log_odds)[:, None]
    ) / 2
    rows = as_real(directions.flatten(1, 2)) * deviations.exp().flatten(1)[..., None]
    system = SharedSystem.of(rows @ rows.mT, rows.new_ones(rows.shape[1]), antennas)
    root = torch.linalg.cholesky_ex(system.matrix).L
    inverse_root = torch.linalg.solve_triangular(root, _identity(root), upper=False)
    covariance, presence = inverse_root.mT @ inverse_root, log_odds.sigmoid()
    theta = (covariance @ system.right_side(rows @ target.mT))[..., 0]
    gaussian = system.pair_sum(theta.square() + root.diagonal(0, 1, 2).log())
    price = (control.path_price * presence).sum(1) / antennas.pairs_per_user
    return PathPrior(paths, presence, rows, system, covariance, gaussian.to(presence) + price)


def reported(prior: PathPrior, paths: Paths, middle: float, amplitude: Tensor) -> Paths:
    """The paths that are more likely than not, strongest first, as `link.propagation` has them."""
    paths = at_frame_start(paths, middle, amplitude)
    return strongest_first(paths, prior.presence > 0.5, prior.system.antennas)


def _directions(white: Whitened, paths: Paths) -> Tensor:
    """b, j·b, g·∂b/∂τ and g·∂b/∂f: [B, 4, paths, K, Q]."""
    (d, d_slope), (t, t_slope) = white.delay.at(paths.delays), white.doppler.at(paths.dopplers)
    gains = paths.gains[..., None]
    left = torch.stack([d, d, d_slope, d], 1)
    right = torch.stack([t, 1j * t, gains * t, gains * t_slope], 1)
    return left[..., None] * right[..., None, :]


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
