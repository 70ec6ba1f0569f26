"""Any signal as `sent`, among clutter and through a real radio. The echoes are made here."""

import math

import elsewhere
import numpy as np
import pytest
import torch
from helpers import assert_near, scene_link

import afbm_torch as at
from afbm_torch.sensing.doppler_filter import DopplerFilter
from afbm_torch.sensing.look import Look, require_room
from afbm_torch.sensing.pulse import Pulse
from afbm_torch.sensing.radar import search

pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
SIZE = 256
TIMES = np.arange(SIZE)


def chirp(band):
    return np.exp(1j * np.pi * band * (TIMES - SIZE / 2) ** 2 / SIZE)


def zadoff_chu(root):
    return np.exp(-1j * np.pi * root * TIMES**2 / SIZE)


def random_phases(rng, size=512):
    return np.exp(2j * np.pi * rng.random(size))


def echo(sent, delay, doppler=0.0, db=0.0, turn=0.0):
    """By the literal sum of sincs."""
    size = len(sent)
    late = np.convolve(sent, np.sinc(np.arange(-size, size) - delay))[size : 2 * size]
    return 10 ** (db / 20) * late * np.exp(2j * np.pi * (turn - doppler * np.arange(size) / size))


def noise(rng, size, db):
    return 10 ** (db / 20) * rng.normal(size=(size, 2)) @ [1, 1j] / math.sqrt(2)


def clutter(rng, sent, count, db, farthest=14):
    return sum(echo(sent, d, 0, db, rng.random()) for d in rng.uniform(0.3, farthest, count))


def link_for(sent, delay=15, doppler=1.5):
    """It reaches to `delay` samples and `doppler` cycles per frame."""
    pulse, usual = Pulse(torch.tensor(sent + 0j)), at.Scene()
    metres, speed = usual.range_m(float(delay)), usual.velocity_mps(-doppler, pulse)
    return at.Link(pulse, at.Scene(1, max_range_m=metres, max_speed_mps=speed))


def searched(r, sent, **reach):
    r = torch.tensor(np.atleast_2d(r))
    return search(link_for(sent, **reach), r, torch.tensor(sent + 0j)[None])


def misses(found, delays, dopplers):
    """Of the path nearest to each frame's target: the errors [B, 2], and their error bars."""
    gains, *places = found.paths
    errors = torch.stack(places, 2).numpy() - np.column_stack([delays, dopplers])[:, None]
    nearest = np.where(gains.numpy() != 0, np.abs(errors).sum(2), np.inf).argmin(1)
    bars = torch.stack([found.delay_deviations, found.doppler_deviations], 2).numpy()
    return errors[range(len(errors)), nearest], bars[range(len(errors)), nearest]


def assert_found(found, delay, doppler, within):
    errors, bars = misses(found, [delay], [doppler])
    assert (np.abs(errors) < 4 * bars).all() and (bars < within).all(), (errors, bars)


AMBIGUOUS = {
    "up": chirp(0.8),
    "down": np.pad(chirp(-0.5), (0, 32)),
    "narrow": chirp(0.2),
    "root 1": zadoff_chu(1),
    "root 3": zadoff_chu(3),
    "pulse train": np.tile(np.exp(0.9j * np.pi * np.arange(-4, 4) ** 2 / 8), 32),
}


@pytest.mark.parametrize("sent", AMBIGUOUS.values(), ids=AMBIGUOUS)
def test_an_ambiguous_signal_gives_the_true_targets(sent):
    rng = np.random.default_rng(0)
    targets = [(rng.uniform(*span), rng.uniform(-1.5, 1.5)) for span in ((1, 3), (12, 14))]
    r = sum(echo(sent, *place, -6 * index, rng.random()) for index, place in enumerate(targets))
    found = searched(r + noise(rng, len(sent), -45), sent)
    assert found.paths.gains.count_nonzero() == 2
    for place in targets:
        assert_found(found, *place, within=0.03)


