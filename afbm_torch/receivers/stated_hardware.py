"""What a receiver reads of a link's hardware: the largest image and the largest linewidths."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from afbm_torch.channels.hardware.iq_imbalance import IQImbalance
from afbm_torch.channels.hardware.phase_noise import PhaseNoise
from afbm_torch.link.link import Link
from afbm_torch.operators.conjugate_gradients import conjugate_gradients
from afbm_torch.tensors import power

# The phase's variance that its cosines may leave out, in rad², and the most of them.
_MISSED, _MOST_MODES = 1e-3, 256
_SOLVER_STEPS, _PROBES = 4, 16


class Phase(NamedTuple):
    """An estimate of θ for each pair of antennas."""

    angles: Tensor
    """θ, [B, M], in radians."""
    error: Tensor
    """Its mean variance, [B, 1]."""

    @property
    def turns(self) -> Tensor:
        """exp(jθ)"""
        return torch.polar(torch.ones_like(self.angles), self.angles)


@dataclass(frozen=True)
class Oscillators:
    """Those that the same pairs of antennas share. Each has the phase θ = Σ_k b_k·u_k.

    The cosines u_k are the Karhunen-Loève modes of a Wiener process without its mean, which the
    taps take up. If θ drifts by the variance V in a frame, b_k has the variance V/(πk)².
    """

    sharing: Tensor
    """[pairs, pairs]: 1 where two pairs have the same oscillator."""
    drift: float
    """V, in rad²."""
    modes: Tensor
    """u, [K, M]."""
    duals: Tensor
    """[M, K]: b = θ·duals."""
    precision: Tensor
    """Of b, [K]."""

    @classmethod
    def of(cls, sharing: Tensor, drift: float, times: Tensor, count: int) -> "Oscillators":
        """`times` [M] run from 0 to 1 over the frame."""
        order = math.pi * torch.arange(1, count + 1, dtype=torch.float64)
        modes = math.sqrt(2) * (order[:, None] * times.double().cpu()).cos()
        fields = modes, modes.pinverse(), order.square() / drift
        return cls(sharing, drift, *(one.to(sharing) for one in fields))

    def step(self, angles: Tensor, echo: Tensor, residual: Tensor, weights: Tensor) -> Phase:
        """One Gauss-Newton step from the last `angles`. All are [B, M], and W is `weights`.

        With each pair's own echo ŷ, the residual e, and sums over an oscillator's pairs:

            (u·diag(Σ 2·W·|ŷ|²)·uᵀ + diag(precision))·δb = u·Σ 2·W·Im(ŷ*·e) − precision·b
        """
        modes, precision = self.modes, self.precision
        slope = self.pooled(2 * weights * (echo.conj() * residual).imag)
        curvature = self.pooled(2 * weights * power(echo))[:, None]
        diagonal = curvature @ modes.square().T + precision
        target = (slope @ modes.T - precision * (angles @ self.duals))[:, None]
        change, _ = conjugate_gradients(
            lambda b: (b @ modes * curvature) @ modes.T + precision * b,
            _SOLVER_STEPS,
            torch.zeros_like(target),
            target,
            precondition=lambda values: values / diagonal,
        )
        beyond = self.drift / math.pi**2 / (len(modes) + 0.5)
        return Phase(angles + change[:, 0] @ modes, (1 / diagonal).sum(2) + beyond)

    def pooled(self, values: Tensor) -> Tensor:
        """[B, M], summed over the pairs of each one's oscillator."""
        return (self.sharing.to(values) @ values.unflatten(0, (-1, len(self.sharing)))).flatten(
            0, 1
        )


class StatedHardware(NamedTuple):
    image: float
    """The largest |κ|² in r = z + κ·z*, or 0."""
    blind_error: float
    """The variance of a blind estimate of κ, which is large if the signal is not circular."""
    oscillators: tuple[Oscillators, ...]
    turns_antennas_apart: bool
    """Whether each receive antenna has its own oscillator."""


def stated_hardware(link: Link, like: Tensor) -> StatedHardware | None:
    """None if the link has nothing that a receiver looks for. `like` is real."""
    mixers = (part for part in link.rx_hardware if isinstance(part, IQImbalance))
    image = sum(10 ** (part.image_db / 20) for part in mixers) ** 2
    if not (oscillators := _oscillators(link, like)) and not image:
        return None
    apart = any(isinstance(part, PhaseNoise) and not part.shared for part in link.rx_hardware)
    return StatedHardware(image, _blind_error(link) if image else 0, oscillators, apart)


def _oscillators(link: Link, like: Tensor) -> tuple[Oscillators, ...]:
    if not link.radios:
        return ()
    antennas, samples, pair = link.antennas, link.waveform.samples, np.arange(link.antennas.pairs)
    places = link.propagation.timeline(link.channel.tap_lags(), torch.complex64).places.cpu()
    length = int(places[-1] - places[0]) + 1
    # Each pair's radio and its antenna, at the transmitter and at the receiver.
    ends = (
        (link.tx_hardware, pair // antennas.pairs_per_user, pair // antennas.rx),
        (link.rx_hardware, 0 * pair, pair % antennas.rx),
    )
    drifts: dict[tuple[int, ...], float] = {}
    for parts, radio, antenna in ends:
        for part in (one for one in parts if isinstance(one, PhaseNoise)):
            owners = tuple((radio if part.shared else antenna).tolist())
            cycles = float(np.max(part.linewidth_hz)) * length / link.channel.sample_rate_hz
            drifts[owners] = drifts.get(owners, 0) + 2 * math.pi * cycles
    times = (places - places[0] + 0.5) / length
    return tuple(
        Oscillators.of(like.new_tensor(np.equal.outer(owners, owners)), drift, times, count)
        for owners, drift in drifts.items()
        if (count := min(int(drift / math.pi**2 / _MISSED), _MOST_MODES, samples // 2))
    )


@torch.no_grad()
def _blind_error(link: Link) -> float:
    shape = _PROBES, link.transmitter.symbols, link.constellation.bits
    sent = link.transmitter.linear(torch.tensor(np.random.default_rng(0).integers(2, size=shape)))
    improper = power(sent.square().sum(-1) / power(sent).sum(-1)).mean()
    return max(float(improper), 2 / link.waveform.samples) / 4
