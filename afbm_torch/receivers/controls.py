"""The learned values that steer a round of the joint receiver."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING

from torch import Tensor

from afbm_torch.detectors.base import LONGEST_STEP
from afbm_torch.errors import require, require_positive


@dataclass(frozen=True)
class Constant:
    """Defines one of a joint receiver's controls, a positive value that each round learns.

    Args:
        start: Its value before training. Stored weights are factors on it, so keep it once you have
            trained some.
        about: What it does, in a sentence.
        most: The value that no weights can take it beyond.

    Examples:
        >>> class Gentle(at.JointReceiver):
        ...     controls = at.JointReceiver.controls | {"mix": at.Constant(0.5, "Mine.", most=1)}
        >>> Gentle(rounds=2).schedule()["mix"].tolist()
        [0.5, 0.5]
    """

    start: float
    about: str = ""
    most: float = math.inf

    def __post_init__(self) -> None:
        require_positive("A control's start", self.start)
        require(isinstance(self.about, str), "A control's `about` is text. Give a limit as most=.")
        require(
            self.start < self.most, "A control must start below its `most`, or it cannot learn."
        )


class Controls(SimpleNamespace):
    """One round's values by name, each [B, 1]."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Tensor: ...

    def each(self, change: Callable[[Tensor], Tensor]) -> "Controls":
        return Controls(**{name: change(value) for name, value in vars(self).items()})


CONTROLS = {
    # The taps' likelihood
    "interference_weight": Constant(2.0, "Counts the symbols' uncertainty as disturbance."),
    "residual_weight": Constant(0.6, "Counts the frame's excess residual as disturbance."),
    "local_weight": Constant(0.6, "Counts the excess residual near a sample as its disturbance."),
    "confidence": Constant(1.0, "Weighs the samples against the channel's prior."),
    "relaxation": Constant(0.8, "Lengthens the taps' step where the symbols are in doubt."),
    "shrinkage": Constant(
        0.8, "Takes off what the symbols' errors add to the taps' gradient.", LONGEST_STEP
    ),
    "doubt": Constant(0.1, "Lengthens the taps' step where the residual is large."),
    "tilt": Constant(1.0, "Moves the symbols' error toward the frequencies that fade."),
    # The channel's prior
    "rest_price": Constant(8.0, "The nats that a diffuse rest must gain over the paths alone."),
    "path_threshold": Constant(10.0, "The SNR from which a peak is more likely a path than noise."),
    "sharpness": Constant(0.8, "How quickly a peak's probability rises at that threshold."),
    "path_scale": Constant(1.0, "Scales the prior variance of each path's gain."),
    "path_spread": Constant(0.1, "The prior variance of each path's delay and Doppler."),
    "path_price": Constant(3.0, "The nats that each path takes off the paths' evidence."),
    "diffuse_step": Constant(1.0, "The length of a step on the diffuse powers.", LONGEST_STEP),
    "diffuse_scale": Constant(1.0, "Scales the diffuse powers once they are fitted."),
    "rest_scale": Constant(0.3, "The power that the diffuse rest starts with."),
    "margin_share": Constant(0.1, "The first diffuse power beyond the link's ranges, over within."),
    "floor": Constant(0.05, "The SNR added to each delay's power, so that it can return."),
    "doppler_floor": Constant(0.05, "The SNR added to each Doppler's power, likewise."),
    "diffuse_price": Constant(8.0, "The nats that diffuse fading must gain over the paths."),
    "evidence_weight": Constant(0.5, "The exponent on the evidence of the channel's three models."),
    # The detector's noise
    "error_weight": Constant(1.0, "Counts the taps' predicted error as noise."),
    "excess_weight": Constant(1.0, "Counts the residual that nothing explains as noise."),
    "explained_share": Constant(0.8, "The share of the interference that explains the residual."),
    # The symbols' phase
    "trust": Constant(1.0, "Scales the detector's belief before the symbols are estimated."),
    "phase_evidence": Constant(0.35, "The exponent on each segment's evidence for a phase."),
    "phase_step": Constant(0.08, "The phase's deviation from segment to segment, in radians."),
    "phase_spread": Constant(0.6, "The phase's deviation from 0, in radians."),
}
"""Stored weights are factors on these starts, and exports list them in this order."""

MEMORY = Constant(0.7, "How far the detector starts from the last round's belief.", most=1)
"""A further control of a receiver with `memory`."""
