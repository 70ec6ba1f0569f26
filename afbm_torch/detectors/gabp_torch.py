"""The GaBP recursion in real-valued torch: for any device, float64, export and all gradients.

A schedule is [B, layers, 2, 3]. Its last axis is the damping of the mean, that of the variance, and
α. Each is row 0 plus row 1 times the layer's misfit, observed / (observed + predicted) residual
energy, which is 1/2 when the variances are right.
"""

from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from afbm_torch.modulation import Constellation


def recursion(
    y: Tensor, H: Tensor, noise_var: Tensor, schedule: Tensor, points: Constellation
) -> tuple[Tensor, Tensor]:
    """Each layer's (Re U, Im U, P) before α, [B, layers, m, 3], and misfit, [B, layers].

    y is [B, n, 2], H [B, n, m, 2] and noise_var [B]. The backward pass recomputes each layer.
    """
    h_real, h_imag = (part.contiguous() for part in H.unbind(-1))
    power, noise = h_real.square() + h_imag.square(), noise_var[:, None, None]

    def layer(values: Tensor, last: bool, *state: Tensor) -> tuple[Tensor, ...]:
        x_real, x_imag, v = state
        e_real = y[..., :1] - (h_real * x_real - h_imag * x_imag).sum(2, keepdim=True)
        e_imag = y[..., 1:] - (h_real * x_imag + h_imag * x_real).sum(2, keepdim=True)
        own = power * v
        interference = own.sum(2, keepdim=True)
        weight = 1 / ((interference - own).clamp(min=0) + noise)
        messages = (
            (h_real * e_real + h_imag * e_imag + power * x_real) * weight,
            (h_real * e_imag - h_imag * e_real + power * x_imag) * weight,
            power * weight,
        )
        sums = [message.sum(1, keepdim=True) for message in messages]
        observed = (e_real.square() + e_imag.square()).sum((1, 2))
        misfit = observed / (observed + (interference + noise).sum((1, 2)))
        belief = torch.stack(sums, -1)[:, 0]
        if last:
            return belief, misfit
        controls = (values[:, 0] + misfit[:, None] * values[:, 1])[:, None, None]
        mean_damping, variance_damping, alpha = controls.unbind(-1)
        z_real, z_imag, q = (alpha * (s - m) for s, m in zip(sums, messages, strict=True))
        mean, variance = points.denoise(torch.stack([z_real, z_imag], -1), q.clamp(min=0))
        return (
            belief,
            misfit,
            x_real + mean_damping * (mean[..., 0] - x_real),
            x_imag + mean_damping * (mean[..., 1] - x_imag),
            v + variance_damping * (variance - v),
        )

    state = [H.new_zeros(()), H.new_zeros(()), H.new_ones(())]
    recompute = torch.is_grad_enabled() and any(t.requires_grad for t in (y, H, noise, schedule))
    beliefs, misfits = [], []
    for index, values in enumerate(schedule.unbind(1)):
        inputs: tuple[Any, ...] = (values, index == schedule.shape[1] - 1, *state)
        outputs = checkpoint(layer, *inputs, use_reentrant=False) if recompute else layer(*inputs)
        belief, misfit, *state = outputs
        beliefs.append(belief)
        misfits.append(misfit)
    return torch.stack(beliefs, 1), torch.stack(misfits, 1)
