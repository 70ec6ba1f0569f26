import numpy as np
import pytest
import torch
from helpers import assert_near, delayed_by_long_fft, scene_link
from hypothesis import given
from hypothesis import strategies as st

import afbm_torch as at
from afbm_torch.channels.resolution import resolution_cell
from afbm_torch.sensing.look import Look
from afbm_torch.sensing.matching import match
from afbm_torch.sensing.radar import search

LINK, OFDM_LINK = scene_link(), scene_link(waveform=at.OFDM(32, 8, 10))
WAVEFORMS = [
    LINK.waveform,
    at.AFBM(32, 64, 64, 6, "phydyas", max_doppler=0.5),
    at.AFDM(256, max_doppler=0.5),
    at.OTFS(32, 8),
    at.OFDM(32, 8, 10),
]


def looked(link, count, snr_db):
    frames = link.frames(range(count))
    r, noise_var = frames.receive(snr_db)
    sent = link.transmit(frames.bits)
    own = r - frames.air.samples + frames.air.channel.taps.apply(sent)
    return frames.paths, own, sent, noise_var


@pytest.mark.parametrize("waveform", WAVEFORMS, ids=lambda waveform: waveform.label)
def test_without_noise_it_finds_the_very_paths(waveform):
    link = scene_link(waveform=waveform)
    true, r, sent, _ = looked(link, 4, 120)
    found = at.find_paths(link, r, sent, 1e-7)
    assert found.gains.shape == (4, 8) and not any(field[:, 3:].any() for field in found)
    for own, expected in zip(found, true, strict=True):
        assert_near(own[:, :3], expected, 1e-3)


@pytest.mark.parametrize("channel", [{}, {"fractional_delays": True}], ids=["whole", "sinc"])
def test_it_takes_the_pulse_of_an_ordinary_channel(channel):
    link = at.Link(LINK.waveform, at.ChannelModel(paths=1, max_delay=4, max_doppler=0.5, **channel))
    true, r, sent, _ = looked(link, 4, 120)
    for own, expected in zip(at.find_paths(link, r, sent, 1e-7), true, strict=True):
        assert (own[:, :1] - expected).abs().max() < 1e-3 and not own[:, 1:].any()


@pytest.mark.parametrize("prefix", [0, 10], ids=["afbm", "ofdm"])
@given(st.floats(-2, 9), st.floats(-1, 1))
def test_delays_made_by_a_long_fft(prefix, delay, doppler):
    link = OFDM_LINK if prefix else LINK
    sent = link.transmit(link.frames(range(1)).bits).numpy()
    symbols = sent.reshape(8 if prefix else 1, -1)
    on_air = np.hstack([symbols[:, symbols.shape[1] - prefix :], symbols]).ravel()
    turns = np.exp(-2j * np.pi * doppler * (np.arange(on_air.size) - prefix) / sent.size)
    echo = 0.5j * delayed_by_long_fft(on_air, delay) * turns
    r = echo.reshape(len(symbols), -1)[:, prefix:].ravel()
    found = at.find_paths(link, r[None], sent, 1e-4)
    assert found.gains.count_nonzero() == 1
    assert [field[0, 0].item() for field in found] == pytest.approx(
        [0.5j, delay, doppler], abs=2e-3
    )


def test_the_simulated_echo_of_afbm_has_silence_around_it():
    link = at.Link(at.AFBM(chirp_size=192), at.Scene(ranges_m=[19.5], velocities_mps=[0]))
    true, r, sent, _ = looked(link, 1, 120)
    expected = true.gains.item() * delayed_by_long_fft(sent.numpy(), true.delays.item())
    assert np.linalg.norm(r.numpy() - expected) < 2e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("max_range_m", [300, 3000])
def test_the_map_is_the_matched_filter_of_the_channels_own_echoes(max_range_m):
    link = scene_link(waveform=at.OTFS(32, 8), max_range_m=max_range_m)
    _, r, sent, _ = looked(link, 1, 10)
    found = Look(link, r, sent).correlate(r)
    delays, ones = found.delays[:, None], torch.ones(len(found.delays), 1)
    paths = at.Paths(ones + 0j, delays, found.dopplers[3] * ones)
    b = link.propagation(sent.expand(len(ones), -1), paths)
    expected = (b.conj() @ r[0]).abs().square() / b.norm(dim=1).square()
    assert_near(found.explained[0, :, 3], expected, 1e-3)


@pytest.mark.parametrize("is_told", [True, False])
def test_the_errors_meet_the_bound(is_told):
    true, r, sent, noise_var = looked(LINK, 200, 15)
    found = at.find_paths(LINK, r, sent, noise_var if is_told else None)
    errors = match(found, true, resolution_cell(LINK.waveform))
    for own, least in zip(errors, at.cramer_rao(LINK, sent, true, noise_var), strict=False):
        assert np.std(own / least.numpy()) == pytest.approx(1, abs=0.1)
    assert search(LINK, r, sent).noise_var.mean().item() == pytest.approx(10**-1.5, rel=0.01)


@pytest.mark.parametrize("noise_var", [1.0, None])
def test_noise_alone_gives_false_targets_at_the_rate_asked_for(noise_var):
    sent = LINK.transmit(LINK.frames(range(1)).bits)
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(1000, sent.shape[1], dtype=sent.dtype, generator=generator)
    found = at.find_paths(LINK, noise, sent, noise_var, false_alarm=0.1)
    assert 70 < found.gains[:, 0].count_nonzero() < 130


@pytest.mark.parametrize(
    ("powers", "apart", "snr_db"),
    [((0.5, 0.5), 19.5, 20), ((1, 1e-3), 78, 28)],
    ids=["close", "weak"],
)
def test_neighbours_are_told_apart(powers, apart, snr_db):
    link = scene_link(*powers, ranges_m=[100, 100 + apart], velocities_mps=[40, 40])
    true, r, sent, noise_var = looked(link, 16, snr_db)
    errors = match(at.find_paths(link, r, sent, noise_var), true, resolution_cell(link.waveform))
    assert np.isfinite(errors.delay_errors).all()


@given(st.integers(-12, 12), st.integers(-12, 12))
def test_the_scales_of_the_samples_change_only_the_gains(of_r, of_sent):
    _, r, sent, noise_var = looked(LINK, 2, 20)
    plain = at.find_paths(LINK, r, sent, noise_var)
    scaled = at.find_paths(LINK, r * 10.0**of_r, sent * 10.0**of_sent, noise_var * 100.0**of_r)
    assert_near(scaled.gains, plain.gains * 10.0 ** (of_r - of_sent), 1e-3)
    assert_near(scaled.delays, plain.delays, 1e-3)


def test_a_frame_gives_the_same_alone_and_silence_gives_nothing():
    _, r, sent, noise_var = looked(LINK, 3, 5)
    r[1] = 0
    together = at.find_paths(LINK, r, sent, noise_var)
    for own, alone in zip(
        together, at.find_paths(LINK, r[2:], sent[2:], noise_var[2:]), strict=True
    ):
        assert_near(own[2:], alone, 1e-3)
        assert not own[1].any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r, sent: (r[:, 1:], sent), r"r must be \[B, "),
        (lambda r, sent: (r, sent[:2]), "sent holds 2 frames"),
        (lambda r, sent: (r * torch.nan, sent), "NaN"),
        (lambda r, sent: (r, 0 * sent), "all zeros"),
        (lambda r, sent: (r, sent, -1), "noise_var"),
        (lambda r, sent: (r, sent, None, 0), "false_alarm"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(at.InputError, match=message):
        at.find_paths(LINK, *change(*looked(LINK, 3, 10)[1:3]))
