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
    """GaBP with a learnable damping β and variance scale α in each layer.

    Before training it equals classic GaBP with `layers` iterations and this `damping`.

    Args:
        split_damping: Damp the mean (by up to 2) and the variance separately.
        frame_adaptive: Let the dampings and α depend on the frame's SNR and on how correlated its
            columns are.
        residual_adaptive: Let them depend on how far the layer's residual exceeds what its
            variances predict, which is the sign of a frame that diverges.
        backend: As for `GaBP`.
    """

    label = "unfolded_gabp"

    def __init__(
        self,
        layers: int = 5,
        damping: float = 0.5,
        modulation: str = "qpsk",
        *,
        split_damping: bool = False,
        frame_adaptive: bool = False,
        residual_adaptive: bool = False,
        backend: str = "auto",
    ) -> None:
        require_integer("layers", layers, 1, MAX_LAYERS)
        require_positive("damping", damping, 1)
        require(damping < 1, "A learnable damping must start below 1.")
        super().__init__(modulation, backend)
        self.layers, self.damping = layers, damping
        self.split_damping = split_damping
        self.frame_adaptive, self.residual_adaptive = frame_adaptive, residual_adaptive
        self.feature_count = 3 * frame_adaptive
        inputs = 1 + self.feature_count + residual_adaptive
        # The last layer's damping would have no effect, so it has none.
        counts = {
            "mean_damping": layers - 1,
            "variance_damping": (layers - 1) * split_damping,
            "alpha": layers,
        }
        self.weights = nn.ParameterDict(
            {name: torch.zeros(count, inputs) for name, count in counts.items() if count}
        )

    @property
    def is_adaptive(self) -> bool:
        return self.frame_adaptive or self.residual_adaptive

    @property
    def mean_damping_limit(self) -> float:
        return 2.0 if self.split_damping else 1.0

    def features(self, noise: Tensor, normal: RealNormal, index: Tensor) -> Tensor:
        """The SNR, and the second and fourth moments of the eigenvalues of HᴴH.

        The constants centre and scale them for the paper's link. The clamps keep a far-off link
        near the schedules that training saw.
        """
        if not self.frame_adaptive:
            return super().features(noise, normal, index)
        angles = probe_angles(index, 4, noise.dtype)
        once = normal(torch.stack([angles.cos(), angles.sin()], -1))
        second, fourth = (
            x.square().sum(-1).mean((1, 2)).clamp(min=1.0).log() for x in (once, normal(once))
        )
        snr = (-2 * noise.log10() - 4.5).clamp(-3.0, 2.5)
        correlation = (8 * (second - 0.28)).clamp(max=3.0)
        tail = (8 * (fourth - 3.6 * second - 0.25)).clamp(-3.0, 3.0)
        return torch.stack([snr, correlation, tail], -1)

    def coefficients(self, dtype: torch.dtype = torch.float64) -> Tensor:
        """[layers, 3, 5]: each control's logit or log as a linear function.

        Its inputs are 1, the three features, and −1 or +1 for a misfit of 0 or 1.
        """

        def padded(name: str) -> Tensor:
            if name not in self.weights:
                return self.weights["alpha"].new_zeros(self.layers, 5, dtype=dtype)
            weights, inputs = self.weights[name].to(dtype), 1 + self.feature_count
            misfit = pad(2 * weights[:, inputs:], (0, inputs + 1 - weights.shape[1]))
            full = torch.cat([pad(weights[:, :inputs], (0, 4 - inputs)), misfit], 1)
            return pad(full, (0, 0, 0, self.layers - len(full)))

        # The factors give all controls about the same relative change for a step of the optimiser.
        variance = 2 * padded("variance_damping" if self.split_damping else "mean_damping")
        mean = padded("mean_damping") if self.split_damping else variance
        learned = torch.stack([mean, variance, padded("alpha")], 1)
        starts = [
            math.log(self.damping / (limit - self.damping))
            for limit in (self.mean_damping_limit, 1)
        ]
        return learned + pad(learned.new_tensor(starts)[:, None], (0, 4, 0, 1))

    def controls(self, features: Tensor) -> Tensor:
        coefficients = self.coefficients(features.dtype).to(features.device)
        inputs = pad(features, (1, 0), value=1.0)[:, None, None]
        centre = (inputs * coefficients[..., : 1 + self.feature_count]).sum(-1)
        ends = torch.stack([centre - coefficients[..., 4], centre + coefficients[..., 4]], 2)
        dampings = ends[..., :2].sigmoid() * ends.new_tensor([self.mean_damping_limit, 1])
        return torch.cat([dampings, ends[..., 2:].exp()], -1)
