"""The joint receiver: its rounds, and what it learns. docs/receivers.md has them on one page.

The stages' equations are in `estimation.py`, `detection.py` and `alignment.py`.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afbm_torch.arguments import all_parameters
from afbm_torch.detectors.base import Detector, Workload
from afbm_torch.detectors.ep.unfolded import UnfoldedEP
from afbm_torch.detectors.gabp.unfolded import UnfoldedGaBP
from afbm_torch.detectors.gaussians import Belief, Gaussian
from afbm_torch.errors import choose, require, require_integer, suggest
from afbm_torch.link.code import Feedback
from afbm_torch.link.link import Link
from afbm_torch.receivers import alignment, detection, estimation
from afbm_torch.receivers.base import Estimate, Receiver
from afbm_torch.receivers.controls import START, Control, DelayProfile
from afbm_torch.receivers.detection import FEATURES
from afbm_torch.receivers.estimation import Fit, Regression
from afbm_torch.receivers.knowledge import Knowledge, require_code

MAX_ROUNDS = 100
_BUILT_IN = ("detector", "detector_options", "layers", "feedback")
_PROFILE_MODES = 32
# The profile spans decades, so it moves faster than the controls under one learning rate.
_PROFILE_RATE = 4.0
_INNER: dict[str, tuple[type[Detector], int, dict[str, Any]]] = {
    "ep": (UnfoldedEP, 6, {"steps": 8, "residual_weight": 100.0}),
    "gabp": (
        UnfoldedGaBP,
        10,
        {"damping": 0.7, "strong_edges": 8, "split_damping": True, "residual_adaptive": True},
    ),
}


class JointReceiver(Receiver):
    """Rounds of channel estimation and detection under a superimposed pilot, trained end to end.

    Each round has a short detector of its own, and controls that depend on the frame. Override any
    stage that docs/receivers.md lists, or `make_detector`.

    Args:
        rounds: Each estimates the taps once and detects once.
        detector: "ep" for `UnfoldedEP`, or "gabp" for `UnfoldedGaBP` on the strong edges.
        layers: The depth of each round's detector; or that of the last, to which the others grow.
            By default 6 for EP and 10 for GaBP.
        detector_options: Further arguments of that class. A list has a value for each round.
        solver_steps: Conjugate-gradient steps for the taps in each round.
        constant: Learn one value of each control for all rounds and frames, and no delay profile.
        feedback: On a coded link, the decoder's iterations after each round but the last: one
            number for all, or a list.

    >>> link = at.Link(at.AFBM(), pilot_share=0.1)
    >>> frames = link.frames(range(2))
    >>> estimate = at.JointReceiver(rounds=3)(*frames.receive(snr_db=20), link=link)
    >>> int(((estimate.llr > 0) != frames.bits).sum()), list(estimate.channel.taps.gains.shape)
    (0, [2, 17, 1280])
    """

    label = "joint"

    # The stages, in the order of a round. A subclass overrides them like any method.
    normalise = staticmethod(detection.normalise)
    regression = staticmethod(estimation.regression)
    fit = staticmethod(estimation.fit)
    estimate_noise = staticmethod(detection.estimate_noise)
    features = staticmethod(detection.features)
    disturbance = staticmethod(estimation.disturbance)
    likelihood = staticmethod(estimation.likelihood)
    doppler_map = staticmethod(estimation.doppler_map)
    tap_posterior = staticmethod(estimation.tap_posterior)
    detector_noise = staticmethod(detection.detector_noise)
    detect = staticmethod(detection.detect)
    find_slip = staticmethod(alignment.find_slip)
    undo_slip = staticmethod(alignment.undo_slip)
    align = staticmethod(alignment.align)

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
    ) -> None:
        super().__init__(modulation)
        require_integer("rounds", rounds, 1, MAX_ROUNDS)
        require_integer("solver_steps", solver_steps, 0, 1000)
        self.solver_steps, self.constant = solver_steps, constant
        self.detector = choose("detector", str(detector).lower().removeprefix("unfolded_"), _INNER)
        self.detector_options = dict(detector_options or {})
        for name, given in {"layers": layers, **self.detector_options}.items():
            require(
                not isinstance(given, list | tuple) or len(given) == rounds,
                f"{name} is {given} for {rounds} rounds. Give one value, or one for each round.",
            )
        depths = _depths(_INNER[self.detector][1] if layers is None else layers, rounds)
        self.detectors = nn.ModuleList(map(self.make_detector, range(rounds), depths))
        shape = (1, 1) if constant else (rounds, 1 + len(FEATURES))
        self.weights = nn.ParameterDict({name: torch.zeros(shape) for name in START})
        modes = () if constant else DelayProfile._fields
        self.profile = nn.ParameterDict({name: torch.zeros(_PROFILE_MODES) for name in modes})
        self.feedback = _iterations(feedback, rounds)
        self.decoder_iterations = sum(self.feedback)
        if self.decoder_iterations:
            self.feedback_weights = nn.Parameter(torch.zeros(rounds - 1))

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

    def receive(self, known: Knowledge, r: Tensor, noise_var: Tensor | None) -> list[Estimate]:
        r, noise, amplitude = self.normalise(known, r, noise_var)
        zeros = r.new_zeros(len(r), known.waveform.size)
        symbols = Gaussian(mean=zeros, variance=torch.ones_like(zeros.real))
        coefficients = r.new_zeros(len(r), *known.expansion.shape)
        profile = self.delay_profile(coefficients.shape[1])
        estimates, belief, decoded, prior = [], None, None, None
        for index, detector in enumerate(self.detectors):
            assert isinstance(detector, Detector)

            # Estimate the channel, with the pilot and the symbols' estimates as the sent signal.
            regression = self.regression(known, r, symbols)
            fit = self.fit(regression, coefficients)
            if noise_var is None and belief is not None:
                noise = self.estimate_noise(fit, belief, symbols)
            control = self.control(index, self.features(known, fit, noise, symbols, index))
            if index == 0:  # No estimate of the symbols leans toward any taps yet.
                control = control._replace(relaxation=torch.ones_like(noise))
            fit, tap_error = self.estimate_taps(regression, fit, noise, profile, control)
            coefficients = fit.coefficients

            # Detect the symbols through that channel.
            detector_noise = self.detector_noise(known, fit, noise, tap_error, control)
            belief = self.detect(detector.given(prior), known, r, coefficients, detector_noise)
            stated = (noise * amplitude.square())[:, 0] if noise_var is None else noise_var
            channel = known.channel((coefficients * amplitude[..., None]).to(r))
            llr = self.constellation.given(prior).llr(*belief)
            estimates.append(Estimate(llr, channel, stated.to(noise)))

            # Turn the belief into the next round's estimates of the symbols.
            if index < self.rounds - 1:
                slip = self.find_slip(known, belief)
                belief, coefficients = self.undo_slip(known, slip, belief, coefficients)
                if self.feedback[index]:
                    decoded = self.decode(known, belief, prior, decoded, index)
                    prior = self.feedback_weight(index) * decoded.extrinsic
                symbols = self.align(known, belief, control, prior)
        return estimates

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
        return self.fit(regression, likelihood.centre), estimation.tap_error(known, covariance)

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
        cls, _, options = _INNER[self.detector]
        known = [name for name in all_parameters(cls) if name not in ("layers", "modulation")]
        for key in self.detector_options:
            require(key in known, f"Unknown key detector_options.{key}. {suggest(key, known)}")
        own = {
            k: v[index] if isinstance(v, list | tuple) else v
            for k, v in self.detector_options.items()
        }
        arguments: dict[str, Any] = {"layers": layers, "modulation": self.modulation}
        return cls(**options | own | arguments)

    def coefficients(self) -> Tensor:
        """[rounds, controls, 1 + features]: a control is exp(offset + slopes·features).

        The rounds' mean weights count twice, so that what holds for all is learned sooner.
        """
        weights = torch.stack([self.weights[name] for name in Control._fields], 1)
        weights = pad(weights, (0, 1 + len(FEATURES) - weights.shape[2]))
        starts = weights.new_tensor([START[name] for name in Control._fields]).log()
        learned = (weights + weights.mean(0)) / 2 + pad(starts[:, None], (0, len(FEATURES)))
        return learned.expand(self.rounds, -1, -1)

    def control(self, index: int, features: Tensor) -> Control:
        """The controls of the round `index`, from 0, for `features` [B, 3]."""
        coefficients = self.coefficients()[index].to(features)
        offsets, slopes = coefficients[:, 0], coefficients[:, 1:]
        return Control(*(offsets + features @ slopes.T).exp().split(1, 1))

    def feedback_weight(self, index: int) -> Tensor:
        """The factor on the decoder's LLRs after the round `index`. It starts at 1."""
        return self.feedback_weights[index].exp()

    def delay_profile(self, modes: int) -> DelayProfile:
        """Modes beyond the 32nd share its values."""
        flat = torch.zeros_like(self.weights["floor"][0, 0]).expand(_PROFILE_MODES)
        chosen = torch.arange(modes, device=flat.device).clamp(max=_PROFILE_MODES - 1)
        weights = (flat if self.constant else self.profile[name] for name in DelayProfile._fields)
        return DelayProfile(*((_PROFILE_RATE * one[chosen, None]).exp() for one in weights))

    def schedule(self) -> dict[str, Tensor]:
        """Each control's value by round, where the features are 0."""
        return dict(zip(Control._fields, self.coefficients()[..., 0].exp().T, strict=True))

    def memory(self, link: Link, work: Workload) -> float:
        taps = 8 * work.frames * link.channel.lag_count * link.waveform.samples
        inner = [one.memory(work) for one in self.detectors if isinstance(one, Detector)]
        if work.training:
            return sum(inner) + 25 * taps * self.rounds
        return max(inner) + taps * (8 + 2 * self.rounds)

    def with_constants(self, constants: Mapping[str, float]) -> Self:
        """A copy with these controls in every round, no delay profile, and the same detectors."""
        twin = copy.deepcopy(self, {id(self.link): self.link})
        changes = {name: math.log(constants[name] / start) for name, start in START.items()}
        twin.weights = nn.ParameterDict({k: torch.full((1, 1), v) for k, v in changes.items()})
        twin.constant, twin.profile = True, nn.ParameterDict()
        twin._built_with = (), self.arguments() | {"constant": True}
        return twin


def _iterations(feedback: int | Sequence[int], rounds: int) -> list[int]:
    counts = list(feedback) if isinstance(feedback, Sequence) else [feedback] * (rounds - 1)
    require(
        len(counts) == rounds - 1 and (rounds > 1 or not feedback),
        f"feedback is {feedback} for {rounds} rounds. Give one value, or one for each round but "
        "the last.",
    )
    for count in counts:
        require_integer("feedback", count, 0, 1000)
    return counts


def _depths(layers: int | Sequence[int], rounds: int) -> list[int]:
    if isinstance(layers, Sequence):
        return list(layers)
    require_integer("layers", layers)
    # The early rounds' channel is too rough to repay depth.
    return [max(round(layers * (i + 1) / (rounds + 2)), 1) for i in range(rounds - 1)] + [layers]