@pytest.mark.parametrize("snr_db", [0, 8, 25])
def test_a_chirps_error_bars_hold_whether_or_not_its_ends_show(snr_db):
    rng, sent = np.random.default_rng(snr_db), chirp(0.8)
    delays, dopplers = rng.uniform(0, 15, 50), rng.uniform(-1.5, 1.5, 50)
    places = zip(delays, dopplers, strict=True)
    r = [echo(sent, *place) + noise(rng, SIZE, -snr_db) for place in places]
    errors, bars = misses(searched(r, sent), delays, dopplers)
    covered = [(np.abs(errors) < k * bars).mean() for k in (0.2, 1, 2, 3)]
    assert covered[0] < 0.7 and covered[1] > 0.55 and covered[2] > 0.85 and covered[3] > 0.95


def test_a_chirp_that_breaks_the_model_at_its_ends_gets_wide_error_bars():
    rng, sent = np.random.default_rng(0), chirp(0.8)
    repeating = np.roll(sent, 7) * np.exp(-2j * np.pi * 0.6 * TIMES / SIZE)
    assert_found(searched(repeating + noise(rng, SIZE, -40), sent), 7, 0.6, within=3)


def test_error_bars_of_plain_frames_are_the_bound():
    link = scene_link()
    frames = link.frames(range(4))
    (r, noise_var), sent = frames.receive(20), link.transmit(frames.bits)
    found = search(link, r, sent, noise_var)
    least = at.cramer_rao(link, sent, found.paths, noise_var)
    assert_near(found.delay_deviations[:, :3], least.delays[:, :3], 1e-2)
    assert_near(found.doppler_deviations[:, :3], least.dopplers[:, :3], 1e-2)


@pytest.mark.parametrize(("count", "scale"), [(5, 1), (25, 1e-6), (150, 1e5)])
def test_a_mover_is_found_under_any_number_of_static_echoes(count, scale):
    rng = np.random.default_rng(count)
    sent = random_phases(rng)
    r = sent + clutter(rng, sent, count, -8 - 10 * math.log10(count)) + echo(sent, 7.7, -1.2, -50)
    found = searched(scale * (r + noise(rng, 512, -50)), sent)
    assert_found(found, 7.7, -1.2, within=0.04)
    assert_found(found, 0, 0, within=0.35)
    assert found.residual.abs().square().mean() / scale**2 == pytest.approx(1e-5, rel=0.2)
    assert found.paths.dopplers.abs().gt(0.1).sum() == 1


def test_clutter_in_a_narrow_band_hides_no_mover():
    rng = np.random.default_rng(0)
    sent = np.fft.ifft(random_phases(rng) * (np.abs(np.fft.fftfreq(512)) < 1 / 16)) * 64
    r = clutter(rng, sent, 40, 0) + echo(sent, 5, 1, -40) + noise(rng, 512, -50)
    assert_found(searched(r, sent), 5, 1, within=0.2)


@pytest.mark.slow
def test_the_thorough_search_runs_on_another_device():
    rng, sent = np.random.default_rng(0), chirp(0.8)
    r = clutter(rng, sent, 30, -20) + echo(sent, 5, 1, -10) + 0.1 + noise(rng, SIZE, -50)
    expected = searched(r, sent)
    with elsewhere.StandIn():
        link = elsewhere.moved(link_for(sent))
        found = search(link, torch.tensor(r)[None], torch.tensor(sent)[None])
        assert found.residual.device.type != "cpu" and expected.clutter > 0
        assert_near(found.paths.delays.cpu(), expected.paths.delays, 1e-3)


def test_still_and_slow_targets_are_reported_in_clutter_and_as_exactly_as_ever_beside_it():
    rng = np.random.default_rng(0)
    sent = random_phases(rng)
    beside = echo(sent, 27.4, 0, -35) + echo(sent, 35.1, 0.03, -35) + noise(rng, 512, -50)
    within = clutter(rng, sent, 60, -30) + echo(sent, 4.2, 0, 0) + echo(sent, 10.6, 0.06, -20)
    found, clear = (searched(r, sent, delay=40) for r in (beside + within, beside))
    assert found.clutter > 0 and not clear.clutter
    assert_found(found, 4.2, 0, within=0.1)
    assert_found(found, 10.6, 0.06, within=0.05)
    for place in ((27.4, 0), (35.1, 0.03)):
        assert_found(found, *place, within=1.5 * misses(clear, *zip(place))[1])


