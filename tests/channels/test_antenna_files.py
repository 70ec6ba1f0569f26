"""Channel files with Sionna's axes for antennas and instants."""

import numpy as np
import pytest
import scipy.io
import torch
from helpers import assert_near

import afbm_torch as at

pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
RATE, SAMPLE_RATE = 48e3, 3.84e6
STEP = int(SAMPLE_RATE / RATE)


def responses(rays=1, instants=10, fastest_hz=1500):
    """10 channels, 3 receive antennas, 2 users with 2 antennas, and 4 paths of `rays` rays each."""
    rng = np.random.default_rng(0)
    gains = rng.standard_normal((10, 1, 3, 2, 2, 4, rays, 2)) @ [1, 1j]
    dopplers = rng.uniform(-fastest_hz, fastest_hz, (10, 1, 1, 2, 1, 4, rays))
    tones = np.exp(2j * np.pi * dopplers[..., None] * np.arange(instants) / RATE)
    lags = np.sort(rng.random((10, 1, 2, 6)).argsort(-1)[..., :4]) + rng.integers(
        9, size=(10, 1, 2, 1)
    )
    return (gains[..., None] * tones).sum(-2), lags / SAMPLE_RATE, dopplers[:, :, 0, :, 0, :, 0]


def link_of(path, **options):
    settings = {"instant_rate_hz": RATE, "split": [0.8, 0.1, 0.1], "fractional_delays": False}
    return at.Link(
        at.AFDM(8 * STEP), at.ChannelModel(str(path), **settings | options), domain="time"
    )


@pytest.mark.parametrize("rays", [1, 20])
def test_the_link_has_the_files_gains_at_every_instant(tmp_path, rays):
    a, tau, _ = responses(rays)
    np.savez(tmp_path / "cir.npz", a=a, tau=tau)
    link = link_of(tmp_path / "cir.npz")
    assert link.antennas.arguments() == {"users": 2, "tx_antennas": 2, "rx_antennas": 3}
    gains, delays, dopplers = (field[0] for field in link.frames([0]).paths)
    tones = torch.exp(-2j * torch.pi * dopplers[..., None] * torch.arange(8) / 8)
    by_ray = (gains[..., None] * tones[:, :, None, None]).unflatten(1, (4, -1))
    own = a[9, 0] / np.sqrt((abs(a[9, 0]) ** 2).sum(3).mean())
    assert_near(by_ray.sum(2), own.transpose(1, 3, 0, 2, 4)[..., :8], 3e-3)
    lags = (tau[9, 0] - tau[9, 0, :, :1]) * SAMPLE_RATE
    assert_near(delays.unflatten(1, (4, -1))[..., 0], lags, 1e-6)
    assert (by_ray.shape[2] == 1) == (rays == 1)


def test_other_forms_of_the_same_rays_give_the_same_frames(tmp_path):
    a, tau, dopplers = responses()
    by_antenna = np.broadcast_to(tau[:, :, None, :, None], a.shape[:-1])
    padded = (
        np.pad(a, [(0, 0)] * 5 + [(0, 1), (0, 0)]),
        np.pad(tau, [(0, 0)] * 3 + [(0, 1)], constant_values=-1),
    )
    np.savez(tmp_path / "cir.npz", a=a, tau=tau)
    np.savez(tmp_path / "traced.npz", a=a[:, 0].astype(np.complex64), tau=by_antenna[:, 0])
    np.savez(tmp_path / "padded.npz", a=padded[0], tau=padded[1])
    scipy.io.savemat(tmp_path / "one.mat", {"a": a[..., 0], "tau": tau, "doppler": dopplers})
    expected = link_of(tmp_path / "cir.npz").frames([0]).signal
    for name, rate in (("traced.npz", RATE), ("padded.npz", RATE), ("one.mat", None)):
        assert_near(
            link_of(tmp_path / name, instant_rate_hz=rate).frames([0]).signal, expected, 1e-4
        )


