"""The values that steer a round of the joint receiver."""

from types import SimpleNamespace
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from afbm_torch.detectors.base import LONGEST_STEP


class Control(SimpleNamespace):
    """One round's values by name, each positive and [B, 1]. The stages show where they act."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Tensor: ...


START = {
    "interference_weight": 2.0,
    "residual_weight": 0.6,
    "local_weight": 0.6,
    "confidence": 1.0,
    "relaxation": 0.8,
    "shrinkage": 0.8,
    "doubt": 0.1,
    "tilt": 1.0,
    "rest_price": 8.0,
    "path_threshold": 10.0,
    "sharpness": 0.8,
    "path_scale": 1.0,
    "path_spread": 0.1,
    "path_price": 3.0,
    "diffuse_step": 1.0,
    "diffuse_scale": 1.0,
    "rest_scale": 0.3,
    "margin_share": 0.1,
    "floor": 0.05,
    "doppler_floor": 0.05,
    "diffuse_price": 8.0,
    "evidence_weight": 0.5,
    "error_weight": 1.0,
    "excess_weight": 1.0,
    "explained_share": 0.8,
    "trust": 1.0,
    "phase_evidence": 0.35,
    "phase_step": 0.08,
    "phase_spread": 0.6,
}
"""Before training. Stored weights are factors on these, so they must not change."""

GRID_START = {
    "interference_weight": 2.0,
    "residual_weight": 0.3,
    "local_weight": 0.6,
    "confidence": 1.0,
    "relaxation": 1.5,
    "shrinkage": 0.6,
    "path_odds": 0.1,
    "sharpness": 1.0,
    "path_scale": 1.0,
    "diffuse_scale": 0.4,
    "diffuse_margin": 2.5,
    "floor": 3e-4,
    "error_weight": 1.0,
    "excess_weight": 1.0,
    "explained_share": 0.8,
    "trust": 1.0,
    "phase_evidence": 0.35,
    "phase_step": 0.08,
    "phase_spread": 0.6,
}
"""The same with `off_grid=False`."""

MOST = {"diffuse_step": LONGEST_STEP, "shrinkage": LONGEST_STEP}
"""The controls that scale a step toward a fixed point. The stage `relaxation` limits its own."""
GRID_MOST = {"relaxation": LONGEST_STEP, "shrinkage": LONGEST_STEP}


class DelayProfile(NamedTuple):
    """What is learned of each delay mode, as factors on two controls, [K, 1]."""

    path_odds: Tensor
    floor: Tensor
