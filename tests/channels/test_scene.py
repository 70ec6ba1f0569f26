import numpy as np
import pytest
import torch
from helpers import scene_link

import afbm_torch as at
from afbm_torch.channels.resolution import resolution_cell

LIGHT = 299_792_458


@pytest.mark.parametrize("round_trip", [True, False])
def test_an_approaching_target_raises_the_frequency(round_trip):
    place = {"ranges_m": [150], "velocities_mps": [90], "round_trip": round_trip}
    link, legs = scene_link(waveform=at.OTFS(32, 8), **place), 1 + round_trip
    scene, paths = link.channel, link.frames(range(1)).paths
    assert paths.delays.item() == pytest.approx(legs * 150 / LIGHT * 3.84e6)
    tone = link.propagation(torch.ones(1, 256) + 0j, paths._replace(delays=0 * paths.delays))[0]
    hertz = (tone[1:] * tone[:-1].conj()).mean().angle().item() / (2 * np.pi) * 3.84e6
    assert hertz == pytest.approx(legs * 90 * 4e9 / LIGHT, rel=1e-3)
    assert paths.dopplers.item() < 0
    assert scene.doppler_hz(paths.dopplers, link.waveform).item() == pytest.approx(hertz, rel=1e-3)
    assert scene.velocity_mps(paths.dopplers, link.waveform).item() == pytest.approx(90)
    assert scene.range_m(paths.delays).item() == pytest.approx(150)


@pytest.mark.parametrize(
    ("waveform", "delay", "doppler"),
    [
        (at.AFDM(), 1, 1),
        (at.AFBM(), 1, 1.25),
        (at.DFTsOFDM(32, 8, 16, fft_size=64), 2, 64 / 80),
    ],
    ids=["afdm", "afbm", "half the band, with prefixes"],
)
def test_the_resolution_cell(waveform, delay, doppler):
    assert resolution_cell(waveform) == pytest.approx((delay, doppler), rel=0.02)


def test_drawn_targets_keep_their_powers_and_their_spacing_and_fill_the_scene():
    link = scene_link(spacing_m=100)
    paths = link.frames(range(200)).paths
    ranges = link.channel.range_m(paths.delays)
    speeds = link.channel.velocity_mps(paths.dopplers, link.waveform)
    assert torch.allclose(paths.gains.abs().square(), torch.tensor([0.6, 0.3, 0.1]))
    assert ranges.sort(1).values.diff(dim=1).min() >= 99.99
    assert 0 <= ranges.min() < 5 and 295 < ranges.max() <= 300
    assert 195 < speeds.abs().max() <= 200 and abs(speeds.mean()) < 15
    assert ranges.mean(0).tolist() == pytest.approx([150] * 3, abs=20)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"waveform": at.OFDM(32, 4, 4)}, "unambiguous only to 156 m.*lengthen the prefix"),
        ({"max_range_m": 1e5}, "lengthen the frame"),
        ({"max_speed_mps": 8e4}, "unambiguous only below 71,950 m/s"),
        ({"ranges_m": [400]}, "a target is at 400"),
        ({"ranges_m": [10, 20], "velocities_mps": [0]}, "differ in length"),
        ({"ranges_m": [-1]}, "ranges_m"),
        ({"spacing_m": 200}, "do not fit"),
        ({"carrier_hz": 28}, "in Hz"),
        ({"link": {"rx_antennas": 2}}, "one antenna"),
    ],
)
def test_a_scene_beyond_the_limits_is_refused(settings, message):
    with pytest.raises(at.InputError, match=message):
        scene_link(**settings)
