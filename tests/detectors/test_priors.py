"""Detectors under prior LLRs."""

import pytest
import reference
import torch
from helpers import MODULATIONS, assert_near, perturbed, random_problem, small_link
from test_detectors import every_detector

import afbm_torch as at


def priors_for(bits, seed=0, dtype=torch.float64):
    noise = torch.randn(bits.shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)
    return 0.5 * (2.0 * bits - 1) + noise


def listed(detector):
    return {name: values.tolist() for name, values in detector.schedule().items()}


@pytest.mark.parametrize("modulation", MODULATIONS)
def test_detectors_equal_the_literal_equations(modulation):
    noise = 2.0 / 2 ** at.constellation(modulation).bits
    y, H, bits = random_problem(1, 12, 8, modulation, noise, torch.complex128)
    prior, problem = priors_for(bits), (y[0].numpy(), H[0].numpy(), noise)
    gabp = perturbed(at.UnfoldedGaBP(4, modulation=modulation))
    ep = perturbed(at.UnfoldedEP(4, 3, modulation, group_size=4))
    guarded = perturbed(at.UnfoldedEP(4, 3, modulation, group_size=4, safeguards=True))
    net, strong = perturbed(at.OAMPNet(3, modulation)), at.GaBP(3, 0.4, modulation, strong_edges=3)
    for detector, literal, settings in [
        (at.LMMSE(modulation), reference.lmmse, ()),
        (at.EP(3, 0.4, modulation), reference.ep, (3, 0.4)),
        (at.OAMP(3, 0.4, modulation), reference.oamp, (3, 0.4)),
        (at.MRC(3, 0.4, modulation), reference.mrc, (3, 0.4)),
        (at.GaBP(4, 0.3, modulation), reference.gabp, ([0.3] * 3, [1] * 4)),
        (gabp, reference.gabp, (listed(gabp)["mean_damping"], listed(gabp)["alpha"])),
        (strong, reference.strong_gabp, (3, [0.4] * 2, [0.4] * 2, [1] * 3)),
        (ep, reference.unfolded_ep, (listed(ep), 3, 4)),
        (guarded, reference.unfolded_ep, (listed(guarded), 3, 4)),
        (net, reference.oamp_net, (listed(net),)),
    ]:
        expected = literal(*problem, *settings, modulation, priors=prior[0].numpy())
        assert_near(detector(y, H, noise, prior_llr=prior)[0], expected, 1e-5)


@every_detector
def test_priors_of_zero_change_nothing_and_good_ones_help(make):
    frames, detector = small_link("16qam", "time").frames(range(6)), make("16qam")
    y, noise_var = frames.observe(10)
    plain, signs = detector(y, frames.H, noise_var), 2.0 * frames.bits - 1
    assert_near(detector(y, frames.H, noise_var, prior_llr=0 * signs), plain, 2e-3)
    for sureness in (4, torch.inf):
        informed = detector(y, frames.H, noise_var, prior_llr=sureness * signs)
        assert informed.isfinite().all()
        assert 0 < (informed * signs < 0).sum() < (plain * signs < 0).sum()
    assert torch.equal(detector(y, frames.H, noise_var), plain)


@pytest.mark.parametrize("modulation", MODULATIONS)
def test_a_bits_own_prior_does_not_reach_its_llr(modulation):
    y, H, bits = random_problem(1, 12, 8, modulation, dtype=torch.complex128)
    prior, detector = priors_for(bits), at.LMMSE(modulation)
    changed = prior.clone()
    changed[0, 3, 1] += 2
    before, after = (detector(y, H, 0.1, prior_llr=one) for one in (prior, changed))
    assert after[0, 3, 1].item() == pytest.approx(before[0, 3, 1].item(), rel=1e-8)
    assert not torch.allclose(after[0, 4], before[0, 4])


def test_known_bits_give_the_matched_filters_llrs():
    frames, points = small_link(domain="time").frames(range(6)), at.constellation("qpsk")
    (y, noise_var), H, x = frames.observe(6), frames.H, points.map(frames.bits)
    energy, noise = H.column_energy, torch.as_tensor(noise_var).reshape(-1, 1).float()
    bound = points.llr((H.adjoint(y - H.apply(x)) + energy * x) / noise, energy / noise)
    known = torch.inf * (2.0 * frames.bits - 1)
    for detector in (at.LMMSE(), at.EP(3), at.GaBP(3)):
        assert_near(detector(y, H, noise_var, prior_llr=known), bound, 0.02)
    # The probe's sampling error stays in unfolded EP's.
    found = at.UnfoldedEP()(y, H, noise_var, prior_llr=known)
    assert (found - bound).norm() < 0.1 * bound.norm()


@every_detector
def test_each_frame_has_its_own_priors(make):
    y, H, bits = random_problem(3, 14, 9)
    prior, detector = priors_for(bits, dtype=torch.float32), make("qpsk")
    alone = detector(y[2:], H[2:], 0.1, prior_llr=prior[2:])
    assert_near(detector.layer_llrs(y, H, 0.1, prior_llr=prior)[-1, 2:], alone, 1e-3)


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (torch.zeros(2, 18), r"shape \[2, 9, 2\]"),
        (torch.zeros(2, 9, 2, dtype=torch.uint8), "real LLRs"),
        (torch.full((2, 9, 2), torch.nan), "NaN"),
    ],
)
def test_bad_priors_are_refused(prior, cause):
    y, H, _ = random_problem(2, 14, 9)
    with pytest.raises(at.InputError, match=cause):
        at.LMMSE()(y, H, 0.1, prior_llr=prior)
