"""What the fused kernel is measured against: QPSK GaBP as one would first write it in torch."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

C = math.sqrt(0.5)


def literal_gabp(y: Tensor, H: Tensor, noise_var: Tensor, damping: Tensor, alpha: Tensor) -> Tensor:
    """The equations in eager complex torch. `alpha` has one entry more than `damping`."""
    power, noise = H.abs().square(), noise_var[:, None, None]
    x, v = torch.zeros_like(H), torch.ones_like(power)
    for layer, scale in enumerate(alpha):
        interference, spread = H * x, power * v
        cancelled = y[..., None] - interference.sum(2, keepdim=True) + interference
        variance = spread.sum(2, keepdim=True) - spread + noise
        u = H.conj() * cancelled / variance
        total = u.sum(1, keepdim=True)
        if layer < len(damping):
            z = 2 * C * scale * (total - u)
            estimate = C * torch.complex(z.real.tanh(), z.imag.tanh())
            x = damping[layer] * estimate + (1 - damping[layer]) * x
            v = damping[layer] * (1 - estimate.abs().square()) + (1 - damping[layer]) * v
    return -4 * C * alpha[-1] * torch.view_as_real(total[:, 0])


def real_layer(
    y: Tensor, hr: Tensor, hi: Tensor, noise: Tensor, xr: Tensor, xi: Tensor, v: Tensor
) -> tuple[Tensor, ...]:
    """One layer at β = 1/2 on planar real tensors, the form that torch.compile fuses."""
    power = hr * hr + hi * hi
    er = y[..., :1] - (hr * xr - hi * xi).sum(2, keepdim=True)
    ei = y[..., 1:] - (hr * xi + hi * xr).sum(2, keepdim=True)
    weight = 1 / ((power * v).sum(2, keepdim=True) - power * v + noise)
    ur, ui = (hr * er + hi * ei + power * xr) * weight, (hr * ei - hi * er + power * xi) * weight
    total_r, total_i = ur.sum(1, keepdim=True), ui.sum(1, keepdim=True)
    # tanh by way of the sigmoid compiles to faster code than tanh itself.
    mr = C * (2 * torch.sigmoid(4 * C * (total_r - ur)) - 1)
    mi = C * (2 * torch.sigmoid(4 * C * (total_i - ui)) - 1)
    return total_r, total_i, (xr + mr) / 2, (xi + mi) / 2, (v + 1 - mr * mr - mi * mi) / 2


def layered_gabp(
    layer: Callable[..., tuple[Tensor, ...]], y: Tensor, H: Tensor, noise_var: Tensor, layers: int
) -> Tensor:
    hr, hi = H.real.contiguous(), H.imag.contiguous()
    state = [torch.zeros_like(hr), torch.zeros_like(hr), torch.ones_like(hr)]
    for _ in range(layers):
        real, imag, *state = layer(torch.view_as_real(y), hr, hi, noise_var[:, None, None], *state)
    return -4 * C * torch.stack([real[:, 0], imag[:, 0]], -1)
