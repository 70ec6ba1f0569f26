"""No trained detector claims what a frame's residual contradicts."""

import numpy as np
import pytest
import reference
import torch
from helpers import MODULATIONS, antenna_link, assert_near, random_problem, small_link
from torch.nn.functional import softplus

import afbm_torch as at

pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")


def correlated(users, tx, rx, correlation):
    channel = {"correlation": correlation}
    return antenna_link(users, tx, rx, channel=channel, domain="time")


def wrongness(detector, frames, snr_db):
    y, noise_var = frames.observe(snr_db)
    with torch.no_grad():
        return detector(y, frames.H, noise_var) * (1 - 2.0 * frames.bits)


class Sure(at.Detector):
    """A matched filter that takes no notice of the interference."""

    def __init__(self, modulation):
        super().__init__(modulation)
        self.gain = torch.nn.Parameter(torch.ones(()))

    def beliefs(self, problem):
        noise = problem.noise[:, None] / self.gain
        return [at.Belief(problem.H.adjoint(problem.y) / noise, problem.H.column_energy / noise)]


@pytest.mark.parametrize("modulation", MODULATIONS)
def test_the_check_is_that_of_the_dense_reference(modulation):
    y, H, _ = random_problem(3, 40, 24, modulation, 1e-2, torch.complex128)
    detector, noise = Sure(modulation).eval(), torch.tensor([1e-2, 3e-2, 10], dtype=torch.float64)
    found = detector(y, H, noise)
    for frame, (own_y, own_H) in enumerate(zip(y.numpy(), H.numpy(), strict=True)):
        energy, variance = np.sum(np.abs(own_H) ** 2, 0), noise[frame].item()
        belief = own_H.conj().T @ own_y / energy, variance / energy
        expected = reference.held_to_residual(own_y, own_H, variance, *belief, modulation)
        assert_near(found[frame], expected, 1e-8)
    raw = detector.train()(y, H, noise)
    assert torch.equal(found > 0, raw > 0) and torch.equal(found[2], raw[2])
    assert found[0].abs().mean() < raw[0].abs().mean() / 4


@pytest.mark.parametrize(
    ("name", "link"),
    [
        ("mimo-16qam", correlated(1, 2, 2, "high")),
        ("mimo-16qam", correlated(1, 4, 4, "medium")),
        ("hermite-16qam", at.MatrixLink(32, 32, "16qam", correlation=0.7)),
        ("hermite-qpsk", at.MatrixLink(32, 32, "qpsk", correlation=0.9)),
    ],
)
def test_a_detector_that_fails_claims_about_the_errors_that_it_makes(name, link):
    detector, frames = at.load_detector(name), link.frames(range(12))
    checked = wrongness(detector, frames, 36)
    detector.checks_residual = False
    raw = wrongness(detector, frames, 36)
    ber = (raw > 0).float().mean()
    assert torch.equal(raw > 0, checked > 0) and (-raw.abs()).sigmoid().mean() < ber / 2
    assert ber / 2 < (-checked.abs()).sigmoid().mean() < 2 * ber
    assert softplus(checked).mean() < 0.75 < softplus(raw).mean() / 2


def test_classic_detectors_and_frames_that_fit_keep_their_llrs():
    failing = correlated(1, 2, 2, "high").frames(range(4))
    classic = at.GaBP(10, modulation="16qam")
    raw = wrongness(classic, failing, 36)
    assert softplus(raw).mean() > 1 and torch.equal(raw, wrongness(classic.eval(), failing, 36))

    trained, frames = at.load_detector("hermite-qpsk"), small_link().frames(range(32))
    assert torch.equal(wrongness(trained, frames, 8), wrongness(trained.train(), frames, 8))


def test_a_newly_trained_detector_checks_itself(tmp_path):
    detector, test = at.UnfoldedGaBP(4, modulation="16qam"), {"frames": 2, "baselines": []}
    plan = {"steps": 1, "validation_frames": 2, "show_untrained": False, "evaluation": test}
    at.train(detector, small_link("16qam"), out=tmp_path / "run", **plan)
    frames = correlated(1, 2, 2, "high").frames(range(4))
    for one in (detector, at.load_detector(tmp_path / "run")):
        assert softplus(wrongness(one, frames, 36)).mean() < np.log(2)


@pytest.mark.parametrize("correlation", ["low", "medium-a", "medium", "high"])
@pytest.mark.parametrize("antennas", [(1, 2, 2), (2, 2, 4)], ids=str)
def test_the_ep_for_antennas_is_no_worse_than_lmmse(antennas, correlation):
    frames = correlated(*antennas, correlation).frames(range(6))
    for snr_db in (26, 44):
        ours, linear = (
            (wrongness(one, frames, snr_db) > 0).sum()
            for one in (at.load_detector("mimo-16qam-ep"), at.LMMSE("16qam"))
        )
        assert ours <= 1.05 * linear + 2


@torch.no_grad()
def test_only_the_frames_that_do_not_fit_fall_back_and_they_keep_their_priors():
    frames = correlated(1, 4, 4, "high").frames(range(3))
    y, noise_var = frames.observe(torch.tensor([50.0, -10, 50]))
    prior, detector = 1.0 * frames.bits - 0.5, at.load_detector("mimo-16qam-ep")
    found = detector(y, frames.H, noise_var, prior_llr=prior)
    linear = at.LMMSE("16qam")(y, frames.H, noise_var, prior_llr=prior)
    detector.lmmse_fallback = False
    assert_near(found[::2], linear[::2], 1e-3)
    assert torch.equal(found[1], detector(y, frames.H, noise_var, prior_llr=prior)[1])


@pytest.mark.parametrize(
    "make", [lambda: at.LMMSE("16qam"), lambda: at.GaBP(3, modulation="16qam")]
)
def test_each_antenna_may_have_its_own_gain_and_noise(make):
    frames, gains = antenna_link(2, 1, 3).frames(range(2)), torch.tensor([[1, 30, 0.1]])
    y, noise_var = frames.observe(12)
    by_row, detector = gains.repeat_interleave(y.shape[1] // 3, 1), make()
    expected, noises = detector(y, frames.H, noise_var), noise_var[:, None] * gains**2
    scaled = frames.H.antennas_times(gains.expand(2, -1))
    assert_near(scaled.dense(), frames.H.dense() * by_row[..., None], 1e-5)
    assert_near(detector(y * by_row, scaled, noises), expected, 1e-3)
    if isinstance(detector, at.LMMSE):
        assert_near(detector(y * by_row, scaled.dense(), noises[:1].tolist()), expected, 1e-3)
    with pytest.raises(at.InputError, match="one for each receive antenna"):
        detector(y, frames.H, noises[:, :2])
