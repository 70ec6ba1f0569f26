"""GaBP that a network steers."""

import pytest
import torch
from helpers import assert_near, perturbed, random_problem, small_link

import afbm_torch as at
from afbm_torch.detectors.neural import clipped_by_frame


def test_untrained_it_is_gabp_under_a_constant_schedule():
    class Constant(at.UnfoldedGaBP):
        def schedule(self):
            mean = 2 * torch.full((4,), -1.1).sigmoid()
            return {"mean_damping": mean, "variance_damping": torch.full((4,), 0.5)}

    y, H, _ = random_problem(2, 50, 40, "16qam", 0.02)
    expected = Constant(5, modulation="16qam", strong_edges=4)(y, H, 0.02)
    assert_near(at.NeuralGaBP(5, "16qam")(y, H, 0.02), expected, 1e-4)


@pytest.mark.parametrize("shape", [(1, 1), (9, 5), (80, 70)])
def test_it_fits_any_size_and_frames_do_not_meet(shape):
    y, H, _ = random_problem(3, *shape, "16qam", 0.02)
    detector = perturbed(at.NeuralGaBP(4, "16qam"))
    llr = detector(y, H, 0.02)
    assert_near(detector(y[1:2], H[1:2], 0.02), llr[1:2], 1e-4)
    assert_near(detector(y.cdouble(), H.cdouble(), 0.02), llr, 1e-3)


@pytest.mark.parametrize("noise_var", [0.0, 1e6])
def test_it_stays_finite_without_noise_or_channel(noise_var):
    y, H, _ = random_problem(2, 40, 36, "16qam", 1e-6)
    scale = torch.tensor([1.0, 0])
    detector = at.load_detector("general-16qam-neural")
    llr = detector(y * scale[:, None], H * scale[:, None, None], noise_var)
    assert llr.isfinite().all() and llr[1].abs().max() < 1e-3


def test_one_wild_frame_cannot_rule_the_gradient():
    gradient = torch.ones(8, 4, 7)
    gradient[0], gradient[1, 0, 0] = 1e30, torch.nan
    clipped = clipped_by_frame(gradient)
    assert_near(clipped[0], torch.ones(4, 7), 1e-5)
    assert clipped.isfinite().all() and torch.equal(clipped[2:], gradient[2:])


def test_it_refuses_to_run_without_its_network():
    y, H, _ = random_problem(1, 6, 4)
    detector = at.NeuralGaBP(2)
    detector.strong_edges = None
    with pytest.raises(at.InputError, match="needs strong_edges"):
        detector(y, H, 0.1)


@torch.no_grad()
def test_the_shipped_one_beats_lmmse_and_is_right_where_scalars_floor():
    link = small_link("16qam", symbols=6, paths=4)
    frames = link.frames(range(128))

    def errors(detector, snr_db):
        y, noise_var = frames.observe(snr_db)
        return ((detector(y, frames.H, noise_var) > 0) != frames.bits).sum()

    neural = at.load_detector("general-16qam-neural")
    assert errors(neural, 22) < errors(at.LMMSE("16qam"), 22)
    assert errors(neural, 40) == 0 < errors(at.load_detector("general-16qam"), 40)
