"""Losses. Each takes LLRs and bits [B, m, bits per symbol], and gives one value per frame."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import softplus

from afbm_torch.errors import require

Loss = Callable[[Tensor, Tensor], Tensor]


def cross_entropy(llr: Tensor, bits: Tensor) -> Tensor:
    """The mean of −ln Pr(the sent bit)."""
    return softplus(llr * (1 - 2 * bits)).mean((1, 2))


def squared_error(llr: Tensor, bits: Tensor) -> Tensor:
    """The mean of (Pr(1) − bit)². Unlike the cross-entropy, it is bounded in a frame that fails."""
    return (llr.sigmoid() - bits).square().mean((1, 2))


LOSSES: dict[str, Loss] = {loss.__name__: loss for loss in (cross_entropy, squared_error)}


def frame_losses(loss: Loss, llr: Tensor, bits: Tensor) -> Tensor:
    """[B]. A loss that reduces to a scalar is called frame by frame, as frames have weights."""
    bits = bits.to(llr.dtype)
    values = loss(llr, bits)
    require(
        isinstance(values, Tensor) and (values.dim() == 0 or len(values) == len(llr)),
        "loss(llr, bits) must return a tensor: a scalar, or with the frames on its first axis.",
    )
    if values.dim() == 0 and len(llr) > 1:
        return torch.stack(list(map(loss, llr.split(1), bits.split(1))))
    return values.reshape(len(llr), -1).mean(1)
