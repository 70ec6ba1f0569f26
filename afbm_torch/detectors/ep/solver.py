"""Unfolded EP's linear solve."""

from torch import Tensor

from afbm_torch.copies import copied_by_kernel
from afbm_torch.operators.conjugate_gradients import conjugate_gradients
from afbm_torch.operators.scaled import ScaledOperator


def solver_steps(
    H: ScaledOperator, shift: Tensor, jacobi: Tensor, steps: int, solution: Tensor, residual: Tensor
) -> tuple[Tensor, Tensor]:
    """Advance a solve with HᴴH + diag(shift), and return its solution and residual.

    `solution` and `residual` are [B, vectors, m]. A frame's vectors share each step's length, so
    all pass through one linear map. `shift` and the preconditioner `jacobi` are [B, m]. Or else
    that is W [B, streams, streams, m / streams], for the blocks Wᴴ·W.
    """
    if found := H.unscaled.own_solver_steps(H.power_gain, shift, jacobi, steps, solution, residual):
        return found
    is_diagonal = jacobi.dim() == 2
    return conjugate_gradients(
        lambda x: H.normal(x).addcmul(shift[:, None], x),
        steps,
        solution,
        residual,
        precondition=lambda x: jacobi[:, None] * x if is_diagonal else _by_blocks(jacobi, x),
    )


def _by_blocks(W: Tensor, vectors: Tensor) -> Tensor:
    by_stream = vectors.reshape(*vectors.shape[:2], 1, W.shape[1], -1)
    white = (W[:, None] * by_stream).sum(3, keepdim=True)
    return (W[:, None].conj() * white).sum(2).flatten(2)


copied_by_kernel(__name__, digest="a59560f4")
