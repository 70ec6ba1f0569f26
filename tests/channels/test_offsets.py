"""Exact delays, and the offsets of a frame's start and of the carrier."""

import numpy as np
import pytest
import torch
from helpers import assert_near, small_link
from hypothesis import given
from hypothesis import strategies as st

import afbm_torch as at

pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
WAVEFORMS = [at.AFBM(24, 48, 40, 3), at.AFDM(48), at.OFDM(24, 3, 4), at.OTFS(12, 4)]


def one_path(delay, doppler=0.0):
    return at.Paths(*(torch.tensor(np.array([[value]])) for value in (1 + 0j, delay, doppler)))


@given(st.floats(-3, 8), st.integers(-19, 19))
def test_an_exact_delay_turns_every_tone_as_a_delay_should(delay, tone):
    channel = at.DoublyDispersiveChannel(at.AFDM(40, c1=0.0), exact_delays=True)
    times = torch.arange(40.0).double()[None]
    sent, expected = (torch.exp(2j * torch.pi * tone * t / 40) for t in (times, times - delay))
    assert_near(channel(sent, one_path(delay)), expected, 1e-10)


def test_exact_delays_are_nearer_to_an_endless_sinc_than_the_cut_one():
    wave, times = at.AFBM(), torch.arange(1280)
    sent = at.Link(wave).transmit(at.Link(wave).frames([0]).bits).cdouble()
    expected = sent @ torch.sinc(times - times[:, None] - 3.5).cdouble()
    cut, exact = (
        (at.DoublyDispersiveChannel(wave, exact_delays=e)(sent, one_path(3.5)) - expected).norm()
        / expected.norm()
        for e in (False, True)
    )
    assert exact < 0.02 < 0.07 < cut


@pytest.mark.parametrize("domain", ["time", "filtered"])
@pytest.mark.parametrize("wave", WAVEFORMS, ids=lambda wave: wave.label)
@torch.no_grad()
def test_the_operator_and_the_detectors_see_the_whole_sinc(wave, domain):
    model = at.ChannelModel(max_delay=3, exact_delays=True, timing_offset=[-1, 1], sinusoids=2)
    frames = at.Link(wave, model, domain=domain).frames(range(2))
    (y, noise_var), dense = frames.observe(8), frames.H.dense()
    assert_near(frames.H.adjoint(y), (dense.mH @ y[..., None])[..., 0], 1e-5)
    assert_near(frames.H.column_energy, dense.abs().square().sum(1), 1e-5)
    for detector in (at.LMMSE(), at.GaBP(3), at.UnfoldedEP(2, 4)):
        assert_near(detector(y, frames.H, noise_var), detector(y, dense, noise_var), 1e-3)


def test_gradients_pass_through_exact_delays():
    channel = at.DoublyDispersiveChannel(at.AFDM(20), max_delay=3, exact_delays=True)
    signal = torch.randn(1, 20, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0))
    fields = ([[0.8 + 0.1j, 0.3j]], [[2.4, 2.4]], [[0.3, -1.7]])
    inputs = [torch.tensor(np.array(field), requires_grad=True) for field in fields]
    assert torch.autograd.gradcheck(lambda *paths: channel(signal, at.Paths(*paths)), inputs)


def test_a_late_frame_is_shifted_and_a_carrier_offset_turns_it_forward():
    def samples(**offsets):
        link = at.Link(at.AFDM(64, c1=0.0), at.ChannelModel("awgn", **offsets), domain="time")
        return link.frames([0], dtype=torch.cdouble).signal

    assert_near(samples(timing_offset=2), samples().roll(2, 1), 1e-10)
    assert_near(samples(timing_offset=-3), samples().roll(-3, 1), 1e-10)
    turn = torch.exp(2j * torch.pi * 9000 * torch.arange(64.0).double() / 3.84e6)
    assert_near(samples(carrier_offset_hz=9000), samples() * turn, 1e-10)


def test_each_frame_draws_its_own_offsets_for_all_its_paths_and_keeps_its_other_draws():
    plain = small_link().frames(range(200))
    moved = small_link(timing_offset=[-2, 1], carrier_offset_hz=[0, 32e3]).frames(range(200))
    assert torch.equal(plain.bits, moved.bits) and torch.equal(plain.noise, moved.noise)
    assert torch.equal(plain.paths.gains, moved.paths.gains)
    late, turning = (moved.paths[field] - plain.paths[field] for field in (1, 2))
    for offsets, ends in ((late, (-2, 1)), (turning, (-1, 0))):  # A frame lasts 1/32 ms.
        assert_near(offsets, offsets[:, :1].expand_as(offsets), 1e-6)
        assert (offsets.min(), offsets.max()) == pytest.approx(ends, abs=0.06)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"timing_offset": [2, -2]}, "timing_offset"),
        ({"timing_offset": [-500, 0]}, "timing offset"),
        ({"carrier_offset_hz": 3e6}, "carrier_offset_hz"),
    ],
)
def test_impossible_offsets_are_refused(keys, message):
    with pytest.raises(at.InputError, match=message):
        small_link(**keys)
