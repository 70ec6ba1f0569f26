"""Unfolded EP's linear solve, and the one place that chooses its kernel."""

import torch
from torch import Tensor

from afbm_torch.copies import changed_modules, copied_by_kernel
from afbm_torch.kernels.normal import NormalOperator
from afbm_torch.link.grid import normal_kernel
from afbm_torch.operators.conjugate_gradients import conjugate_gradients
from afbm_torch.operators.scaled import ScaledOperator
from afbm_torch.tensors import never_compiled

COPIED = ("detectors.ep.solver", "operators.conjugate_gradients", "operators.scaled")


def solver_steps(
    H: ScaledOperator, shift: Tensor, jacobi: Tensor, steps: int, solution: Tensor, residual: Tensor
) -> tuple[Tensor, Tensor]:
    """Advance a solve with HᴴH + diag(shift), and return its solution and residual.

    `solution` and `residual` are [B, vectors, m]. A frame's vectors share each step's length, so
    all pass through one linear map. `shift` and the preconditioner `jacobi` are [B, m]. Or else
    that is W [B, streams, streams, m / streams], for the blocks Wᴴ·W.
    """
    differentiated = any(x.requires_grad for x in (shift, jacobi, solution, residual))
    is_diagonal = jacobi.dim() == 2
    kernel = None if differentiated or not is_diagonal else _kernel(H)
    if kernel is not None:
        diagonals = torch.stack([shift, jacobi], 1)
        return kernel.conjugate_gradients(H.gain.square(), diagonals, steps, solution, residual)
    return conjugate_gradients(
        lambda x: H.normal(x) + shift[:, None] * x,
        steps,
        solution,
        residual,
        precondition=lambda x: jacobi[:, None] * x if is_diagonal else _by_blocks(jacobi, x),
    )


def _by_blocks(W: Tensor, vectors: Tensor) -> Tensor:
    by_stream = vectors.reshape(*vectors.shape[:2], 1, W.shape[1], -1)
    white = (W[:, None] * by_stream).sum(3, keepdim=True)
    return (W[:, None].conj() * white).sum(2).flatten(2)


@never_compiled
def _kernel(H: ScaledOperator) -> NormalOperator | None:
    kernel = normal_kernel(H.unscaled)
    return None if kernel is None or changed_modules(*COPIED) else kernel


copied_by_kernel(__name__, digest="38c8e296")
