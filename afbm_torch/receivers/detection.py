"""A round's stages around its detector: the scale, the noise, and the detection itself."""

from typing import NamedTuple

import torch
from torch import Tensor

from afbm_torch.channels.antennas import Antennas
from afbm_torch.detectors.base import Detector
from afbm_torch.detectors.gaussians import Belief, Gaussian
from afbm_torch.detectors.problem import normalised
from afbm_torch.operators.base import Operator
from afbm_torch.receivers.controls import Controls
from afbm_torch.receivers.estimation import Fit
from afbm_torch.receivers.knowledge import Knowledge
from afbm_torch.receivers.leaning import Detected
from afbm_torch.tensors import power

# The taps' expansion misses about this much of the channel, whatever the noise.
LEAST_NOISE = 1e-4
_MOST_FITTED = 0.9


class Normalised(NamedTuple):
    """The input, at a channel power of about 1."""

    r: Tensor
    """[B, M]"""
    noise: Tensor
    """σ², [B, 1]."""
    amplitude: Tensor
    """What r has been divided by, [B, 1], in float64."""


def normalise(known: Knowledge, r: Tensor, noise_var: Tensor | None) -> Normalised:
    """Divide each antenna's samples by the root of its channel's power (‖r‖² − M·σ²)/m.

    So no result depends on an antenna's gain. An unknown σ² starts at the power of the frame's
    quietest part, or 20 dB below the mean. With several antennas, r is [B, rx, M], σ² is [B] or
    [B, rx], and the results are those of each pair.
    """
    antennas, samples = known.antennas, r.shape[-1]
    r = r.reshape(r.shape[0], antennas.rx, samples)
    received = power(r.to(torch.complex128))
    mean = received.mean(2)
    if noise_var is None:
        quietest = known.moving_average(received).amin(2)
        noise = quietest.where(quietest < mean / 3, mean / 100)
    else:
        noise = noise_var.reshape(r.shape[0], -1).expand_as(mean)
    # One antenna measures a weak signal poorly, so each takes the others' SNR as far as it may.
    own, deviation = samples * (mean - noise), samples**0.5 * noise
    shared = (own / noise.where(noise > 0, 1)).mean(1, keepdim=True) * noise
    energy = shared.clamp(own - 2 * deviation, own + 2 * deviation)
    energy = energy.maximum(deviation / antennas.rx**0.5)
    channel_power = energy.where(energy > 0, 1)[..., None] / (
        antennas.streams * known.waveform.size
    )
    by_antenna = (
        (r * channel_power.rsqrt()).to(r),
        (noise[..., None] / channel_power).clamp(min=LEAST_NOISE).to(r.real),
        channel_power.sqrt(),
    )
    return Normalised(*(antennas.from_receivers(values.flatten(0, 1)) for values in by_antenna))


def estimate_noise(fit: Fit, belief: Belief, symbols: Gaussian) -> Tensor:
    """Estimate σ², [B, 1], as the residual's energy over its degrees of freedom.

        σ² = ‖e‖²/(M − Σ_m v_m·P_m)

    The sum counts the dimensions of the noise that the symbols' estimates have fitted. Here B runs
    over the receive antennas, and each has all streams' symbols with its share of their variance.
    """
    fitted = (symbols.variance * belief.precision).clamp(max=_MOST_FITTED).sum(1, keepdim=True)
    energy, samples = power(fit.residual).sum(1, keepdim=True), fit.residual.shape[1]
    return (energy / (samples - fitted.clamp(max=_MOST_FITTED * samples))).clamp(min=LEAST_NOISE)


def by_antenna(
    antennas: Antennas, fit: Fit, noise: Tensor, last: Detected
) -> tuple[Fit, Belief, Gaussian]:
    """What `estimate_noise` takes. Each antenna's share goes by its interference over noise."""
    U, P, mean, variance = (
        antennas.streams_joined(field).repeat_interleave(antennas.rx, 0)
        for field in (*last.belief, *last.symbols)
    )
    own = (fit.interference / noise).sum(1, keepdim=True) + 1e-12
    share = antennas.of_receivers(own / antennas.frame_mean(own)) / antennas.rx
    variance = share * variance / (variance * P / _MOST_FITTED).clamp(min=1)
    at_receivers = fit._replace(residual=antennas.of_receivers(fit.residual))
    return at_receivers, Belief(U, P), Gaussian(mean, variance)


def detector_noise(
    known: Knowledge, fit: Fit, noise: Tensor, tap_error: Tensor, control: Controls
) -> Tensor:
    """The noise that the detector should assume at each sample, [B, M].

        N = σ² + error_weight·tap_error·envelope + excess_weight·excess
        excess = max(moving average of (|e|² − explained_share·interference) − σ², 0)

    The second term is the predicted effect of the taps' error, and the third the observed one.
    """
    unexplained = power(fit.residual) - control.explained_share * fit.interference
    excess = (known.moving_average(unexplained) - noise).clamp(min=0)
    predicted = tap_error * known.envelope
    return noise + control.error_weight * predicted + control.excess_weight * excess


def detect(
    detector: Detector, known: Knowledge, r: Tensor, coefficients: Tensor, noise: Tensor
) -> Belief:
    """Run the round's detector on `data_system`, for the taps c [B, K, Q] and the noise [B, M]."""
    problem = normalised(*data_system(known, r, known.expansion.gains(coefficients), noise))
    antennas = known.antennas
    return Belief(*map(antennas.streams_apart, detector.beliefs(problem)[-1].by_symbol()))


def data_system(
    known: Knowledge, r: Tensor, gains: Tensor, noise: Tensor
) -> tuple[Tensor, Operator, Tensor]:
    """A detector's y, H and σ², under the taps' gains [B, lags, M] and the noise N [B, M].

    That whitens the noise, subtracts the pilot, and keeps the data's columns:

        W = diag √(mean N/N)      y = W·(r − Ĥ·√ρ·p)/g      H = W·Ĥ
    """
    antennas = known.antennas
    level = antennas.frame_mean(known.weighted_mean(noise))
    whitening = (level / noise).sqrt()
    H, y = known.channel_of(gains * whitening[:, None]), antennas.receivers_joined(whitening * r)
    y = (y - H.apply(known.pilot_symbols.flatten().expand(y.shape[0], -1))) / known.data_gain
    return (
        y,
        known.pilot.data_columns(H),
        antennas.of_frames(level)[:, 0].double() / known.data_power,
    )
