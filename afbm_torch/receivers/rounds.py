"""One round of the joint receiver. See docs/reference/algorithms.md.

Each stage's equations are in its docstring, in the file that the list of stages below names.
"""

from dataclasses import replace

import torch
from torch import Tensor

from afbm_torch.detectors.base import Detector
from afbm_torch.detectors.ep.stages import EPStages
from afbm_torch.detectors.gaussians import Belief, Gaussian
from afbm_torch.errors import require
from afbm_torch.link.code import Feedback
from afbm_torch.receivers import (
    alignment,
    detection,
    diffuse,
    estimation,
    hardware,
    lag_prior,
    leaning,
    paths,
    posterior,
    whitening,
)
from afbm_torch.receivers.beams import Beams, find_beams
from afbm_torch.receivers.controls import Controls
from afbm_torch.receivers.estimation import Fit, Regression
from afbm_torch.receivers.features import (
    FEATURES,
    LINK_FEATURES,
    features,
    link_features,
    network_features,
)
from afbm_torch.receivers.knowledge import Knowledge, require_code
from afbm_torch.receivers.learned import LearnedControls
from afbm_torch.receivers.posterior import ChannelPrior
from afbm_torch.receivers.state import State
from afbm_torch.receivers.stated_hardware import Phase
from afbm_torch.tensors import power

_REST_STEPS, _DIFFUSE_STEPS = 1, 2


