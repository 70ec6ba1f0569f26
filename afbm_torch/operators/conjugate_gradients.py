"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952)."""

from collections.abc import Callable

import torch
from torch import Tensor

from afbm_torch.copies import copied_by_kernel

LinearMap = Callable[[Tensor], Tensor]


def inner_product(first: Tensor, second: Tensor) -> Tensor:
    """Re firstᴴ·second for each frame: [B, any, any] to [B, 1, 1]."""
    return first.flatten(1)[..., None].mH.bmm(second.flatten(1)[..., None]).real


def conjugate_gradients(
    multiply: LinearMap,
    steps: int,
    solution: Tensor,
    residual: Tensor,
    precondition: LinearMap = lambda residual: residual,
    inner: Callable[[Tensor, Tensor], Tensor] = inner_product,
) -> tuple[Tensor, Tensor]:
    """Advance the solve of A·x = b by a fixed number of steps, and return x and b − A·x.

    `multiply` is A, which must be self-adjoint and positive under `inner`. All tensors are
    [B, any, any], and each frame has its own step lengths.
    """
    direction = precondition(residual)
    size = inner(residual, direction)
    # Keeps 0/0 away once the solve has converged.
    tiny = size.detach() * torch.finfo(size.dtype).eps ** 2 + 1e-25
    for step in range(1, steps + 1):
        image = multiply(direction)
        length = size / (inner(direction, image).abs() + tiny)
        solution, residual = solution.addcmul(length, direction), residual.addcmul(-length, image)
        if step < steps:
            scaled, size_before = precondition(residual), size
            size = inner(residual, scaled)
            direction = scaled.addcmul(size / (size_before + tiny), direction)
    return solution, residual


copied_by_kernel(__name__, digest="dffaff0f")
