"""Combinations of the receive antennas that are uncorrelated within a frame.

The channel's prior, and the disturbance from symbols in doubt, take the antennas as independent.
Correlated ones hear nearly the same, and only their small differences tell the users apart. So a
round works on the principal components of the samples, each of which it treats as an antenna.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from afbm_torch.operators.eigen import hermitian_eigen
from afbm_torch.receivers.detection import LEAST_NOISE
from afbm_torch.receivers.knowledge import Knowledge


class Beams(NamedTuple):
    """With one antenna, or an oscillator for each, the beams are the antennas themselves."""

    noise: Tensor
    """σ² of each beam, [pairs, 1], whose channel has a power of about 1."""
    weights: Tensor | None = None
    """W, [frames, beams, antennas]."""
    inverse: Tensor | None = None

    def of(self, by_antenna: Tensor) -> Tensor:
        """Samples, taps or gains [pairs, ...] as the beams have them."""
        return _combined(self.weights, by_antenna)

    def at_antennas(self, by_beam: Tensor) -> Tensor:
        return _combined(self.inverse, by_beam)


def find_beams(known: Knowledge, r: Tensor, noise: Tensor, is_noise_given: bool) -> Beams:
    """The eigenvectors U of the samples' covariance, once each antenna's σ² [B, 1] is made 1.

        W = diag(1/√p)·Uᴴ·diag(1/σ)      p = (λ − 1)·M/(streams·m)

    An eigenvalue λ is good to about ±2/√M, and within that takes their mean. An estimated σ² also
    holds what the last taps have missed, so it cannot rule out that half of λ is signal.
    """
    antennas, samples = known.antennas, r.shape[1]
    if antennas.rx == 1 or (known.hardware and known.hardware.turns_antennas_apart):
        return Beams(noise)
    scale = antennas.receivers_joined(noise).double().rsqrt()
    white = antennas.of_receivers(r).unflatten(0, (-1, antennas.rx)) * scale[..., None]
    values, vectors = hermitian_eigen(white @ white.mH / samples)
    doubt = samples**-0.5
    signal = values.mean(1, keepdim=True).clamp(values - 2 * doubt, values + 2 * doubt) - 1
    signal, own_noise = signal.clamp(min=doubt / antennas.rx**0.5), torch.ones_like(values)
    if not is_noise_given:
        own_noise = values.clamp(LEAST_NOISE, 1)
        signal = (values - 1).maximum(values.clamp(min=LEAST_NOISE) / 2)
    gain = (signal * samples / (antennas.streams * known.waveform.size)).sqrt()
    beam_noise = (own_noise / gain.square()).clamp(min=LEAST_NOISE).to(noise)
    return Beams(
        antennas.from_receivers(beam_noise.reshape(-1, 1)),
        (vectors.mH * scale[:, None] / gain[..., None]).to(r),
        (vectors * gain[:, None] / scale[..., None]).to(r),
    )


def _combined(matrices: Tensor | None, by_pair: Tensor) -> Tensor:
    if matrices is None:
        return by_pair
    frames, antennas, _ = matrices.shape
    by_stream = by_pair.flatten(1).unflatten(0, (frames, -1, antennas))
    return (matrices[:, None].to(by_pair) @ by_stream).reshape_as(by_pair)
