"""The joint receiver: its settings, the loop over its rounds, and how far it trusts the result."""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial, wraps
from typing import Any, Self

import torch
from torch import Tensor, nn

from afbm_torch.arguments import own_parameters
from afbm_torch.channels.antennas import Antennas
from afbm_torch.channels.model import ChannelModel
from afbm_torch.detectors.base import Detector, Workload, overrides
from afbm_torch.errors import choose, require, require_integer, require_number
from afbm_torch.link.link import Link
from afbm_torch.modulation import Modulation
from afbm_torch.receivers import hardware, inner, locking, on_grid, paths, stopping
from afbm_torch.receivers.base import Estimate, Receiver
from afbm_torch.receivers.features import FEATURES, LINK_FEATURES, lock_features
from afbm_torch.receivers.knowledge import Knowledge
from afbm_torch.receivers.ranges import grid_ranges, off_grid_ranges
from afbm_torch.receivers.rounds import Rounds
from afbm_torch.receivers.state import State
from afbm_torch.tensors import seeded
from afbm_torch.waveforms.afdm import AFDM

MAX_ROUNDS = 100
_BUILT_IN = ("detector", "detector_options", "layers", "feedback", "off_grid", "network")


def _with_weights_for_features(constructor: Callable[..., None]) -> Callable[..., None]:
    """A subclass's features may need all of its constructor, so they are counted after that."""

    @wraps(constructor)
    def construct(self: "JointReceiver", *positional: Any, **named: Any) -> None:
        constructor(self, *positional, **named)
        if type(self).__init__ is construct and (added := self._count_added_features()) > 0:
            self.make_weights(self.off_grid, added)

    return construct


