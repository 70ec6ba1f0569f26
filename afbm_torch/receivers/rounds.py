"""The joint receiver's rounds: estimate the taps, detect, and align. docs/receivers.md has them."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from afbm_torch.detectors.base import Detector, Workload
from afbm_torch.detectors.gaussians import Belief, Gaussian
from afbm_torch.detectors.problem import checked_problem
from afbm_torch.link.code import Feedback
from afbm_torch.link.link import Link
from afbm_torch.receivers.alignment import AlignmentStages
from afbm_torch.receivers.base import Estimate
from afbm_torch.receivers.controls import Control, DelayProfile
from afbm_torch.receivers.estimation import EstimationStages, Fit
from afbm_torch.receivers.knowledge import Knowledge, require_code
from afbm_torch.tensors import power

# The taps' expansion misses about this much of the channel, whatever the noise.
_LEAST_NOISE = 1e-4
FEATURES = ("snr", "symbol_variance", "misfit")


class Scaled(NamedTuple):
    """The input, at a channel power of about 1."""

    r: Tensor
    """[B, M]"""
    noise: Tensor
    """σ², [B, 1]."""
    amplitude: Tensor
    """What r has been divided by, [B, 1], in float64."""


class JointStages(EstimationStages, AlignmentStages):
    """The recursion, under the `control` and `delay_profile` of a subclass."""

    detectors: nn.ModuleList
    feedback: list[int]

    @property
    def rounds(self) -> int:
        return len(self.detectors)

    def feedback_weight(self, index: int) -> Tensor:
        raise NotImplementedError

    def control(self, index: int, features: Tensor) -> Control:
        raise NotImplementedError

    def delay_profile(self, modes: int) -> DelayProfile:
        raise NotImplementedError

    def receive(self, known: Knowledge, r: Tensor, noise_var: Tensor | None) -> list[Estimate]:
        r, noise, amplitude = self.normalise(known, r, noise_var)
        nothing = r.new_zeros(len(r), known.waveform.size)
        symbols = Gaussian(nothing, torch.ones_like(nothing.real))
        coefficients = r.new_zeros(len(r), *known.expansion.shape)
        profile, estimates, belief = self.delay_profile(coefficients.shape[1]), [], None
        decoded, prior = None, None
        for index, detector in enumerate(self.detectors):
            assert isinstance(detector, Detector)
            regression = self.regression(known, r, symbols)
            fit = self.fit(regression, coefficients)
            if noise_var is None and belief is not None:
                noise = self.estimate_noise(fit, belief, symbols)
            control = self.control(index, self.features(known, fit, noise, symbols, index))
            if belief is None:  # No estimate of the symbols leans toward any taps yet.
                control = control._replace(relaxation=torch.ones_like(noise))
            fit, tap_error = self.estimate_taps(regression, fit, noise, profile, control)
            coefficients = fit.coefficients
            detector_noise = self.detector_noise(known, fit, noise, tap_error, control)
            belief = self.detect(detector.given(prior), known, r, coefficients, detector_noise)
            channel = known.channel((coefficients * amplitude[..., None]).to(r))
            stated = (noise * amplitude.square())[:, 0] if noise_var is None else noise_var
            llr = self.constellation.given(prior).llr(*belief)
            estimates.append(Estimate(llr, channel, stated.to(noise)))
            if index < self.rounds - 1:
                slip = self.find_slip(known, belief)
                belief, coefficients = self.undo_slip(known, slip, belief, coefficients)
                if self.feedback[index]:
                    decoded = self.decode(known, belief, prior, decoded, index)
                    prior = self.feedback_weight(index) * decoded.extrinsic
                symbols = self.align(known, belief, control, prior)
        return estimates

    def decode(
        self,
        known: Knowledge,
        belief: Belief,
        prior: Tensor | None,
        earlier: Feedback | None,
        index: int,
    ) -> Feedback:
        """The round's iterations of the decoder, which goes on from where it was.

        Its extrinsic LLRs, times `feedback_weight`, are the bits' priors in `align` and in the next
        round's detector. So the next taps are fitted to symbols that the code has corrected.
        """
        code = require_code(self.label, known.code)
        llr = self.constellation.given(prior).llr(*belief)
        return code.feedback(llr, self.feedback[index], earlier)

    def normalise(self, known: Knowledge, r: Tensor, noise_var: Tensor | None) -> Scaled:
        """Divide by the root of the channel's power (‖r‖² − M·σ²)/m.

        An unknown σ² starts at the power of the frame's quietest stretch, or 20 dB below the mean.
        """
        received, samples = power(r.to(torch.complex128)), r.shape[1]
        mean = received.mean(1, keepdim=True)
        if noise_var is None:
            quietest = known.local_mean(received).amin(1, keepdim=True)
            noise = quietest.where(quietest < mean / 3, mean / 100)
        else:
            noise = noise_var[:, None]
        energy = (samples * (mean - noise)).maximum(samples**0.5 * noise)
        channel_power = energy.where(energy > 0, 1) / known.waveform.size
        noise = (noise / channel_power).clamp(min=_LEAST_NOISE).to(r.real)
        return Scaled((r * channel_power.rsqrt()).to(r), noise, channel_power.sqrt())

    def estimate_noise(self, fit: Fit, belief: Belief, symbols: Gaussian) -> Tensor:
        """σ² = ‖e‖²/(M − Σ_m v_m·P_m): the symbols' estimates have absorbed the rest."""
        absorbed = (symbols.variance * belief.precision).clamp(max=0.9).sum(1, keepdim=True)
        energy = power(fit.residual).sum(1, keepdim=True)
        return (energy / (fit.residual.shape[1] - absorbed)).clamp(min=_LEAST_NOISE)

    def features(
        self, known: Knowledge, fit: Fit, noise: Tensor, symbols: Gaussian, index: int
    ) -> Tensor:
        """What `control` knows of each frame, [B, 3], in bels and near 0 for a typical one.

        They are the SNR, the symbols' mean variance and, after the first round, mean |e|²/σ².
        """
        snr = (-noise.log10() - 0.4 * (self.constellation.bits + 1)).clamp(-1.5, 1.5)
        variance = (symbols.variance.mean(1, keepdim=True) + 0.01).log10() + 1
        misfit = (known.where_heard(power(fit.residual)) / noise).clamp(0.1, 100).log10()
        return torch.cat([snr, variance, misfit * (index > 0)], 1)

    def detector_noise(
        self, known: Knowledge, fit: Fit, noise: Tensor, tap_error: Tensor, control: Control
    ) -> Tensor:
        """The variance at each sample of what the detector cannot explain, [B, M].

        σ² + w_e·tap error·sent power + w_x·⌊local mean (|e|² − explained_share·interference) − σ²⌋
        """
        left = power(fit.residual) - control.explained_share * fit.interference
        excess = (known.local_mean(left) - noise).clamp(min=0)
        predicted = tap_error * known.envelope
        return noise + control.error_weight * predicted + control.excess_weight * excess

    def detect(
        self, detector: nn.Module, known: Knowledge, r: Tensor, coefficients: Tensor, noise: Tensor
    ) -> Belief:
        """Subtract the pilot, give every sample the same noise, and run the round's detector."""
        assert isinstance(detector, Detector)
        level = known.where_heard(noise)
        whitening = (level / noise).sqrt()
        H, gain = known.channel(coefficients, whitening), known.pilot.data_gain
        pilot = known.pilot(r.new_zeros(H.shape[0], H.shape[2]))
        y = (whitening * r - H.apply(pilot)) / gain
        return detector.beliefs(checked_problem(y, H, level[:, 0] / gain.square()))[-1].by_symbol()

    def memory(self, link: Link, work: Workload) -> float:
        taps = 8 * work.frames * link.channel.lag_count * link.waveform.samples
        inner = [one.memory(work) for one in self.detectors if isinstance(one, Detector)]
        if work.training:
            return sum(inner) + 25 * taps * self.rounds
        return max(inner) + taps * (8 + 2 * self.rounds)
