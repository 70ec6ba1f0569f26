"""The joint receiver: its rounds, and what it learns. See docs/reference/algorithms.md.

Each stage's equations are in its docstring, in the file that the list of stages below names.
"""

import copy
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afbm_torch.arguments import own_parameters
from afbm_torch.channels.antennas import Antennas
from afbm_torch.detectors.base import LONGEST_STEP, Detector, Workload
from afbm_torch.detectors.gaussians import Belief, Gaussian
from afbm_torch.errors import choose, require, require_integer
from afbm_torch.link.code import Feedback
from afbm_torch.link.link import Link
from afbm_torch.receivers import (
    alignment,
    detection,
    diffuse,
    estimation,
    grid_prior,
    inner,
    leaning,
    locking,
    paths,
    posterior,
    whitening,
)
from afbm_torch.receivers.base import Estimate, Receiver
from afbm_torch.receivers.controls import (
    GRID_MOST,
    GRID_START,
    MOST,
    START,
    Control,
    DelayProfile,
)
from afbm_torch.receivers.detection import FEATURES, GRID_FEATURES
from afbm_torch.receivers.estimation import Fit, Regression
from afbm_torch.receivers.knowledge import Knowledge, require_code
from afbm_torch.receivers.leaning import Detected
from afbm_torch.receivers.posterior import ChannelPrior
from afbm_torch.receivers.ranges import grid_ranges, off_grid_ranges

MAX_ROUNDS = 100
_REST_STEPS, _DIFFUSE_STEPS = 1, 2
_BUILT_IN = ("detector", "detector_options", "layers", "feedback", "off_grid")
_GRID_STAGES = ("doppler_map", "tap_posterior", "find_slip", "undo_slip")
# The log of the largest control and of the smallest. Their products then stay finite.
_WIDEST = 15.0
_PROFILE_MODES = 32
# The profile spans decades, so it moves faster than the controls under one learning rate.
_PROFILE_RATE = 4.0