class JointReceiver(Rounds):
    """Rounds of channel estimation and detection under any pilot layout, trained end to end.

    It takes the channel as a few paths at any delay and Doppler, plus a diffuse rest. Each round
    has a short detector of its own, and controls that depend on the frame. A control is
    exp(offset + slopes·features), with its own weights in each round. The shipped `general-joint`
    has a `network` in place of the slopes, and uses `memory`, `tolerance` and `any_modulation`.

    A subclass may override any stage, `round` or `make_detector`. It may also add `controls`, and
    columns to `features`, which then get weights of their own. With several antennas, a stage
    treats each pair of them as a frame of its own. The first axis of its taps and samples then runs
    over [B, users, tx, rx], and that of its symbols over [B, streams].

    Args:
        rounds: Each round estimates the taps once and detects once. With a `tolerance`, the most.
        detector: "ep" for `UnfoldedEP`, or "gabp" for `UnfoldedGaBP` on the strong edges.
        modulation: A name such as "16qam", or an `at.Constellation`.
        layers: The depth of each round's detector; or that of the last, to which the others grow.
            By default 6 for EP and 10 for GaBP.
        detector_options: Further arguments of that class. A list has a value for each round.
        solver_steps: Conjugate-gradient steps for the taps in each round.
        constant: Learn one value of each control for all rounds and frames.
        feedback: On a coded link, the decoder's iterations after each round but the last: one
            number for all, or a list. "auto" spreads three quarters of the link's iterations over
            the rounds, and also takes links without a code.
        slots: The most paths that it looks for. It takes any others as diffuse fading.
        off_grid: False estimates taps on a grid of lags, under a learned delay profile. That is
            about three times as fast, but it fails with confident LLRs on other links than it was
            trained on. It takes one antenna, has no margins for offsets, and gives no `paths` and
            no `failed`. It does not call the stages that find paths or judge the lock.
        network: The width of two small networks, or 0 for none. One sets the controls from the
            frame's features, and the other corrects the scale of the last LLRs.
        memory: Each round's EP goes on from the last round's belief, by a learned share.
        tolerance: Above 0, a frame skips to the last round once its parity checks hold, or without
            feedback once the taps' next step would be less than this share of the noise.
        any_modulation: Take the modulation from the link, and use the same weights for all.
        gradient_decay: Below 1, the gradient shrinks by this factor with each round that it goes
            back, and none passes through the searches for beams and paths. The exact gradient
            through many rounds explodes on the frames that do not lock.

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

    # The stages of a round are in `Rounds`. These come after it.
    is_done = staticmethod(stopping.is_done)
    lock_evidence = staticmethod(locking.lock_evidence)
    lock_probability = staticmethod(locking.lock_probability)
    has_failed = staticmethod(locking.has_failed)
    calibrate = staticmethod(locking.calibrate)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            cls.__init__ = _with_weights_for_features(cls.__init__)  # type: ignore[method-assign]

    @_with_weights_for_features
    def __init__(
        self,
        rounds: int = 5,
        detector: str = "ep",
        modulation: Modulation = "qpsk",
        *,
        layers: int | Sequence[int] | None = None,
        detector_options: Mapping[str, Any] | None = None,
        solver_steps: int = 2,
        constant: bool = False,
        feedback: int | str | Sequence[int] = 0,
        slots: int = 6,
        off_grid: bool = True,
        network: int = 0,
        memory: bool = False,
        tolerance: float = 0.0,
        any_modulation: bool = False,
        gradient_decay: float = 1.0,
    ) -> None:
        super().__init__(modulation)
        require_integer("rounds", rounds, 1, MAX_ROUNDS)
        require_integer("solver_steps", solver_steps, 0, 1000)
        require_integer("slots", slots, 1, 32)
        require_integer("network", network, 0, 1024)
        require_number("tolerance", tolerance, 0, 1)
        require_number("gradient_decay", gradient_decay, 0, 1)
        require(
            off_grid or not (network or tolerance),
            "With off_grid=False a receiver takes no network and no tolerance. Set both to 0.",
        )
        self.network, self.has_memory, self.tolerance = network, memory, tolerance
        self.gradient_decay = gradient_decay
        self.any_modulation, self.fits_feedback = any_modulation, isinstance(feedback, str)
        self.solver_steps, self.slots, self.constant = solver_steps, slots, constant
        self.detector = choose(
            "detector", str(detector).lower().removeprefix("unfolded_"), inner.INNER
        )
        require(self.detector == "ep" or not memory, "memory is for the detector ep. Remove one.")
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
        require(off_grid is not None, "off_grid must be true or false.")
        self.make_weights(off_grid)
        self.feedback = inner.decoder_iterations(feedback, rounds)
        self.decoder_iterations = sum(self.feedback)
        if self.decoder_iterations or self.fits_feedback:
            self.feedback_weights = nn.Parameter(torch.zeros(rounds - 1))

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
    def stops_early(self) -> bool:
        return self.tolerance > 0

    def for_link(self, link: Link) -> Self:
        if not (self.any_modulation or self.fits_feedback):
            return self
        twin = copy.copy(self)
        if self.any_modulation:
            vars(twin)["constellation"] = link.constellation
        if self.fits_feedback:
            counts = inner.fitted_iterations(link.code, self.rounds)
            vars(twin).update(feedback=counts, decoder_iterations=sum(counts))
        return twin

    def receive(self, known: Knowledge, r: Tensor, noise_var: Tensor | None) -> list[Estimate]:
        self._require_design(self.label, known.antennas)
        r, noise, amplitude = self.normalise(known, r, noise_var)
        state = self.first_state(known, r, noise, noise_var is not None)
        state, estimates = state._replace(hardware=hardware.first_estimate(known, r)), []
        for index in range(self.rounds):
            step, last = partial(self._round, known, index), state
            # Under feedback, only the decoder can tell.
            may_stop = self.stops_early and (state.decoded if state.has_feedback else index)
            if may_stop and index < self.rounds - 1:
                done = self.is_done(known, state, self.tolerance)
                state = stopping.advanced(step, done, state, r, noise)
            else:
                state = step(state, r, noise)
            if state is not last or not index:
                estimate = self._estimate(known, state, amplitude, noise_var)
            estimates.append(estimate)
        return self._trusted(known, r, state, estimates) if self.off_grid else estimates

    def discount(self, estimates: list[Estimate], evidence: locking.LockEvidence) -> list[Estimate]:
        """The calibrated LLRs times the probability of a lock, and 0 in the failed frames."""
        probability = self.lock_probability(evidence)
        failed = self.has_failed(evidence, probability)
        # Taps that have only fitted noise can be far stronger than the true ones.
        shrunk = estimates[-1].channel.times(probability.where(failed | evidence.is_faded, 1))
        estimates[-1] = estimates[-1]._replace(channel=shrunk)
        factor = probability.masked_fill(failed, 0)
        return [
            one._replace(llr=_by_user(factor, self.calibrate(one.llr)), failed=failed)
            for one in estimates
        ]

    def make_detector(self, index: int, layers: int) -> Detector:
        """The detector of the round `index`, from 0. It must define `beliefs`."""
        return inner.INNER[self.detector].make(
            index, layers, self.modulation, self.detector_options
        )

    def require_link(self, name: str, link: Link) -> None:
        Receiver.require_link(self.for_link(link), name, link)
        self._require_design(name, link.antennas)

    def memory(self, link: Link, work: Workload) -> float:
        lags = (off_grid_ranges if self.off_grid else grid_ranges)(link).lags
        taps = 8 * work.frames * len(lags) * link.waveform.samples * link.antennas.pairs
        inside = [one.memory(work) for one in self.detectors if isinstance(one, Detector)]
        if work.training:
            return sum(inside) + 25 * taps * self.rounds
        return max(inside) + taps * (8 + 2 * self.rounds)

    @torch.no_grad()
    def _count_added_features(self) -> int:
        """On a small frame. If that fails there are none, which `controls_at` holds it to."""
        if any(overrides(self, JointReceiver, name) for name in ("features", "link_features")):
            with suppress(Exception), seeded(0):
                link = Link(AFDM(64), ChannelModel(max_delay=2), self.modulation, pilot_share=0.3)
                given = link.frames([0]).receive(10)[0]
                known = Knowledge.of(link, given, self.off_grid)
                r, noise, _ = self.normalise(known, given, None)
                state = self.first_state(known, r, noise, is_given=False)
                fit = self.fit(self.regression(known, r, state.symbols), state.coefficients)
                found = self._all_features(known, r, fit, state, 0)
                return found.shape[1] - len(FEATURES + LINK_FEATURES)
        return 0

    def _round(self, known: Knowledge, index: int, state: State, r: Tensor, noise: Tensor) -> State:
        """`round`, with the hardware undone as far as it is known."""
        if state.hardware and state.hardware.phases:
            state = state._replace(noise=noise + state.hardware.phase_noise_left(known, r))
        if self.gradient_decay < 1:
            state = state.with_gradient_times(self.gradient_decay)
        design = self if self.off_grid else on_grid.OnGrid(self)
        state = design.round(*hardware.undone(state.hardware, known, r), state, index)
        require(isinstance(state, State), f"{self.label}'s round must return the new state.")
        return state

    def _estimate(
        self, known: Knowledge, state: State, amplitude: Tensor, noise_var: Tensor | None
    ) -> Estimate:
        """On the scale of the samples."""
        assert state.llr is not None
        if noise_var is None:
            noise_var = known.antennas.receivers_joined(state.noise * amplitude.square()).squeeze(1)
        coefficients = (state.coefficients * amplitude[..., None]).to(state.coefficients)
        found = None
        if state.channel_prior and state.beams:
            own = state.channel_prior.paths
            gains = state.beams.at_antennas(own.paths.gains)
            found = paths.reported(own, own.paths._replace(gains=gains), known.middle, amplitude)
        known = state.hardware.turning(known) if state.hardware else known
        return Estimate(
            llr=state.llr,
            channel=known.whole_channel(coefficients),
            noise_var=noise_var.to(state.noise),
            paths=found,
            feedback=state.decoded,
        )

    def _trusted(
        self, known: Knowledge, r: Tensor, state: State, estimates: list[Estimate]
    ) -> list[Estimate]:
        """`discount`, with a network's factor on the LLRs before it and another after."""
        evidence = self._lock(*hardware.undone(state.hardware, known, r), state)
        if not self.networks:
            return self.discount(estimates, evidence)
        factors = self.networks["llr"](lock_features(known, state, evidence)).clamp(max=1).exp()
        before, after = factors.unbind(1)
        scaled = [one._replace(llr=_by_user(before, one.llr)) for one in estimates]
        return [e._replace(llr=_by_user(after, e.llr)) for e in self.discount(scaled, evidence)]

    @torch.no_grad()  # Or training would learn to claim a lock.
    def _lock(self, known: Knowledge, r: Tensor, state: State) -> locking.LockEvidence:
        assert state.channel_prior and state.belief and state.beams
        beams, unknowns = state.beams, state.channel_prior.unknowns
        r, coefficients = beams.of(r), beams.of(state.coefficients)
        if known.antennas.users > 1:
            r = r - locking.other_users(self.regression(known, r, state.symbols), coefficients)
        noise = beams.noise if state.is_noise_given else None
        found = self.lock_evidence(known, r, noise, coefficients, unknowns, state.belief)
        return found._replace(parity_ok=state.decoded.parity_ok) if state.decoded else found

    def _require_design(self, name: str, antennas: Antennas) -> None:
        require(
            self.off_grid or antennas.is_single,
            f"{name} works on a grid of lags, and takes only one antenna at each end. Use a "
            "receiver with off_grid, such as general-joint.",
        )
        unused = on_grid.STAGES if self.off_grid else ("round",)
        lost = ", ".join(stage for stage in unused if overrides(self, JointReceiver, stage))
        require(
            not lost,
            f"With off_grid={self.off_grid}, {name} would not call its own {lost}. Build it with "
            f"off_grid={not self.off_grid}.",
        )


def _by_user(factor: Tensor, llr: Tensor) -> Tensor:
    """Each user's LLRs times its own factor."""
    factor = factor.reshape(llr.shape[0], -1, 1, 1)
    return (factor * llr.unflatten(1, (factor.shape[1], -1))).flatten(1, 2)
