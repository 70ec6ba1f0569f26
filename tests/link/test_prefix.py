"""What a prefix of a stated length does not cover interferes."""

import numpy as np
import pytest
import torch
from helpers import assert_near

import afbm_torch as at
from afbm_torch.link.draws import Draws
from afbm_torch.operators.base import DenseOperator

WAVEFORMS = [at.OFDM(24, 3, 4), at.OFDM(32, 1, 4), at.OFDM(18, 2, 30), at.DFTsOFDM(16, 3, 5, 24)]


SINC = at.ChannelModel(max_delay=4, fractional_delays=True)
LATE = at.ChannelModel(paths=5, max_delay=15)
CASES = [(waveform, SINC) for waveform in WAVEFORMS] + [
    (waveform, LATE)
    for waveform in (at.OFDM(16, 3, 4), at.OFDM(16, 1, 0), at.DFTsOFDM(16, 3, 5, 24))
]


def tdl_c(**options):
    """For 10 resource blocks at 30 kHz. The last path is 9.3 samples late, past a prefix of 9."""
    return at.ChannelModel("tdl-c", sample_rate_hz=3.6e6, speed_kmh=100, **options)


def through_the_air(link, sent, paths):
    """Three frames with their prefixes, convolved linearly. Returns the middle one's samples."""
    rule, M = link.waveform.prefix(), link.waveform.samples
    stream = sent.reshape(-1, rule.period)[:, np.arange(-rule.length, rule.period) % rule.period]
    places = np.arange(stream.size).reshape(stream.shape)[:, rule.length :].ravel()[M : 2 * M]
    received, lags = 0, range(-6, link.channel.max_delay + 7)
    on_air = np.pad(stream.ravel(), (0, 6))
    for gain, delay, doppler in zip(*(field[0].numpy() for field in paths), strict=True):
        echo = sum(np.sinc(lag - delay) * on_air[places - lag] for lag in lags)
        received += gain * np.exp(-2j * np.pi * doppler * (places - places[0]) / M) * echo
    return received


@pytest.mark.parametrize(
    ("waveform", "model"), [*CASES, (at.OFDM(120, 14, 9), tdl_c(fractional_delays=True))]
)
def test_the_samples_are_those_of_a_linear_channel_and_h_holds_the_frames_own_part(waveform, model):
    link = at.Link(waveform, model, domain="time")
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
@pytest.mark.parametrize(("waveform", "model"), CASES)
def test_the_fast_paths_follow_the_interference(waveform, model, domain, dtype):
    frames = at.Link(waveform, model, domain=domain).frames(range(2), dtype=dtype)
    H, (y, noise_var) = frames.H, frames.observe(15)
    plain, x = DenseOperator(H.dense()), H.adjoint(y)
    assert_near(x, plain.adjoint(y), 1e-5)
    assert_near(H.normal(x), plain.normal(x), 1e-5)
    assert_near(H.column_energy, plain.column_energy, 1e-5)
    assert_near(H.strong_edges(4).row_energy, plain.strong_edges(4).row_energy, 1e-5)
    for detector in (at.GaBP(3), at.LMMSE(), at.GaBP(3, strong_edges=y.shape[1])):
        assert_near(detector(y, H, noise_var), detector(y, H.dense(), noise_var), 1e-3)


@pytest.mark.filterwarnings("ignore:Paths merge")
@pytest.mark.parametrize("options", [{"fractional_delays": True}, {"delay_spread_ns": 1000}])
@torch.no_grad()
def test_detectors_and_the_receiver_decode_paths_past_the_prefix(options):
    link = at.Link(at.OFDM(120, 4, 9), tdl_c(**options), pilot_share=0.12)
    assert "past the prefix of 9 samples interfere" in link.describe()
    frames = link.frames(range(2))
    y, noise_var = frames.observe(25)
    found = [one(y, frames.H, noise_var) for one in (at.LMMSE(), at.load_detector("general-qpsk"))]
    found += [at.load_receiver("general-qpsk-joint", link=link)(*frames.receive(25)).llr]
    for llr in found:
        assert ((llr > 0) != frames.bits).float().mean() < 0.02


def test_each_antenna_hears_the_neighbours_of_every_stream():
    link = at.Link(at.OFDM(16, 2, 4), LATE, users=2, rx_antennas=2)
    frames = link.frames([3], dtype=torch.complex128)
    draws = Draws(link.transmitter, [3], 0, "test", torch.cdouble)
    before, after = torch.cat(draws.neighbours(link.transmitter.symbols))
    sent = link.transmit(torch.stack([before, frames.bits[0], after]), torch.complex128).numpy()
    gains, delays, dopplers = frames.paths
    for rx in range(2):
        pairs = [(gains[:, user, :, rx, 0], delays[:, user], dopplers[:, user]) for user in (0, 1)]
        heard = sum(through_the_air(link, sent[:, user], pairs[user]) for user in (0, 1))
        assert_near(frames.air.samples[0, rx], heard, 1e-12)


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