class JointReceiver(Receiver):
    """Rounds of channel estimation and detection under a superimposed pilot, trained end to end.

    It takes the channel as a few paths at any delay and Doppler, plus a diffuse rest. Each round
    has a short detector of its own, and controls that depend on the frame. A control is
    exp(offset + slopes·features), with its own weights in each round.

    A subclass may override any stage, or `make_detector`. With several antennas, a stage treats
    each pair of them as a frame of its own. The first axis of its taps and samples then runs over
    [B, users, tx, rx], and that of its symbols over [B, streams].

    Args:
        rounds: Each round estimates the taps once and detects once.
        detector: "ep" for `UnfoldedEP`, or "gabp" for `UnfoldedGaBP` on the strong edges.
        modulation: "qpsk", "16qam" or "64qam".
        layers: The depth of each round's detector; or that of the last, to which the others grow.
            By default 6 for EP and 10 for GaBP.
        detector_options: Further arguments of that class. A list has a value for each round.
        solver_steps: Conjugate-gradient steps for the taps in each round.
        constant: Learn one value of each control for all rounds and frames.
        feedback: On a coded link, the decoder's iterations after each round but the last: one
            number for all, or a list.
        slots: The most paths that it looks for. It takes any others as diffuse fading.
        off_grid: False estimates taps on a grid of lags, under a learned delay profile. That is
            about three times as fast, but it fails with confident LLRs on other links than it was
            trained on. It takes one antenna, has no margins for offsets, and gives no `paths` and
            no `failed`. It is the default only for a subclass that overrides `doppler_map`,
            `tap_posterior`, `find_slip` or `undo_slip`.

    Examples:
        >>> link = at.Link(at.AFBM(), pilot_share=0.1)
        >>> frames = link.frames(range(2))
        >>> estimate = at.JointReceiver(rounds=3)(*frames.receive(snr_db=20), link=link)
        >>> int(((estimate.llr > 0) != frames.bits).sum()), estimate.failed.tolist()
        (0, [False, False])
        >>> delays = estimate.paths.delays[0, :3].round()
        >>> set(delays.tolist()) == set(frames.paths.delays[0].tolist())
        True
    """

    label = "joint"

    # The stages, in the order of a round. A subclass overrides them like any method.
    normalise = staticmethod(detection.normalise)
    regression = staticmethod(estimation.regression)
    fit = staticmethod(estimation.fit)
    cancel_tails = staticmethod(posterior.cancel_tails)
    estimate_noise = staticmethod(detection.estimate_noise)
    features = staticmethod(detection.features)
    link_features = staticmethod(detection.link_features)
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
    detector_noise = staticmethod(detection.detector_noise)
    detect = staticmethod(detection.detect)
    align = staticmethod(alignment.align)
    lock_evidence = staticmethod(locking.lock_evidence)
    lock_probability = staticmethod(locking.lock_probability)
    has_failed = staticmethod(locking.has_failed)
    calibrate = staticmethod(locking.calibrate)
    # Only with off_grid=False.
    doppler_map = staticmethod(grid_prior.doppler_map)
    tap_posterior = staticmethod(grid_prior.tap_posterior)
    find_slip = staticmethod(alignment.find_slip)
    undo_slip = staticmethod(alignment.undo_slip)

    def __init__(
        self,
        rounds: int = 5,
        detector: str = "ep",
        modulation: str = "qpsk",
        *,
        layers: int | Sequence[int] | None = None,
        detector_options: Mapping[str, Any] | None = None,
        solver_steps: int = 2,
        constant: bool = False,
        feedback: int | Sequence[int] = 0,
        slots: int = 6,
        off_grid: bool | None = None,
    ) -> None:
        super().__init__(modulation)
        require_integer("rounds", rounds, 1, MAX_ROUNDS)
        require_integer("solver_steps", solver_steps, 0, 1000)
        require_integer("slots", slots, 1, 32)
        self.solver_steps, self.slots, self.constant = solver_steps, slots, constant
        self.detector = choose(
            "detector", str(detector).lower().removeprefix("unfolded_"), inner.INNER
        )
        self.detector_options = dict(detector_options or {})
        for name, given in {"layers": layers, **self.detector_options}.items():
            require(
                not isinstance(given, list | tuple) or len(given) == rounds,
                f"{name} is {given} for {rounds} rounds. Give one value, or one for each round.",
            )
        last = inner.INNER[self.detector].layers if layers is None else layers
        self.detectors = nn.ModuleList(
            map(self.make_detector, range(rounds), inner.depths(last, rounds))
        )
        if off_grid is None:
            off_grid = all(getattr(self, n) is getattr(JointReceiver, n) for n in _GRID_STAGES)
        self._set_design(off_grid)
        self.feedback = inner.decoder_iterations(feedback, rounds)
        self.decoder_iterations = sum(self.feedback)
        if self.decoder_iterations:
            self.feedback_weights = nn.Parameter(torch.zeros(rounds - 1))

    def _set_design(self, off_grid: bool) -> None:
        """With the controls that it needs, as they are before training."""
        vars(self)["off_grid"] = off_grid
        shape = (1, 1) if self.constant else (self.rounds, 1 + len(self.feature_names))
        self.weights = nn.ParameterDict({name: torch.zeros(shape) for name in self.starts})
        modes = () if self.constant or off_grid else DelayProfile._fields
        self.profile = nn.ParameterDict({name: torch.zeros(_PROFILE_MODES) for name in modes})

    def arguments(self) -> dict[str, Any]:
        given = super().arguments()
        return (
            given | {"off_grid": self.off_grid}
            if "off_grid" in own_parameters(type(self))
            else given
        )

    def __setattr__(self, name: str, value: Any) -> None:
        require(
            name not in _BUILT_IN
            or type(self) is not JointReceiver
            or "feedback" not in vars(self),
            f"Setting {name} has no effect once a receiver is built. Pass it to the constructor.",
        )
        super().__setattr__(name, value)

    @property
    def rounds(self) -> int:
        return len(self.detectors)

    @property
    def starts(self) -> Mapping[str, float]:
        """The controls' names, and their values before training."""
        return START if self.off_grid else GRID_START

    @property
    def feature_names(self) -> tuple[str, ...]:
        return FEATURES if self.off_grid else GRID_FEATURES

    def receive(self, known: Knowledge, r: Tensor, noise_var: Tensor | None) -> list[Estimate]:
        """With several antennas, taps come in a batch of pairs, and symbols in one of streams."""
        antennas, frames = known.antennas, r.shape[0]
        self._require_antennas(self.label, antennas)
        r, noise, amplitude = self.normalise(known, r, noise_var)
        zeros = r.new_zeros(frames * antennas.streams, known.waveform.size)
        symbols = Gaussian(mean=zeros, variance=torch.ones_like(zeros.real))
        coefficients = r.new_zeros(r.shape[0], *known.expansion.shape)
        estimates, last, model, decoded, prior = [], None, None, None, None
        for index, detector in enumerate(self.detectors):
            assert isinstance(detector, Detector)

            # Estimate the channel, with the pilot and the symbols' estimates as the sent signal.
            regression = self.regression(known, r, symbols)
            fit = self.fit(regression, coefficients)
            if last and self.off_grid:
                regression, fit = self.cancel_tails(regression, fit, noise)
            if last and noise_var is None:
                by_antenna = self.estimate_noise(*detection.by_antenna(antennas, fit, last))
                noise = antennas.from_receivers(by_antenna)
            features = self.features(known, fit, noise, symbols, index)
            if self.off_grid:
                features = torch.cat([features, self.link_features(known, r, last, model)], 1)
            control = self.control(index, antennas.frame_mean(features))
            if last is None:  # No estimate of the symbols leans toward any taps yet.
                control.relaxation = torch.ones_like(noise)
            if self.off_grid:
                fit, tap_error, model = self.estimate_channel(
                    regression, fit, noise, last, model, control
                )
            else:
                profile = self.delay_profile(coefficients.shape[1])
                fit, tap_error = self.estimate_taps(regression, fit, noise, profile, control)
            coefficients = fit.coefficients

            # Detect the symbols through that channel.
            assumed = self.detector_noise(known, fit, noise, tap_error, control)
            belief = self.detect(detector.given(prior), known, regression.r, coefficients, assumed)
            llr = self.constellation.given(prior).llr(*_by_frame(belief, frames))
            found = antennas.of_receivers(noise * amplitude.square()).reshape(frames, antennas.rx)
            stated = found.squeeze(1) if noise_var is None else noise_var
            estimates.append(
                Estimate(
                    llr=llr,
                    channel=known.whole_channel((coefficients * amplitude[..., None]).to(r)),
                    noise_var=stated.to(noise),
                    paths=paths.reported(model.paths, known.middle, amplitude) if model else None,
                )
            )

            # Turn the belief into the next round's estimates of the symbols.
            if index < self.rounds - 1:
                if not self.off_grid:
                    slip = self.find_slip(known, belief)
                    belief, coefficients = self.undo_slip(known, slip, belief, coefficients)
                if self.feedback[index]:
                    decoded = self.decode(
                        known, Belief(*_by_frame(belief, frames)), prior, decoded, index
                    )
                    prior = self.feedback_weight(index) * decoded.extrinsic
                by_stream = Control(**{k: antennas.of_streams(v) for k, v in vars(control).items()})
                own_prior = None if prior is None else prior.reshape(*zeros.shape, -1)
                symbols = self.align(known, belief, by_stream, own_prior)
                last = Detected(belief, symbols, assumed)
        if model is None:
            return estimates
        with torch.no_grad():  # Or training would learn to claim a lock.
            told = None if noise_var is None else noise
            evidence = self.lock_evidence(known, r, told, coefficients, model.unknowns, belief)
        return self.discount(estimates, evidence)

    def discount(self, estimates: list[Estimate], evidence: locking.LockEvidence) -> list[Estimate]:
        """The calibrated LLRs times the probability of a lock, and 0 in the failed frames."""
        probability = self.lock_probability(evidence)
        failed = self.has_failed(evidence, probability)
        # Taps that have only fitted noise can be far stronger than the true ones.
        shrunk = estimates[-1].channel.times(probability.where(failed | evidence.is_faded, 1))
        estimates[-1] = estimates[-1]._replace(channel=shrunk)
        by_user = probability.masked_fill(failed, 0).reshape(failed.shape[0], -1, 1)
        factor = by_user.repeat_interleave(estimates[-1].llr.shape[1] // by_user.shape[1], 1)
        return [
            one._replace(llr=factor * self.calibrate(one.llr), failed=failed) for one in estimates
        ]

    def require_link(self, name: str, link: Link) -> None:
        super().require_link(name, link)
        self._require_antennas(name, link.antennas)

    def _require_antennas(self, name: str, antennas: Antennas) -> None:
        require(
            self.off_grid or antennas.is_single,
            f"{name} works on a grid of lags, and takes only one antenna at each end. Use a "
            "receiver with off_grid, such as multiuser-qpsk-joint.",
        )

    def estimate_channel(
        self,
        regression: Regression,
        fit: Fit,
        noise: Tensor,
        last: Detected | None,
        earlier: ChannelPrior | None,
        control: Control,
    ) -> tuple[Fit, Tensor, ChannelPrior]:
        """New taps off the grid, their error's variance [B, 1], and the prior that gave them.

        The diffuse priors go on from the `earlier` round's. The paths are sought afresh.
        """
        known = regression.known
        if last:
            regression, fit = self.shape_error(regression, fit, last, control)
            control.relaxation = self.relaxation(known, fit, noise, last, control)
        disturbance = self.disturbance(known, fit, noise, control)
        likelihood = self.likelihood(regression, fit, disturbance, control)
        white = self.whiten(regression, likelihood)

        sparse = self.path_prior(white, self.find_paths(white, self.slots), control)
        left = white.observed - sparse.smoothed(white.observed)
        if earlier:
            of_rest, of_whole = earlier.rest.scattering, earlier.diffuse.scattering
        else:
            of_rest, of_whole = diffuse.first_scatterings(white, control)
        rest = self.diffuse_prior(white, left, of_rest, control, _REST_STEPS)
        whole = self.diffuse_prior(white, white.observed, of_whole, control, _DIFFUSE_STEPS)
        prior = self.weigh(white, sparse, rest, whole, control)

        coefficients = self.posterior_mean(regression, likelihood, white, prior, self.solver_steps)
        tap_error = posterior.spread_error(regression, likelihood, prior)
        return self.fit(regression, coefficients), tap_error, prior

    def estimate_taps(
        self,
        regression: Regression,
        fit: Fit,
        noise: Tensor,
        profile: DelayProfile,
        control: Control,
    ) -> tuple[Fit, Tensor]:
        """New taps, and their error's variance at each sample, [B, M].

        The map is made twice: the second time with the paths that the first found cancelled.
        """
        known = regression.known
        disturbance = self.disturbance(known, fit, noise, control)
        likelihood = self.likelihood(regression, fit, disturbance, control)
        for steps in (0, self.solver_steps):
            doppler_map = self.doppler_map(known, likelihood, profile, control)
            likelihood, covariance = self.tap_posterior(regression, likelihood, doppler_map, steps)
        return self.fit(regression, likelihood.centre), grid_prior.tap_error(known, covariance)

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

    def make_detector(self, index: int, layers: int) -> Detector:
        """The detector of the round `index`, from 0. It must define `beliefs`."""
        return inner.INNER[self.detector].make(
            index, layers, self.modulation, self.detector_options
        )

    def coefficients(self) -> Tensor:
        """[rounds, controls, 1 + features]: a control is exp(offset + slopes·features).

        The rounds' mean weights count twice, so that what holds for all is learned sooner.
        """
        weights = torch.stack([self.weights[name] for name in self.starts], 1)
        weights = pad(weights, (0, 1 + len(self.feature_names) - weights.shape[2]))
        starts = weights.new_tensor([self.starts[name] for name in self.starts]).log()
        learned = (weights + weights.mean(0)) / 2 + pad(
            starts[:, None], (0, len(self.feature_names))
        )
        return learned.expand(self.rounds, -1, -1)

    def control(self, index: int, features: Tensor) -> Control:
        """The controls of the round `index`, from 0, for `features` [B, features]."""
        coefficients = self.coefficients()[index].to(features)
        offsets, slopes = coefficients[:, 0], coefficients[:, 1:]
        values = (offsets + features @ slopes.T).clamp(-_WIDEST, _WIDEST).exp().split(1, 1)
        return Control(**self._bounded(dict(zip(self.starts, values, strict=True))))

    def _bounded(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        most = MOST if self.off_grid else GRID_MOST
        return values | {name: values[name].clamp(max=limit) for name, limit in most.items()}

    def feedback_weight(self, index: int) -> Tensor:
        """The factor on the decoder's LLRs after the round `index`. It starts at 1."""
        return self.feedback_weights[index].exp().clamp(max=LONGEST_STEP)

    def delay_profile(self, modes: int) -> DelayProfile:
        """Modes beyond the 32nd share its values."""
        flat = torch.zeros_like(self.weights["floor"][0, 0]).expand(_PROFILE_MODES)
        chosen = torch.arange(modes, device=flat.device).clamp(max=_PROFILE_MODES - 1)
        weights = (flat if self.constant else self.profile[name] for name in DelayProfile._fields)
        return DelayProfile(*((_PROFILE_RATE * one[chosen, None]).exp() for one in weights))

    def schedule(self) -> dict[str, Tensor]:
        """Each control's value by round, where the features are 0."""
        return self._bounded(
            dict(zip(self.starts, self.coefficients()[..., 0].exp().T, strict=True))
        )

    def memory(self, link: Link, work: Workload) -> float:
        lags = (off_grid_ranges if self.off_grid else grid_ranges)(link).lags
        taps = 8 * work.frames * len(lags) * link.waveform.samples * link.antennas.pairs
        inside = [one.memory(work) for one in self.detectors if isinstance(one, Detector)]
        if work.training:
            return sum(inside) + 25 * taps * self.rounds
        return max(inside) + taps * (8 + 2 * self.rounds)

    def with_constants(self, constants: Mapping[str, float]) -> Self:
        """A copy with these controls in every round, no delay profile, and the same detectors."""
        twin = copy.deepcopy(self, {id(self.link): self.link})
        changes = {name: math.log(constants[name] / start) for name, start in self.starts.items()}
        twin.weights = nn.ParameterDict({k: torch.full((1, 1), v) for k, v in changes.items()})
        twin.constant, twin.profile = True, nn.ParameterDict()
        twin._built_with = (), self.arguments() | {"constant": True}
        return twin


def _by_frame(by_stream: Belief | Gaussian, frames: int) -> list[Tensor]:
    """Fields of shape [B·streams, m] as [B, streams·m]."""
    return [field.reshape(frames, -1) for field in by_stream]


def adopt_design(module: nn.Module, weights: Collection[str], prefix: str = "") -> None:
    """Put each joint receiver in `module` on the grid if its stored `weights` were made there.

    Their names say so, which also serves a subclass that does not hand on `off_grid`.
    """
    for name, part in module.named_modules():
        key = ".".join(filter(None, (prefix, name, "weights.path_odds")))
        if isinstance(part, JointReceiver) and part.off_grid and key in weights:
            part._set_design(off_grid=False)
