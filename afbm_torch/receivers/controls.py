"""The values that steer a round of the joint receiver."""

from typing import NamedTuple

from torch import Tensor


class Control(NamedTuple):
    """One round's values, each positive and [B, 1]. The stages' docstrings show where they act."""

    interference_weight: Tensor
    residual_weight: Tensor
    local_weight: Tensor
    confidence: Tensor
    relaxation: Tensor
    shrinkage: Tensor
    path_odds: Tensor
    sharpness: Tensor
    path_scale: Tensor
    diffuse_scale: Tensor
    diffuse_margin: Tensor
    floor: Tensor
    error_weight: Tensor
    excess_weight: Tensor
    explained_share: Tensor
    trust: Tensor
    phase_evidence: Tensor
    phase_step: Tensor
    phase_spread: Tensor


START = {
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
"""Before training. Stored weights are factors on these, so they must not change."""


class DelayProfile(NamedTuple):
    """What is learned of each delay mode, as factors on two controls, [K, 1]."""

    path_odds: Tensor
    floor: Tensor