def test_find_paths_says_that_it_leaves_out_clutter():
    rng = np.random.default_rng(0)
    sent = random_phases(rng)
    r = clutter(rng, sent, 60, -20) + echo(sent, 5, 1, -30) + noise(rng, 512, -50)
    r, own = (torch.tensor(x, dtype=torch.complex64)[None] for x in (r, sent))
    with pytest.warns(UserWarning, match="clutter"):
        found = at.find_paths(link_for(sent), r, own, 1e-5)
    assert found.dopplers.max().item() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("transmitter", "receiver", "offset", "echoes"),
    [(0, 0.02j, 0, 0), (0.05, 0, 0, 0), (0, 0, 0.3, 0), (0.03, 0.05j, 0.1, 30)],
    ids=["receiver's image", "transmitter's image", "dc", "all in clutter"],
)
def test_a_radios_impairments_hide_no_target(transmitter, receiver, offset, echoes):
    rng = np.random.default_rng(0)
    sent = random_phases(rng)
    on_air = sent + transmitter * sent.conj()
    r = echo(on_air, 0.4, turn=0.2) + clutter(rng, on_air, echoes, -20) + echo(on_air, 8, 1.1, -60)
    found = searched(r + receiver * r.conj() + offset + noise(rng, 512, -60), sent)
    assert_found(found, 8, 1.1, within=0.04)
    assert found.noise_var.item() == pytest.approx(1e-6, rel=0.2)


def test_a_real_signals_mirror_target_is_not_taken_for_an_image():
    rng = np.random.default_rng(0)
    sent = np.sign(rng.normal(size=512))
    found = searched(echo(sent, 5, 1) + echo(sent, 5, -1, -3) + noise(rng, 512, -30), sent)
    assert found.paths.dopplers[0, :3].tolist() == pytest.approx([1, -1, 0], abs=0.01)


@pytest.mark.parametrize("speed", [0, 200], ids=["still", "moving"])
def test_every_target_is_returned(speed):
    link = scene_link(*[0.1] * 14, max_range_m=1300, max_speed_mps=speed)
    frames = link.frames(range(2))
    (r, noise_var), sent = frames.receive(25), link.transmit(frames.bits)
    found = at.find_paths(link, r, sent, noise_var, 1e-3)
    assert (found.delays.sort().values - frames.paths.delays.sort().values).abs().max() < 0.05
    with pytest.warns(UserWarning, match="14 targets"):
        assert at.find_paths(link, r[:1], sent[:1], 10**-2.5, 1e-3, slots=8).gains.shape == (1, 8)


def test_a_stated_noise_that_is_too_low_gives_no_false_targets():
    link = scene_link()
    frames = link.frames(range(4))
    found = at.find_paths(link, frames.receive(15)[0], link.transmit(frames.bits), 1e-4, 1e-3)
    assert found.gains.count_nonzero(1).tolist() == [3] * 4


@pytest.mark.parametrize("fastest", [0.5, 7.0, 140.0])
@pytest.mark.parametrize("prefix", [0, 9])
def test_the_doppler_filter_is_the_dense_sum(fastest, prefix):
    generator, index = torch.Generator().manual_seed(0), torch.arange(301)
    x, y = torch.randn(2, 2, 3, 301, dtype=torch.complex128, generator=generator)
    times = (index + index // 43 * prefix).double() / 301
    dopplers = torch.linspace(-fastest, fastest, 11, dtype=torch.float64)
    own, tones = DopplerFilter(times, dopplers), (-2j * math.pi * times[:, None] * dopplers).exp()
    assert_near(own(own.blocks(x), y[:, 0]), (x * y[:, :1]) @ tones, 1e-5)


def test_memory_grows_as_the_samples_do(monkeypatch):
    def largest(size):
        sent = random_phases(np.random.default_rng(0), size)
        link, r = link_for(sent, 4, size / 100), torch.tensor(sent)[None]
        with torch.profiler.profile(profile_memory=True) as profile:
            Look(link, r, r).correlate(r)
        return max(event.self_cpu_memory_usage for event in profile.events())

    assert largest(2**15) < 6 * largest(2**13)
    monkeypatch.setattr("afbm_torch.resources.available_memory", lambda: 10**9)
    require_room(link_for(np.ones(130_000), 80, 50), 1)