class Rounds(LearnedControls):
    slots: int
    solver_steps: int
    feedback: list[int]
    gradient_decay: float

    # The stages, in the order of a round. A subclass overrides them like any method.
    normalise = staticmethod(detection.normalise)
    regression = staticmethod(estimation.regression)
    fit = staticmethod(estimation.fit)
    cancel_tails = staticmethod(posterior.cancel_tails)
    estimate_noise = staticmethod(detection.estimate_noise)
    find_beams = staticmethod(find_beams)
    features = staticmethod(features)
    link_features = staticmethod(link_features)
    shape_error = staticmethod(leaning.shape_error)
    relaxation = staticmethod(leaning.relaxation)
    disturbance = staticmethod(estimation.disturbance)
    likelihood = staticmethod(estimation.likelihood)
    whiten = staticmethod(whitening.whiten)
    find_paths = staticmethod(paths.find_paths)
    path_prior = staticmethod(paths.path_prior)
    diffuse_prior = staticmethod(diffuse.diffuse_prior)
    weigh = staticmethod(posterior.weigh)
    posterior_mean = staticmethod(posterior.posterior_mean)
    estimate_image = staticmethod(hardware.estimate_image)
    track_phase_noise = staticmethod(hardware.track_phase_noise)
    detector_noise = staticmethod(detection.detector_noise)
    detect = staticmethod(detection.detect)
    align = staticmethod(alignment.align)
    # Only with off_grid=False.
    doppler_map = staticmethod(lag_prior.doppler_map)
    tap_posterior = staticmethod(lag_prior.tap_posterior)
    find_slip = staticmethod(alignment.find_slip)
    undo_slip = staticmethod(alignment.undo_slip)

    def first_state(self, known: Knowledge, r: Tensor, noise: Tensor, is_given: bool) -> State:
        """No taps, and nothing known of the symbols."""
        unknown = r.new_zeros(known.antennas.of_streams(r).shape[0], known.pilot.data_size)
        symbols = Gaussian(*(one.clone() for one in self.constellation.prior(unknown)))
        coefficients = r.new_zeros(r.shape[0], *known.expansion.shape)
        return State(noise, is_given, coefficients, symbols, has_feedback=any(self.feedback))

    def round(self, known: Knowledge, r: Tensor, state: State, index: int) -> State:
        """Estimate the channel, and detect the symbols through it. `index` counts from 0."""
        # The pilot and the symbols' estimates stand for the sent signal.
        regression = self.regression(known, r, state.symbols)
        fit = self.fit(regression, state.coefficients)
        if index:
            regression, fit = self.cancel_tails(regression, fit, state.noise)
        state = self.with_noise(known, fit, state)
        with self._searching():
            beams = self.find_beams(known, r, state.noise, state.is_noise_given)
        state = state._replace(beams=beams)
        regression, fit = self._in_beams(regression, fit, state)
        control = self._controls(known, regression.r, fit, state, index)

        new, tap_error, channel_prior = self.estimate_channel(regression, fit, state, control)
        step = known.weighted_mean(power(new.residual - fit.residual)) / beams.noise
        state = state._replace(channel_prior=channel_prior, step=step)
        state = self.with_belief(regression, new, tap_error, state, control, index)
        is_last = index == self.rounds - 1
        return state if is_last else self.with_symbols(known, state, control, index)

    def with_noise(self, known: Knowledge, fit: Fit, state: State) -> State:
        """An unknown σ² is estimated anew, once there are symbols to take off the samples."""
        if state.is_noise_given or not (last := state.detected):
            return state
        noise = self.estimate_noise(*detection.by_antenna(known.antennas, fit, state.noise, last))
        return state._replace(noise=known.antennas.from_receivers(noise))

    def estimate_channel(
        self, regression: Regression, fit: Fit, state: State, control: Controls
    ) -> tuple[Fit, Tensor, ChannelPrior]:
        """New taps, their error's variance [B, 1], and the prior that gave them."""
        known, noise = regression.known, state.beam_noise
        if last := state.detected:
            regression, fit = self.shape_error(regression, fit, last, control)
            step_length = self.relaxation(known, fit, noise, last, control)
            regression = replace(regression, step_length=step_length)
        disturbance = self.disturbance(known, fit, noise, control)
        likelihood = self.likelihood(regression, fit, disturbance, control)
        white = self.whiten(regression, likelihood)

        # The paths are sought afresh. The diffuse priors go on from the last round's.
        with self._searching():
            found = self.find_paths(white, self.slots)
        sparse = self.path_prior(white, found, control)
        left = white.observed - sparse.smoothed(white.observed)
        if earlier := state.channel_prior:
            of_rest, of_whole = earlier.rest.scattering, earlier.diffuse.scattering
        else:
            of_rest, of_whole = diffuse.first_scatterings(white, control)
        rest = self.diffuse_prior(white, left, of_rest, control, _REST_STEPS)
        whole = self.diffuse_prior(white, white.observed, of_whole, control, _DIFFUSE_STEPS)
        prior = self.weigh(white, sparse, rest, whole, control)

        coefficients = self.posterior_mean(regression, likelihood, white, prior, self.solver_steps)
        tap_error = posterior.spread_error(regression, likelihood, prior)
        return self.fit(regression, coefficients), tap_error, prior

    def with_belief(
        self,
        regression: Regression,
        fit: Fit,
        tap_error: Tensor,
        state: State,
        control: Controls,
        index: int,
    ) -> State:
        """Run the round's detector through the new taps, which are those of the beams."""
        beams = state.beams or Beams(state.noise)
        state = state._replace(coefficients=beams.at_antennas(fit.coefficients))
        if state.hardware:
            regression, fit, state = self.with_hardware(regression, fit, state, control)
        known, points = regression.known, self.constellation.given(state.prior_llr)
        noise = self.detector_noise(known, fit, state.beam_noise, tap_error, control)
        detector = self._detector(known, state, control, index)
        belief = self.detect(detector, known, regression.r, fit.coefficients, noise)
        llr = points.llr(*map(known.antennas.streams_joined, belief))
        return state._replace(belief=belief, detector_noise=noise, llr=llr)

    def with_hardware(
        self, regression: Regression, fit: Fit, state: State, control: Controls
    ) -> tuple[Regression, Fit, State]:
        """Estimate the image and the phase noise from what the new taps leave, and undo them."""
        known, found = regression.known, state.hardware
        assert known.hardware is not None and found is not None
        if state.beams and state.beams.weights is not None:  # Each antenna has its own mixer.
            regression = replace(regression, r=state.beams.at_antennas(regression.r))
            fit = self.fit(regression, state.coefficients)
        r = found.with_image(regression.r)
        given = regression, fit, self.disturbance(known, fit, state.noise, control)
        if known.hardware.image:
            found = found._replace(image=self.estimate_image(*given, found.image))
        if found.phases:
            found = found._replace(phases=self.track_phase_noise(*given, found.phases))
        require(
            isinstance(found.image, Tensor)
            and found.image.shape == r[:, :1].shape
            and all(isinstance(phase, Phase) for phase in found.phases),
            "estimate_image and track_phase_noise must each return the form of `last`.",
        )
        regression = self.regression(*hardware.undone(found, known, r), state.symbols)
        in_beams = self._in_beams(regression, self.fit(regression, fit.coefficients), state)
        return *in_beams, state._replace(hardware=found)

    def with_symbols(self, known: Knowledge, state: State, control: Controls, index: int) -> State:
        """Turn the belief into the next round's estimates of the symbols."""
        antennas, belief, prior = known.antennas, state.belief, state.prior_llr
        assert belief is not None
        if self.feedback[index]:
            by_frame = Belief(*map(antennas.streams_joined, belief))
            decoded = self.decode(known, by_frame, prior, state.decoded, index)
            prior = self.feedback_weight(index) * decoded.extrinsic
            state = state._replace(decoded=decoded, prior_llr=prior)
        by_stream = None if prior is None else antennas.streams_apart(prior)
        control = hardware.with_drifting_phase(known, control).each(antennas.of_streams)
        return state._replace(symbols=self.align(known, belief, control, by_stream))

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

    def _searching(self) -> torch.set_grad_enabled:
        """Only an exact gradient passes through the searches, which take much of its time."""
        return torch.set_grad_enabled(torch.is_grad_enabled() and self.gradient_decay == 1)

    def _in_beams(self, regression: Regression, fit: Fit, state: State) -> tuple[Regression, Fit]:
        if not (beams := state.beams) or beams.weights is None:
            return regression, fit
        regression = replace(regression, r=beams.of(regression.r))
        return regression, self.fit(regression, beams.of(fit.coefficients))

    def _detector(self, known: Knowledge, state: State, control: Controls, index: int) -> Detector:
        """The round's, with what the decoder and any `memory` know."""
        detector, antennas = self.detectors[index], known.antennas
        assert isinstance(detector, Detector)
        if self.any_modulation:
            detector = detector.with_points(self.constellation)
        if self.has_memory and state.belief and isinstance(detector, EPStages):
            earlier = Belief(*map(antennas.streams_joined, state.belief))
            detector = detector.going_on_from(earlier, antennas.of_frames(control.memory))
        return detector.given(state.prior_llr)

    def _controls(
        self, known: Knowledge, r: Tensor, fit: Fit, state: State, index: int
    ) -> Controls:
        own = self._all_features(known, r, fit, state, index)
        if not self.networks:
            return self.controls_at(index, own)
        further = network_features(known, state, index, self.rounds)
        return self.controls_at(index, own, known.antennas.frame_mean(further))

    def _all_features(
        self, known: Knowledge, r: Tensor, fit: Fit, state: State, index: int
    ) -> Tensor:
        """Each frame's, [B, features]. A subclass's own columns come last, like their slopes."""
        own = self.features(known, fit, state.beam_noise, state.symbols, index)
        require(
            isinstance(own, Tensor) and own.dim() == 2 and own.is_floating_point(),
            f"{self.label}'s features must return one real tensor, [B, columns].",
        )
        of_link = self.link_features(known, r, state.detected, state.channel_prior)
        first, second = len(FEATURES), len(LINK_FEATURES)
        columns = own[:, :first], of_link[:, :second], own[:, first:], of_link[:, second:]
        return known.antennas.frame_mean(torch.cat(columns, 1).to(of_link))
