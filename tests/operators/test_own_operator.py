import pytest
import torch
from helpers import assert_near, every_detector, random_problem

import afbm_torch as at


class Matrices(at.Operator):
    """It takes only [B, length], and states neither shape nor precision."""

    def __init__(self, matrices):
        self.matrices = matrices

    def apply(self, x):
        return torch.einsum("bnm,bm->bn", self.matrices, x)

    def adjoint(self, y):
        return torch.einsum("bnm,bn->bm", self.matrices.conj(), y)


@every_detector
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_an_operator_needs_only_apply_and_adjoint(make, dtype):
    y, H, _ = random_problem(2, 14, 9, "16qam", dtype=dtype)
    operator = Matrices(2 * H)
    make()(y, operator, 0.1)
    operator.matrices = H  # Nothing of the earlier call may linger.
    assert_near(make()(y, operator, 0.1), make()(y, H, 0.1), 1e-4)
    H.requires_grad_()
    through = [torch.autograd.grad(make()(y, h, 0.1).tanh().sum(), H)[0] for h in (operator, H)]
    assert_near(*through, 1e-3)


def test_a_wrong_adjoint_is_refused():
    class Transposed(Matrices):
        def adjoint(self, y):
            return torch.einsum("bnm,bn->bm", self.matrices, y)

    y, H, _ = random_problem(2, 14, 9)
    with pytest.raises(ValueError, match="not the adjoint"):
        at.LMMSE()(y, Transposed(H), 0.1)
