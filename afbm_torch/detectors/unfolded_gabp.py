"""GaBP with a learned schedule."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afbm_torch.detectors.base import MAX_LAYERS
from afbm_torch.detectors.gabp import RealNormal, ScheduledGaBP
from afbm_torch.detectors.probes import probe_angles
from afbm_torch.errors import require, require_integer, require_positive


class UnfoldedGaBP(ScheduledGaBP):
    """EXPERIMENT"""

    label = "unfolded_gabp"

    def __init__(
        self,
        layers: int = 5,
        damping: float = 0.5,
        modulation: str = "qpsk",
        *,
        split_damping: bool = False,
        scale_noise: bool = False,
        frame_adaptive: bool = False,
        residual_adaptive: bool = False,
        backend: str = "auto",
    ) -> None:
        require_integer("layers", layers, 1, MAX_LAYERS)
        require_positive("damping", damping, 1)
        require(damping < 1, "A learnable damping must start below 1.")
        super().__init__(layers, modulation, backend)
        self.damping = damping
        self.split_damping, self.scale_noise = split_damping, scale_noise
        self.frame_adaptive, self.residual_adaptive = frame_adaptive, residual_adaptive
        self.feature_count = 3 * frame_adaptive
        inputs = 1 + self.feature_count
        # The last layer's damping would have no effect, so it has none.
        shapes = {
            "mean_damping": (layers - 1, inputs + residual_adaptive),
            "variance_damping": ((layers - 1) * split_damping, inputs + residual_adaptive),
            "alpha": (layers, inputs + residual_adaptive),
            "noise_scale": (layers * scale_noise, inputs),
        }
        self.weights = nn.ParameterDict(
            {name: torch.zeros(shape) for name, shape in shapes.items() if shape[0]}
        )

    def features(self, noise: Tensor, normal: RealNormal, index: Tensor) -> Tensor:
        if not self.frame_adaptive:
            return super().features(noise, normal, index)
        angles = probe_angles(index, 4, noise.dtype)
        once = normal(torch.stack([angles.cos(), angles.sin()], -1))
        second, fourth = (
            x.square().sum(-1).mean((1, 2)).clamp(min=1) for x in (once, normal(once))
        )
        snr = (-2 * noise.log10() - 4.5).clamp(-3, 2.5)
        correlation = (second.log() - 0.28) * 8
        tail = (fourth.log() - 3.6 * second.log() - 0.25) * 8
        return torch.stack([snr, correlation.clamp(max=3), tail.clamp(-3, 3)], -1)

    def controls(self, features: Tensor) -> Tensor:
        inputs = pad(features, (1, 0), value=1.0)
        start = math.log(self.damping / (1 - self.damping))
        if self.split_damping:
            mean_start = math.log(self.damping / (2 - self.damping))
            mean_damping = 2 * (mean_start + self._offset("mean_damping", inputs)).sigmoid()
            variance_damping = (start + 2 * self._offset("variance_damping", inputs)).sigmoid()
        else:
            mean_damping = variance_damping = (
                start + 2 * self._offset("mean_damping", inputs)
            ).sigmoid()
        alpha, noise_scale = (self._offset(name, inputs).exp() for name in ("alpha", "noise_scale"))
        return torch.stack([mean_damping, variance_damping, alpha, noise_scale], -1)

    def _offset(self, name: str, inputs: Tensor) -> Tensor:
        """A control's learned distance from its start, [B, layers, 2], at misfit 0 and 1."""
        count = inputs.shape[1]
        weights = (
            self.weights[name].to(inputs) if name in self.weights else inputs.new_zeros(1, count)
        )
        weights = pad(weights, (0, count + 1 - weights.shape[1], 0, self.layers - len(weights)))
        offset = inputs @ weights[:, :count].T
        return torch.stack([offset - 2 * weights[:, count], offset + 2 * weights[:, count]], -1)
