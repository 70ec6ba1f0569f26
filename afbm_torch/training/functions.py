"""What a user's loss and optimizer do, by which a change shows although their names are alike."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from afbm_torch.link.link import Link
from afbm_torch.tensors import seeded
from afbm_torch.training.losses import LOSSES, frame_losses
from afbm_torch.training.module import DetectorModule
from afbm_torch.training.optimizers import OPTIMIZERS

Behaviour = dict[str, list[Any]]
"""By "loss" and "optimizer": numbers and text. Ours are described by the settings instead."""
_STEPS = (0, 1, 3, 10, 30, 100, 300, 1000, 10_000)


def behaviour(module: DetectorModule, link: Link) -> Behaviour:
    found: Behaviour = {"loss": [], "optimizer": []}
    if module.loss not in LOSSES.values():
        found["loss"] = _loss_values(module, link)
    if module.make_optimizer not in OPTIMIZERS.values():
        found["optimizer"] = list(_settings(module.configure_optimizers()))
    return found


def changed_functions(earlier: Behaviour, now: Behaviour) -> list[str]:
    def is_same(old: Any, new: Any) -> bool:
        if isinstance(old, float) and isinstance(new, float):
            return bool(np.isclose(old, new, rtol=1e-4, atol=0, equal_nan=True))
        return bool(old == new)

    return [
        name
        for name, values in earlier.items()
        if len(values) != len(now[name]) or not all(map(is_same, values, now[name]))
    ]


@torch.no_grad()
def _loss_values(module: DetectorModule, link: Link) -> list[float]:
    """On fixed LLRs, from unsure to sure. The loss may read the weights, so they are fixed too."""
    own = module.loss.parameters() if isinstance(module.loss, nn.Module) else ()
    kept = {weights: weights.clone() for weights in (*module.parameters(), *own)}
    try:
        for weights in kept:
            weights.fill_(0.5)
        with seeded(0):
            bits = torch.randint(2, (3, link.transmitter.symbols, link.constellation.bits))
            llr = torch.tensor([0.5, 4, 30])[:, None, None] * (
                2 * bits - 1 + torch.randn(bits.shape)
            )
            device = next(module.parameters()).device
            return frame_losses(module.loss, llr.to(device), bits.to(device)).double().tolist()
    finally:
        for weights, values in kept.items():
            weights.copy_(values)


def _settings(part: Any) -> Iterator[Any]:
    """Of anything that `configure_optimizers` may return."""
    if isinstance(part, Optimizer):
        yield type(part).__name__
        yield from _settings(part.param_groups)
    elif isinstance(part, LRScheduler):
        yield type(part).__name__
        yield from _settings({k: v for k, v in part.state_dict().items() if k[0] != "_"})
        rules = part.lr_lambdas if isinstance(part, LambdaLR) else ()
        yield from (_factor(rule, step) for rule in rules for step in _STEPS)
    elif isinstance(part, Mapping):
        yield from _settings(list(part.items()))
    elif isinstance(part, list | tuple):
        yield from (value for item in part for value in _settings(item))
    elif isinstance(part, torch.Tensor):
        yield part.numel() if part.dim() or part.requires_grad else float(part)
    elif isinstance(part, int | float | str | None):
        yield float(part) if isinstance(part, float) else part


def _factor(rule: Any, step: int) -> float | None:
    try:
        return float(rule(step))
    except (ArithmeticError, LookupError, TypeError, ValueError):  # Beyond the run's end.
        return None
