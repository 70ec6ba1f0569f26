"""What a prefix of a stated length does not cover interferes."""

import numpy as np
import pytest
import torch
from helpers import assert_near

import afbm_torch as at
from afbm_torch.link.draws import Draws
from afbm_torch.operators.base import DenseOperator

WAVEFORMS = [at.OFDM(24, 3, 4), at.OFDM(32, 1, 4), at.OFDM(18, 2, 30), at.DFTsOFDM(16, 3, 5, 24)]


def sinc_link(waveform, domain="time", **options):
    model = at.ChannelModel(max_delay=4, fractional_delays=True)
    return at.Link(waveform, model, domain=domain, **options)


def through_the_air(link, sent, paths):
    """Three frames with their prefixes, convolved linearly. Returns the middle one's samples."""
    rule, M = link.waveform.prefix(), link.waveform.samples
    stream = sent.reshape(-1, rule.period)[:, np.arange(-rule.length, rule.period) % rule.period]
    places = np.arange(stream.size).reshape(stream.shape)[:, rule.length :].ravel()[M : 2 * M]
    received = 0
    for gain, delay, doppler in zip(*(field[0].numpy() for field in paths), strict=True):
        echo = sum(np.sinc(lag - delay) * stream.ravel()[places - lag] for lag in range(-6, 11))
        received += gain * np.exp(-2j * np.pi * doppler * (places - places[0]) / M) * echo
    return received


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_the_samples_are_those_of_a_linear_channel_and_h_holds_the_frames_own_part(waveform):
    link = sinc_link(waveform)
    frames = link.frames([3], dtype=torch.complex128)
    draws = Draws(link.transmitter, [3], 0, "test", torch.cdouble)
    before, after = torch.cat(draws.neighbours(waveform.size))
    sent = link.transmit(torch.stack([before, frames.bits[0], after]), torch.complex128).numpy()
    assert_near(frames.signal[0], through_the_air(link, sent, frames.paths), 1e-12)
    own = frames.H.apply(link.constellation.map(frames.bits, torch.complex128))
    assert_near(own[0], through_the_air(link, sent * [[0], [1], [0]], frames.paths), 1e-12)
    assert (own - frames.signal).abs().max() > 1e-3
    assert frames.observe(30)[1].item() == pytest.approx(1e-3)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("domain", ["time", "affine"])
@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_the_fast_paths_follow_the_interference(waveform, domain, dtype):
    frames = sinc_link(waveform, domain).frames(range(2), dtype=dtype)
    H, (y, noise_var) = frames.H, frames.observe(15)
    plain, x = DenseOperator(H.dense()), H.adjoint(y)
    assert_near(x, plain.adjoint(y), 1e-5)
    assert_near(H.normal(x), plain.normal(x), 1e-5)
    assert_near(H.column_energy, plain.column_energy, 1e-5)
    assert_near(H.strong_edges(4).row_energy, plain.strong_edges(4).row_energy, 1e-5)
    for detector in (at.GaBP(3), at.LMMSE(), at.GaBP(3, strong_edges=y.shape[1])):
        assert_near(detector(y, H, noise_var), detector(y, H.dense(), noise_var), 1e-3)


def test_whole_delays_within_the_prefix_leave_ofdm_free_of_interference():
    frames = at.Link(at.OFDM(16, 3, 4), at.ChannelModel(max_delay=4, max_doppler=0)).frames([0])
    H = frames.H.dense()[0]
    assert_near(H, H.diagonal().diag(), 1e-6)
    assert_near(frames.signal[0], H @ at.constellation("qpsk").map(frames.bits)[0], 1e-6)


@pytest.mark.parametrize(("fractional", "prefix"), [(False, 16), (True, 28)])
def test_a_rate_counts_a_prefix_that_covers_every_lag(fractional, prefix):
    model = at.ChannelModel(fractional_delays=fractional)
    for waveform in (at.AFBM(), at.AFDM(), at.OTFS()):
        rate = at.Link(waveform, model).spectral_efficiency
        assert rate == pytest.approx(1024 / (waveform.samples + prefix))
    assert at.Link(at.OFDM(), model).spectral_efficiency == pytest.approx(1024 / (8 * 80))
