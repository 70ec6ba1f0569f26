"""The one place that decides whether kernels run, and which."""

from typing import Any

import torch

from afbm_torch.kernels.cpu.back_end import BackEnd
from afbm_torch.kernels.cpu.link import LinkKernels
from afbm_torch.operations import is_counting

__all__ = ["BackEnd", "LinkKernels", "back_end"]
_BY_DEVICE = {"cpu": BackEnd()}


def back_end(
    matrices: Any, *, has_gradient: bool = False, states_its_cost: bool = False
) -> BackEnd | None:
    """The kernels for a tensor or an operator, or None where the torch code must run.

    A gradient to the matrices needs a kernel that `has_gradient`. While operations are counted,
    only one that `states_its_cost` may run.
    """
    if torch.compiler.is_exporting() or (is_counting() and not states_its_cost):
        return None
    if matrices.requires_grad and torch.is_grad_enabled() and not has_gradient:
        return None
    return _BY_DEVICE.get(matrices.device.type) if matrices.dtype == torch.complex64 else None
