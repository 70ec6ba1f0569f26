import pytest
import torch
from helpers import ALL_OPTIONS, assert_near, perturbed, random_problem

import afbm_torch as at

DETECTORS = {
    "lmmse": lambda: at.LMMSE("16qam"),
    "ep": lambda: at.EP(3, modulation="16qam"),
    "gabp": lambda: at.GaBP(3, modulation="16qam"),
    "unfolded-gabp": lambda: perturbed(at.UnfoldedGaBP(3, 0.5, "16qam", **ALL_OPTIONS)),
    "unfolded-ep": lambda: perturbed(at.UnfoldedEP(3, 2, "16qam", group_size=8)),
    "strong": lambda: perturbed(at.UnfoldedGaBP(3, 0.5, "16qam", strong_edges=4)),
    "guarded-ep": lambda: perturbed(at.UnfoldedEP(2, 2, "16qam", safeguards=True, exact_up_to=9)),
}
every_detector = pytest.mark.parametrize("make", DETECTORS.values(), ids=DETECTORS)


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
