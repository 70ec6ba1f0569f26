"""Paths off the grid and diffuse fading, stage by stage against dense matrices."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import reference
import torch
from helpers import assert_near, pilot_link
from scipy.stats import multivariate_normal

import afbm_torch as at
from afbm_torch.receivers import diffuse
from afbm_torch.receivers.controls import CONTROLS, Controls
from afbm_torch.receivers.knowledge import Knowledge
from afbm_torch.receivers.leaning import Detected

pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
STAGES = at.JointReceiver
START = {name: control.start for name, control in CONTROLS.items()}


@pytest.fixture(scope="module")
def round_():
    """One frame in a round whose symbols are half known, and whose weights vary over time."""
    link = pilot_link(fractional_delays=True)
    frames = link.frames([1], dtype=torch.cdouble)
    r, noise = frames.receive(15)[0], torch.full((1, 1), 0.03).double()
    known, x = Knowledge.of(link, r, off_grid=True), link.constellation.map(frames.bits, r.dtype)
    symbols = at.Gaussian(0.9 * x, torch.full_like(x.real, 0.1))
    regression = STAGES.regression(known, r, symbols)
    generator = torch.Generator().manual_seed(0)
    start = 0.02 * torch.randn(1, *known.expansion.shape, dtype=r.dtype, generator=generator)
    values = START | {"diffuse_scale": 0.7, "diffuse_step": 0.8}
    control = Controls(**{name: torch.full_like(noise, value) for name, value in values.items()})
    fit = STAGES.fit(regression, start)
    disturbance = STAGES.disturbance(known, fit, noise, control)
    likelihood = STAGES.likelihood(regression, fit, disturbance, control)
    white = STAGES.whiten(regression, likelihood)
    return SimpleNamespace(**locals())


def covariance(by_delay, by_doppler, scattering):
    """Σ p_τ·s_f·b·bᴴ with b = d(τ) ⊗ t(f), and each delay's part of it."""
    p, s = (powers[0].numpy() for powers in scattering)
    spectrum = sum(w * np.outer(t, t.conj()) for w, t in zip(s, by_doppler.numpy(), strict=True))
    pulses = by_delay.numpy()
    parts = [w * np.kron(np.outer(d, d.conj()), spectrum) for w, d in zip(p, pulses, strict=True)]
    return sum(parts), parts


def test_a_paths_response_is_its_dense_channel(round_):
    known, S = round_.known, reference.afbm(24, 48, 40, 8, "hermite")[0]
    for delay, doppler in ((0.0, 0.0), (1.37, -0.81), (2.905, 1.93)):
        d, _ = known.responses.delay.at(torch.tensor(delay).double())
        t, _ = known.responses.doppler.at(torch.tensor(doppler).double())
        gain = np.exp(2j * np.pi * doppler * known.middle)
        path = map(np.atleast_1d, (gain, delay, doppler))
        true = reference.sinc_channel(len(S), 7 / 80, *path, 3) @ S
        found = known.channel(torch.outer(d, t)[None]).dense()[0].numpy()
        assert np.linalg.norm(found - true) < 0.01 * np.linalg.norm(true)


def test_a_diffuse_prior_is_the_dense_gaussian_after_a_step_of_mackays(round_):
    white, control = round_.white, round_.control
    z, cells = white.observed.flatten().numpy(), (white.delay.sampled(2), white.doppler.sampled(4))
    start = diffuse.first_scatterings(white, control)[1]
    before, after = (STAGES.diffuse_prior(white, white.observed, start, control, n) for n in (0, 1))
    gamma, parts = covariance(cells[0][1][0], cells[1][1][0], before.scattering)
    C = 0.7 * gamma + np.eye(len(z))
    assert_near(before.smoothed(white.observed).flatten(), z - np.linalg.solve(C, z), 1e-8)
    evidence = -np.vdot(z, np.linalg.solve(C, z)).real - np.linalg.slogdet(C)[1]
    assert before.evidence(white.observed).item() == pytest.approx(evidence)
    assert before.unknowns.item() == pytest.approx(len(z) - np.trace(np.linalg.inv(C)).real)

    inverse = np.linalg.inv(gamma + np.eye(len(z)))
    growth = [np.vdot(inverse @ z, G @ inverse @ z) / np.trace(inverse @ G) for G in parts]
    factors = np.clip(np.real(growth), 0.01, 100) ** 0.8
    expected = before.scattering.delay_profile[0].numpy() * factors
    assert_near(after.scattering.delay_profile[0], expected, 1e-7)


def test_the_paths_prior_is_the_dense_gaussian(round_):
    white, control = round_.white, round_.control
    prior = STAGES.path_prior(white, STAGES.find_paths(white, 4), control)
    assert prior.presence[0, 0] > 0.99 and prior.presence[0, -1] < 0.1
    z, rows = torch.view_as_real(white.observed).flatten().numpy(), prior.rows[0].numpy()
    C = rows.T @ rows + np.eye(len(z))
    left = white.observed - prior.smoothed(white.observed)
    assert_near(torch.view_as_real(left).flatten(), np.linalg.solve(C, z), 1e-8)
    evidence = multivariate_normal(cov=C / 2).logpdf(z) + len(z) / 2 * np.log(np.pi)
    price = START["path_price"] * prior.presence.sum()
    assert (price - prior.cost - left.norm() ** 2).item() == pytest.approx(evidence)


