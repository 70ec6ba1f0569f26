import pytest
import torch
from helpers import assert_near, small_link

from afbm_torch.experiments.interference import equalised_sir

pytestmark = pytest.mark.renders


@pytest.mark.parametrize("domain", ["affine", "filtered"])
def test_the_sir_after_mmse_is_that_of_the_literal_matrices(domain):
    H = small_link(domain=domain).frames(range(2)).H
    for frame, found in zip(H.dense().cdouble(), equalised_sir(H, [30])[:, 0], strict=True):
        gram = frame.mH @ frame
        powers = torch.linalg.solve(gram + 1e-3 * torch.eye(len(gram)), gram).abs().square()
        assert_near(found, powers.trace() / (powers.sum() - powers.trace()), 5e-3)
