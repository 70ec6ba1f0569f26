"""A few paths off the grid: finding them in the observation Z, and the prior that they make.

The search is Newtonised orthogonal matching pursuit: Mamandipoor, Ramasamy and Madhow, IEEE Trans.
Signal Process. 64(19), 2016. A path's response is b = d(τ)·t(f)ᵀ, in the coordinates of Z.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from afbm_torch.channels.propagation import Paths
from afbm_torch.receivers.controls import Control
from afbm_torch.receivers.sharing import SharedSystem, as_of_one_pair
from afbm_torch.receivers.whitening import Whitened
from afbm_torch.tensors import power

_SEARCH_POINTS = 4  # In each sample of delay, and in each cycle of Doppler.
_LAST_STEPS = 2
# The Gauss-Newton steps are damped as by a prior on a gain, a delay and a Doppler.
_DAMPING = (1.0, 1.0, 10.0, 10.0)
_LONGEST_STEP = 0.3


def find_paths(white: Whitened, slots: int) -> Paths:
    """The paths that fit Z best, in the order found, each field [B, slots].

    Each new path is the peak of |bᴴ·e|²/‖b‖² for the residual e. Then all take a Gauss-Newton step.
    Every slot is filled, if only with noise: `path_prior` weighs them. The gradient passes through
    the steps. A user's pairs of antennas sum their peaks, and find the same delays and Dopplers.
    """
    delays, by_delay = white.delay.on_grid(_SEARCH_POINTS)
    dopplers, by_doppler = white.doppler.on_grid(_SEARCH_POINTS)
    energies = power(by_delay).sum(2)[:, :, None] * power(by_doppler).sum(2)[:, None]
    energies, by_delay, by_doppler = energies.flatten(1), by_delay.conj(), by_doppler.mH
    residual = white.observed
    paths = Paths(residual[:, 0, :0], residual.real[:, 0, :0], residual.real[:, 0, :0])
    for _ in range(slots):
        matched = (by_delay @ (residual @ by_doppler)).flatten(1)
        peak = white.antennas.user_sum(power(matched) / energies).argmax(1, keepdim=True)
        gain = matched.gather(1, peak) / energies.gather(1, peak)
        new = Paths(gain, delays[peak // len(dopplers)], dopplers[peak % len(dopplers)])
        paths = Paths(*(torch.cat(both, 1) for both in zip(paths, new, strict=True)))
        paths, residual = _newton_step(white, paths)
    for _ in range(_LAST_STEPS):
        paths, _ = _newton_step(white, paths)
    return paths


def _newton_step(white: Whitened, paths: Paths) -> tuple[Paths, Tensor]:
    """Better paths, and the residual that the step predicts."""
    directions = _directions(white, paths)
    rows, target = _as_real(directions.flatten(1, 2)), _as_real(white.observed[:, None])
    gains = torch.cat([paths.gains.real, paths.gains.imag], 1).to(rows)[:, None]
    residual = target - gains @ rows[:, : gains.shape[2]]
    damping = rows.new_tensor(_DAMPING).repeat_interleave(paths.gains.shape[1])
    system = SharedSystem.of(rows @ rows.mT, damping, white.antennas)
    step = torch.linalg.solve_ex(system.matrix, system.right_side(rows @ residual.mT)).result
    real, imaginary, later, faster = step.to(paths.delays).reshape(len(step), 4, -1).unbind(1)
    later, faster = (
        white.antennas.user_mean(x).clamp(-_LONGEST_STEP, _LONGEST_STEP) for x in (later, faster)
    )
    moved = Paths(
        paths.gains + torch.complex(real, imaginary),
        (paths.delays + later).clamp(*white.delay.axis.span),
        (paths.dopplers + faster).clamp(*white.doppler.axis.span),
    )
    return moved, _as_complex(residual - step.mT @ rows, white.observed)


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
        matched = self.system.right_side(self.rows @ _as_real(observed[:, None]).mT)
        return _as_complex(matched.mT @ self.covariance @ self.rows, observed)

    @property
    def unknowns(self) -> Tensor:
        """[B]: how many complex numbers it fits in effect."""
        return self.system.pair_sum(1 - self.covariance.diagonal(0, 1, 2)) / 2


def path_prior(white: Whitened, paths: Paths, control: Control) -> PathPrior:
    """With e_p the energy of Z that a path explains beyond those before it:

        presence = σ(sharpness·(e_p − path_threshold))
        var g = path_scale·presence·|g|²      var τ = var f = path_spread·presence

    Each path that is present costs `path_price` nats, beside the Gaussian terms.
    """
    directions, target = _directions(white, paths), _as_real(white.observed[:, None])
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
    rows = _as_real(directions.flatten(1, 2)) * deviations.exp().flatten(1)[..., None]
    system = SharedSystem.of(rows @ rows.mT, rows.new_ones(rows.shape[1]), antennas)
    root = torch.linalg.cholesky_ex(system.matrix).L
    covariance, presence = torch.cholesky_inverse(root), log_odds.sigmoid()
    theta = (covariance @ system.right_side(rows @ target.mT))[..., 0]
    gaussian = system.pair_sum(theta.square() + root.diagonal(0, 1, 2).log())
    price = (control.path_price * presence).sum(1) / antennas.pairs_per_user
    return PathPrior(paths, presence, rows, system, covariance, gaussian.to(presence) + price)


def reported(prior: PathPrior, middle: float, amplitude: Tensor) -> Paths:
    """The paths that are more likely than not, strongest first, as `link.propagation` has them."""
    gains, delays, dopplers = prior.paths
    turns = torch.polar(
        amplitude.to(dopplers).expand_as(dopplers), 2 * torch.pi * middle * dopplers
    )
    present = Paths(*(x.where(prior.presence > 0.5, 0) for x in (gains * turns, delays, dopplers)))
    antennas = prior.system.antennas
    order = antennas.user_sum(power(present.gains)).argsort(1, descending=True)
    return Paths(*(field.gather(1, order) for field in present)).by_user(antennas)


def _directions(white: Whitened, paths: Paths) -> Tensor:
    """b, j·b, g·∂b/∂τ and g·∂b/∂f: [B, 4, paths, K, Q]."""
    (d, d_slope), (t, t_slope) = white.delay.at(paths.delays), white.doppler.at(paths.dopplers)
    gains = paths.gains[..., None]
    left = torch.stack([d, d, d_slope, d], 1)
    right = torch.stack([t, 1j * t, gains * t, gains * t_slope], 1)
    return left[..., None] * right[..., None, :]


def _as_real(values: Tensor) -> Tensor:
    """[B, n, K, Q] to [B, n, 2KQ]. Close paths at a high SNR need double precision."""
    return torch.view_as_real(values.resolve_conj()).flatten(2).double()


def _as_complex(pairs: Tensor, like: Tensor) -> Tensor:
    return torch.view_as_complex(pairs.to(like.real.dtype).reshape(*like.shape, 2))


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