def test_the_taps_are_the_dense_posterior_mean_where_the_curvature_is_no_kronecker_product(round_):
    white, control, likelihood = round_.white, round_.control, round_.likelihood
    start = diffuse.first_scatterings(white, control)[1]
    whole = STAGES.diffuse_prior(white, white.observed, start, control, 2)
    sparse = STAGES.path_prior(white, STAGES.find_paths(white, 3), control)
    prior = replace(STAGES.weigh(white, sparse, whole, whole, control), sparsity=torch.zeros(1))

    echoes, slow = round_.regression.echoes[0].numpy(), round_.known.expansion.slow.numpy()
    A = np.stack([echo * u for echo in echoes for u in slow], 1)
    J = (A.conj().T * likelihood.weights.numpy()) @ A
    axes = ((white.delay.axis, 2), (white.doppler.axis, 4))
    C = 0.7 * covariance(*(axis.samplings[n][1] for axis, n in axes), whole.scattering)[0]
    linear = likelihood.slope.flatten().numpy() + J @ likelihood.centre.flatten().numpy()
    expected = C @ np.linalg.solve(np.eye(len(J)) + J @ C, linear)
    rough, solved = (
        STAGES.posterior_mean(round_.regression, likelihood, white, prior, steps).flatten().numpy()
        for steps in (0, 30)
    )
    assert_near(solved, expected, 1e-6)
    assert np.linalg.norm(rough - expected) > 0.01 * np.linalg.norm(expected)


def test_the_symbols_error_lies_in_the_fades_and_has_the_level_of_an_lmmse_estimate(round_):
    known, noise = round_.known, torch.full_like(round_.r.real, 0.2)
    d = known.responses.delay.at(torch.tensor([0.0, 1.0]).double())[0].sum(0)
    t = known.responses.doppler.at(torch.tensor(0.0).double())[0]
    fit = STAGES.fit(round_.regression, torch.outer(d, t)[None])  # A notch at the band's edge.
    H = 0.8**0.5 * known.channel(fit.coefficients).dense()[0]
    error = torch.linalg.inv(H.mH @ H / 0.2 + torch.eye(96))
    variance = error.diagonal().real[None]
    symbols = at.Gaussian(round_.x, variance)
    regression = STAGES.regression(known, round_.r, symbols)
    fit = STAGES.fit(regression, fit.coefficients)
    last = Detected(at.Belief(round_.x, 1 / variance - 1), symbols, noise)
    shaped, levelled = STAGES.shape_error(regression, fit, last, round_.control)
    true = (H @ error @ H.mH).trace().real.item()
    assert levelled.interference.sum().item() == pytest.approx(true, rel=1e-6)
    assert fit.interference.sum() > 1.05 * true
    relative = shaped.error_spectrum[0, :, 5] / known.plane.spectrum
    assert relative.argmax() == len(relative) // 2 and relative.argmin() == 0


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    "wave", [at.AFBM(64, 128, 128, 8), at.AFDM(256), at.OTFS(32, 8)], ids=lambda wave: wave.label
)
@torch.no_grad()
def test_the_paths_are_the_true_ones_with_both_offsets_although_the_link_has_neither(wave, exact):
    link = at.Link(wave, at.ChannelModel(max_delay=4, max_doppler=1), pilot_share=0.2)
    fields = ([[20 + 10j, -12j]], [[-1.6, 5.3]], [[1.7, -0.4]])
    true, frames = at.Paths(*map(torch.tensor, fields)), link.frames([0])
    real = at.DoublyDispersiveChannel(wave, exact_delays=exact)
    r = real(link.transmit(frames.bits), true) + frames.air.noise
    estimate = at.JointReceiver()(r, link=link)
    assert torch.equal(estimate.llr > 0, frames.bits.bool()) and not estimate.failed
    assert estimate.paths.gains.shape == (1, 6)
    for found, expected, tolerance in zip(estimate.paths, true, (0.04, 0.005, 0.02), strict=True):
        assert_near(found[:, :2], expected, tolerance)
    assert estimate.paths.gains[0, 2:].abs().max() < 1 and estimate.paths.gains[0, -1] == 0


@torch.no_grad()
def test_the_tails_of_exact_delays_leave_no_floor():
    class Cut(at.JointReceiver):
        def cancel_tails(self, regression, fit, noise):
            return regression, fit

    model = at.ChannelModel(paths=2, max_delay=4, max_doppler=1, exact_delays=True)
    link = at.Link(at.AFDM(256), model, pilot_share=0.2)
    r, _ = link.frames(range(4)).receive(35)
    whole, cut = (cls()(r, link=link).noise_var.median() for cls in (at.JointReceiver, Cut))
    assert whole < 1.3 * 10**-3.5 < 2.5 * 10**-3.5 < cut


@torch.no_grad()
def test_the_evidence_takes_sparse_channels_as_paths_and_rich_ones_as_diffuse():
    class Watched(at.JointReceiver):
        def weigh(self, *inputs):
            self.prior = super().weigh(*inputs)
            return self.prior

    receiver = Watched()
    for channel, sparsity in (({"paths": 2}, 1), ({"paths": 6, "sinusoids": 20}, 0)):
        model = at.ChannelModel(max_delay=6, fractional_delays=True, **channel)
        link = at.Link(at.AFBM(64, 128, 128, 8), model, pilot_share=0.25)
        receiver(*link.frames(range(4)).receive(20), link=link)
        assert receiver.prior.sparsity.mean().item() == pytest.approx(sparsity, abs=0.2)
