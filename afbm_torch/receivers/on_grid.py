"""The joint receiver's rounds with `off_grid=False`, which estimate taps on a grid of lags."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from afbm_torch.detectors.base import LONGEST_STEP
from afbm_torch.receivers.controls import CONTROLS, Constant, Controls
from afbm_torch.receivers.estimation import Fit, Regression
from afbm_torch.receivers.knowledge import Knowledge
from afbm_torch.receivers.lag_prior import DelayProfile, tap_error
from afbm_torch.receivers.state import State

STAGES = ("doppler_map", "tap_posterior", "find_slip", "undo_slip")
"""Those that only this design calls."""
PROFILE_MODES = 32
# The profile spans decades, so it moves faster than the controls under one learning rate.
_PROFILE_RATE = 4.0


def _shared(*names: str, **starts: float) -> dict[str, Constant]:
    """Controls that act as they do off the grid, some from other `starts`."""
    return {n: replace(CONTROLS[n], start=starts.get(n, CONTROLS[n].start)) for n in names}


CONTROLS_ON_GRID = {
    **_shared("interference_weight", "residual_weight", "local_weight", residual_weight=0.3),
    **_shared("confidence"),
    "relaxation": Constant(1.5, "The length of the taps' step.", LONGEST_STEP),
    **_shared("shrinkage", shrinkage=0.6),
    "path_odds": Constant(0.1, "The prior odds that a delay mode holds a path."),
    "sharpness": Constant(1.0, "The exponent on the evidence for a path."),
    **_shared("path_scale"),
    "diffuse_scale": Constant(0.4, "Scales the diffuse power of what a mode's path leaves."),
    "diffuse_margin": Constant(2.5, "The multiple of the noise that this rest must exceed."),
    "floor": Constant(3e-4, "The least diffuse power of each delay mode."),
    **_shared("error_weight", "excess_weight", "explained_share"),
    **_shared("trust", "phase_evidence", "phase_step", "phase_spread"),
}


@dataclass(frozen=True)
class OnGrid:
    """It runs the stages and the weights of `receiver`, a `JointReceiver`."""

    receiver: Any

    def round(self, known: Knowledge, r: Tensor, state: State, index: int) -> State:
        stages = self.receiver
        regression = stages.regression(known, r, state.symbols)
        fit = stages.fit(regression, state.coefficients)
        state = stages.with_noise(known, fit, state)
        features = stages.features(known, fit, state.noise, state.symbols, index)
        control = stages.controls_at(index, features)

        if index:
            regression = replace(regression, step_length=control.relaxation)
        fit, error = self.estimate_taps(regression, fit, state.noise, control)
        state = stages.with_belief(regression, fit, error, state, control, index)
        if index == stages.rounds - 1:
            return state

        slip = stages.find_slip(known, state.belief)
        belief, coefficients = stages.undo_slip(known, slip, state.belief, state.coefficients)
        state = state._replace(belief=belief, coefficients=coefficients)
        return stages.with_symbols(known, state, control, index)

    def estimate_taps(
        self, regression: Regression, fit: Fit, noise: Tensor, control: Controls
    ) -> tuple[Fit, Tensor]:
        """New taps, and their error's variance at each sample, [B, M].

        The map is made twice: the second time with the paths that the first found cancelled.
        """
        stages, known = self.receiver, regression.known
        profile = self.delay_profile(fit.coefficients.shape[1])
        disturbance = stages.disturbance(known, fit, noise, control)
        likelihood = stages.likelihood(regression, fit, disturbance, control)
        for steps in (0, stages.solver_steps):
            powers = stages.doppler_map(known, likelihood, profile, control)
            likelihood, covariance = stages.tap_posterior(regression, likelihood, powers, steps)
        return stages.fit(regression, likelihood.centre), tap_error(known, covariance)

    def delay_profile(self, modes: int) -> DelayProfile:
        """Modes beyond the 32nd share its values. A receiver with constant controls has none."""
        flat = torch.zeros_like(self.receiver.weights["floor"][0, 0]).expand(PROFILE_MODES)
        chosen = torch.arange(modes, device=flat.device).clamp(max=PROFILE_MODES - 1)
        weights = (self.receiver.profile.get(name, flat) for name in DelayProfile._fields)
        return DelayProfile(*((_PROFILE_RATE * one[chosen, None]).exp() for one in weights))
