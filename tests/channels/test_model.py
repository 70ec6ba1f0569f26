import numpy as np
import pytest
import torch
from helpers import assert_near, small_link

import afbm_torch as at
from afbm_torch.link.link import LinkWarning


def test_path_and_noise_statistics():
    frames = small_link(domain="time", symbols=1).frames(range(3000))
    gains, delays, dopplers = frames.paths
    assert_near(gains.abs().square().mean(0), torch.full((3,), 1 / 3), 0.06)
    assert (delays[:, 0] == 0).all() and (delays[:, 1] != delays[:, 2]).all()
    assert set(delays[:, 1:].flatten().tolist()) == {1, 2, 3}
    assert dopplers.square().mean().item() == pytest.approx(2, rel=0.03)
    assert (frames.observe(10)[0] - frames.signal).abs().square().mean().item() == pytest.approx(
        0.1, rel=0.01
    )


def test_doppler_units():
    wave = at.AFBM()
    assert at.ChannelModel(max_doppler=2, doppler_unit="fft").max_doppler(wave) == 10
    assert at.ChannelModel(max_doppler=6000, doppler_unit="hz").max_doppler(wave) == 2
    moving = at.ChannelModel("eva", speed_kmh=500, carrier_hz=4e9)
    assert moving.max_doppler(wave) == pytest.approx(1853.1 * 1280 / 3.84e6, rel=1e-4)
    assert "1853 Hz" in moving.describe(wave)
    assert "[0, 1, 3, 4, 7, 10]" in moving.describe(wave)


@pytest.mark.parametrize(("name", "spread_ns"), [("epa", 43), ("eva", 357), ("etu", 991)])
def test_lte_tables_have_their_delay_spreads(name, spread_ns):
    model = at.ChannelModel(name, sample_rate_hz=1e9)
    mean = model.powers @ model.delays
    assert np.sqrt(model.powers @ (model.delays - mean) ** 2) == pytest.approx(spread_ns, abs=1)


def test_warnings_carry_the_numbers():
    with pytest.warns(LinkWarning, match=r"= 322 > 256"):
        at.Link(at.AFBM(), at.ChannelModel(max_doppler=8))
    assert at.Link(at.AFBM(prototype=np.hanning(512))).domain == "time"
    with pytest.warns(LinkWarning, match="Use the time domain"):
        at.Link(at.AFBM(prototype=np.hanning(512)), domain="filtered")
    with pytest.warns(LinkWarning, match="7 delays round to 3"):
        at.Link(at.AFBM(), at.ChannelModel("epa"))


def test_line_of_sight_does_not_fade():
    model, rng = at.ChannelModel("tdl-d"), np.random.default_rng(0)
    for sampled in (False, True, True):
        draw = model.draw(rng, 2.0, sampled)
        assert abs(draw.gains[0]) ** 2 == pytest.approx(model.powers[0])
        assert draw.dopplers[0] == pytest.approx(-1.4)  # +0.7·f_max in 3GPP's sign.


def test_each_frame_draws_from_a_range():
    link = small_link(domain="time", symbols=1, paths=(1, 4), max_doppler=(0, 2))
    frames = link.frames(range(3000), importance_sampling=True)
    gains, _, dopplers = frames.paths
    assert_near((gains != 0).sum(1).bincount() / 3000, [0, 0.25, 0.25, 0.25, 0.25], 0.12)
    energy = gains.abs().square().sum(1) * frames.weight
    assert energy.mean().item() == pytest.approx(1, rel=0.1)
    assert dopplers.square().mean().item() == pytest.approx(4 / 3 / 2, rel=0.06)
    fixed = small_link(domain="time", symbols=1, paths=4).frames(range(5))
    assert torch.equal(fixed.noise, frames.noise[:5])