@pytest.mark.parametrize(("rays", "share"), [(1, 0.55), (1, 0.9), (1, 7), (20, 0.8)])
def test_dopplers_that_wrap_around_are_refused(tmp_path, rays, share):
    a, tau, _ = responses(rays, fastest_hz=share * RATE)
    np.savez(tmp_path / "cir.npz", a=a, tau=tau)
    with pytest.raises(at.InputError, match=r"higher rate|closer together"):
        link_of(tmp_path / "cir.npz")


def test_dopplers_just_below_half_the_rate_are_read(tmp_path):
    a, tau, dopplers = responses(fastest_hz=0.45 * RATE)
    np.savez(tmp_path / "cir.npz", a=a, tau=tau)
    read = link_of(tmp_path / "cir.npz").frames([0]).paths.dopplers[0]
    assert_near(read, -dopplers[9, 0] * 8 / RATE, 1e-6)


def test_stated_dopplers_show_a_single_alias_or_a_wrong_unit(tmp_path):
    a, tau, dopplers = responses()
    dopplers[0, 0, 0, 0] += RATE
    np.savez(tmp_path / "cir.npz", a=a, tau=tau, dopplers=dopplers)
    with pytest.raises(at.InputError, match="Remove instant_rate_hz"):
        link_of(tmp_path / "cir.npz")
    np.savez(tmp_path / "cir.npz", a=a, tau=tau, dopplers=dopplers + 3.5e9)
    with pytest.raises(at.InputError, match="over half the link's sample rate"):
        link_of(tmp_path / "cir.npz", instant_rate_hz=None)


def test_each_user_is_normalised_on_request_and_the_link_is_stored(tmp_path):
    a, tau, _ = responses()
    np.savez(tmp_path / "cir.npz", a=a * np.array([1, 0.1])[:, None, None, None], tau=tau)
    for normalise, expected in (("channel", [1, 1]), ("split", [2, 0.02])):
        link = link_of(tmp_path / "cir.npz", normalise=normalise)
        at.save_detector(at.UnfoldedGaBP(2), tmp_path / "d.safetensors", link)
        gains = at.load_link(tmp_path / "d.safetensors").frames([0]).paths.gains[0]
        assert gains.abs().square().sum(1).mean((1, 2)).tolist() == pytest.approx(expected, rel=0.4)


def test_a_stored_link_notices_other_dopplers_in_its_file(tmp_path):
    a, tau, dopplers = responses(instants=1)
    np.savez(tmp_path / "cir.npz", a=a, tau=tau, doppler=dopplers)
    link = link_of(tmp_path / "cir.npz", instant_rate_hz=None)
    at.save_detector(at.UnfoldedGaBP(2), tmp_path / "d.safetensors", link)
    np.savez(tmp_path / "cir.npz", a=a, tau=tau, doppler=dopplers / 2)
    with pytest.raises(at.InputError, match="has changed"):
        at.load_link(tmp_path / "d.safetensors")


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda a, tau: (a, tau), {"instant_rate_hz": None}, "instant_rate_hz"),
        (lambda a, tau: (a[..., :1], tau), {}, "one instant"),
        (lambda a, tau: (a[..., :7], tau), {}, "Save more instants"),
        (lambda a, tau: (a[..., ::4], tau), {}, "closer together"),
        (lambda a, tau: (a, tau[:, :, :1]), {}, "Sionna's layout"),
        (lambda a, tau: (a, tau[:, :, None, :, None] * abs(a[..., 0])), {}, "synthetic_array"),
        (lambda a, tau: (a * np.nan, tau), {}, "NaN"),
        (lambda a, tau: (a, tau * 1e9), {}, "seconds"),
    ],
)
def test_refusals(tmp_path, change, options, cause):
    a, tau = change(*responses(20)[:2])
    np.savez(tmp_path / "cir.npz", a=a, tau=tau)
    with pytest.raises(at.InputError, match=cause):
        link_of(tmp_path / "cir.npz", **options)


def test_a_link_of_other_antennas_is_refused(tmp_path):
    np.savez(tmp_path / "cir.npz", **dict(zip(("a", "tau"), responses(), strict=False)))
    with pytest.raises(at.InputError, match="2 users with 2 antennas, 3 receive"):
        at.Link(at.AFDM(64), link_of(tmp_path / "cir.npz").channel, rx_antennas=4)
