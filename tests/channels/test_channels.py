"""Sinc taps, Jakes fading, integer Dopplers, and a user's own channels."""

import numpy as np
import pytest
import reference
import torch
from helpers import assert_near, small_link
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import j0

import afbm_torch as at
from afbm_torch.operators.block_cholesky import multiply

pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
WAVEFORMS = [
    at.AFBM(24, 48, 40, 3),
    at.AFBM(24, 48, 40, 4, "phydyas"),
    at.AFDM(48),
    at.OFDM(24, 3, 4),
    at.OTFS(12, 4),
]
RICH = {"fractional_delays": True, "sinusoids": 4}


@pytest.mark.parametrize("prototype", ["hermite", "phydyas"])
def test_sinc_taps_equal_the_dense_model(prototype):
    frames = small_link(domain="time", prototype=prototype, **RICH).frames([1], dtype=torch.cdouble)
    S, _ = reference.afbm(24, 48, 40, 3, prototype)
    paths = (field[0].numpy() for field in frames.paths)
    assert_near(frames.H.dense()[0], reference.sinc_channel(len(S), 7 / 80, *paths, 3) @ S, 1e-10)


@pytest.mark.parametrize("lag", [-3, 3])
def test_a_shift_continues_a_chirp_through_its_prefix(lag):
    channel, n = at.DoublyDispersiveChannel(at.AFDM(20, c1=0.0371)), torch.arange(20.0).double()
    taps = channel.delayed(torch.ones(1, 1, 20, dtype=torch.cdouble), torch.tensor([[lag]]))
    sent, shifted = (torch.exp(2j * torch.pi * 0.0371 * i**2)[None] for i in (n, n - lag))
    assert_near(taps.apply(sent), shifted, 1e-12)


@given(st.lists(st.integers(0, 4), min_size=1, max_size=9), st.sampled_from(WAVEFORMS))
def test_paths_add_up_by_lag_whether_their_delays_are_whole_or_real(delays, wave):
    generator, channel = torch.Generator().manual_seed(0), at.DoublyDispersiveChannel(wave)
    gains = torch.randn(2, len(delays), dtype=torch.cdouble, generator=generator)
    paths = at.Paths(gains, torch.tensor([delays, [1] * len(delays)]), gains.real)
    signal = torch.randn(2, wave.samples, dtype=torch.cdouble, generator=generator)
    singly = (at.Paths(*(field[:, [p]] for field in paths)) for p in range(len(delays)))
    expected = sum(channel(signal, one) for one in singly)
    assert_near(channel(signal, paths), expected, 1e-12)
    assert_near(channel(signal, paths._replace(delays=paths.delays.double())), expected, 1e-12)
    assert channel.taps(paths, torch.cdouble).gains.shape[1] == len(set(delays))


@pytest.mark.parametrize("domain", ["time", "filtered"])
@pytest.mark.parametrize("wave", WAVEFORMS, ids=lambda wave: wave.label)
def test_every_fast_path_serves_sinc_taps(wave, domain):
    link = at.Link(wave, at.ChannelModel(max_delay=4, **RICH), domain=domain)
    frames, precise = (link.frames(range(2), dtype=t) for t in (torch.cfloat, torch.cdouble))
    (y, noise_var), dense = frames.observe(8), precise.H.dense()
    x, powers = frames.H.adjoint(y), dense.abs().square()
    assert_near(
        multiply(frames.H.gram, x), (dense.mH @ dense @ x.cdouble()[..., None])[..., 0], 1e-5
    )
    for H in (frames.H, precise.H):
        assert_near(H.column_energy, powers.sum(1), 1e-5)
    assert_near(precise.H.strong_edges(2).row_energy, powers.sum(2), 1e-10)
    strong = at.GaBP(3, strong_edges=4, backend="fused")
    assert_near(
        strong(y, frames.H, noise_var), at.GaBP(3, strong_edges=4)(y, precise.H, noise_var), 2e-3
    )
    for detector in (at.GaBP(3), at.UnfoldedEP(2, 4).requires_grad_(False)):
        assert_near(detector(y, frames.H, noise_var), detector(y, dense, noise_var), 1e-3)


def test_gradients_to_gains_delays_and_dopplers():
    channel = at.DoublyDispersiveChannel(at.AFDM(18), max_delay=3)
    signal = torch.randn(1, 18, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0))
    fields = ([[0.8 + 0.1j, 0.3j]], [[1.0, 2.4]], [[0.3, -1.7]])
    inputs = [torch.tensor(np.array(field), requires_grad=True) for field in fields]
    assert torch.autograd.gradcheck(lambda *paths: channel(signal, at.Paths(*paths)), inputs)


@pytest.mark.parametrize("sampling", [False, True])
def test_one_path_of_sinusoids_is_rayleigh_with_the_jakes_correlation(sampling):
    link = at.Link(at.OTFS(8, 4), at.ChannelModel(paths=1, max_delay=0, sinusoids=20))
    frames = link.frames(range(3000), importance_sampling=sampling)
    gain, weight = frames.H.taps.gains[:, 0], frames.weight[:, None]
    for origin in (0, 16):
        expected = j0(2 * np.pi * 2 * (np.arange(32) - origin) / 32)
        assert_near(
            (weight * gain * gain[:, [origin]].conj()).mean(0), expected, 0.15 if sampling else 0.07
        )
    assert (weight * (gain.abs() < 0.3)).mean().item() == pytest.approx(1 - np.exp(-0.09), rel=0.06)


def test_a_line_of_sight_does_not_fade():
    model = at.ChannelModel({"delays_samples": [0], "powers_db": [0], "line_of_sight": [1]}, **RICH)
    taps = at.Link(at.AFDM(32), model).frames(range(3)).H.taps
    assert_near(taps.gains[:, 6].abs(), torch.ones(3, 32), 1e-5)


def test_the_options_leave_a_frames_other_draws_alone():
    plain, rich = small_link().frames(range(40)), small_link(**RICH).frames(range(40))
    assert torch.equal(plain.bits, rich.bits) and torch.equal(plain.noise, rich.noise)
    assert torch.equal(rich.paths.delays[:, ::4].ceil().long(), plain.paths.delays)
    assert len(rich.paths.delays.unique()) == 81
    whole = small_link(integer_dopplers=True).frames(range(40)).paths
    assert torch.equal(whole.dopplers, plain.paths.dopplers.round())
    limited = small_link(integer_dopplers=True, max_doppler=1.9).frames(range(40)).paths
    assert limited.dopplers.unique().tolist() == [-1, 0, 1]


def test_sinc_taps_must_fit_the_frame():
    with pytest.raises(at.InputError, match="sinc taps"):
        at.Link(at.OFDM(16, 2, 8), at.ChannelModel(max_delay=4, fractional_delays=True))
