"""A user's own channels, from a file."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from helpers import assert_near

import afbm_torch as at
from afbm_torch.settings.link_layers import LINK


def rays(count=20):
    rng = np.random.default_rng(0)
    delays = 2e-6 + rng.random((count, 4)) * 7e-7
    gains = 1e-5 * rng.standard_normal((count, 8)).view(complex)
    delays[::2, 3], gains[::2, 3] = -1, np.nan
    return {"gains": gains, "delays": delays, "dopplers": rng.uniform(-9e3, 9e3, (count, 4))}


@pytest.mark.parametrize("name", ["rays.npz", "rays.mat"])
def test_a_files_channel_is_that_of_3gpp_on_its_own_numbers(tmp_path, name):
    stored, path = rays(), tmp_path / name
    (np.savez(path, **stored) if name.endswith("npz") else scipy.io.savemat(path, stored))
    taps = at.Link(at.OTFS(8, 4), at.ChannelModel(str(path))).frames([0]).H.taps
    gains, delays, dopplers = (field[16, :3] for field in stored.values())
    gains = gains / np.sqrt(np.nansum(abs(stored["gains"][16:]) ** 2) / 4)
    shares = np.sinc(taps.lags[0].numpy()[:, None] - (delays - delays.min()) * 3.84e6)
    expected = shares * gains @ np.exp(2j * np.pi * np.outer(dopplers, np.arange(32) / 3.84e6))
    assert_near(taps.gains[0], expected, 1e-5)


def test_no_channel_of_a_file_is_in_two_streams_even_if_it_repeats(tmp_path):
    np.savez(tmp_path / "rays.npz", **{k: np.tile(v, (2, 1)) for k, v in rays().items()})
    link = at.Link(at.AFDM(32), at.ChannelModel(str(tmp_path / "rays.npz"), normalise="channel"))
    seen = []
    for seed, stream in enumerate(("train", "validation", "test")):
        gains = link.frames(range(28), seed=seed, stream=stream).paths.gains
        assert_near(gains.abs().square().sum(1), torch.ones(28), 1e-6)
        seen.append(set(gains[:, 0].tolist()))
    assert [*map(len, seen), len(set.union(*seen))] == [14, 2, 4, 20]


def test_a_file_trains_and_evaluates_and_a_change_to_it_is_noticed(afbm, tmp_path):
    np.savez("rays.npz", **rays())
    flags = ["--config", "smoke", "--prototype", "hermite", "--profile", "rays.npz", "--steps", 2]
    out = afbm("train", *flags, "--snr", 8, "--frames", 4, "--baselines", "--out", "run")
    assert "14 train, 2 validation, 4 test" in out
    assert "epa channel" in afbm(
        "evaluate", "run", "--profile", "epa", "--frames", 2, "--baselines"
    )
    np.savez("rays.npz", **rays(21))
    assert "has changed" in afbm("evaluate", "run", fails=True)
    Path("rays.npz").unlink()
    assert at.load_link("run").channel.max_delay == 3
    assert "--profile" in afbm("evaluate", "run", fails=True)


def test_a_files_options(tmp_path):
    np.savez(tmp_path / "x.npz", **{name: values.T for name, values in rays().items()})
    model = at.ChannelModel(str(tmp_path / "x.npz"), channels_axis="last")
    link = at.Link(at.AFDM(32), model)
    for stream, count in (("train", 14), ("test", 4)):
        gains, delays, _ = link.frames(range(count), stream=stream).paths
        assert gains.abs().square().sum().item() == pytest.approx(count) and 0 < delays.max() <= 3
    with pytest.raises(at.InputError, match="'normalise'"):
        at.ChannelModel(str(tmp_path / "x.npz"), normalize="channel")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gains": None}, "no numeric variable 'gains'"),
        ({"dopplers": None, "doppler_shift": np.ones((20, 4))}, "has doppler_shift"),
        ({"gains": -abs(rays()["gains"])}, "are real"),
        ({"dopplers": np.zeros((20, 3))}, r"dopplers \[20, 3\]"),
        ({"delays": np.ones((20, 4))}, "NaN"),
        ({"delays": -np.ones((20, 4))}, "no path"),
        ({"delays": rays()["delays"] * 1e3}, "in seconds"),
        ({"gains": np.ones((20, 2, 4))}, "Sionna's layout"),
        ({name: values[:4, :1] for name, values in rays().items()}, "leaves none"),
        ({name: values.T for name, values in rays().items()}, "channels_axis"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, change, message):
    np.savez(tmp_path / "x.npz", **{k: v for k, v in (rays() | change).items() if v is not None})
    with pytest.raises(at.InputError, match=message):
        at.ChannelModel(str(tmp_path / "x.npz"))


def model_of(tmp_path, variables, **keys):
    np.savez(tmp_path / "x.npz", **variables)
    return at.ChannelModel(str(tmp_path / "x.npz"), **keys)


def paths_of(model, stream="test"):
    return at.Link(at.OTFS(16, 4), model).frames(range(4), stream=stream).paths


def counts(model):
    return [model.distinct_frames(stream) for stream in ("train", "validation", "test")]


@pytest.mark.parametrize(("paths", "is_sorted"), [(24, True), (90, True), (24, False)])
def test_paths_on_the_first_axis_are_never_taken_for_channels(tmp_path, paths, is_sorted):
    rng = np.random.default_rng(1)
    delays = 1e-6 * rng.random((paths, 20))
    stored = {"gains": rng.standard_normal((paths, 40)).view(complex)}
    stored["delays"] = np.sort(delays, 0) if is_sorted else delays
    with pytest.raises(at.InputError, match="channels_axis"):
        model_of(tmp_path, stored)
    assert counts(model_of(tmp_path, stored, channels_axis="last")) == [14, 2, 4]
    if is_sorted and paths == 24:
        square = {name: values[:20].T for name, values in stored.items()}
        assert counts(model_of(tmp_path, square)) == [14, 2, 4]


def test_gains_in_passband_need_their_carrier(tmp_path):
    rng, stored = np.random.default_rng(1), rays()
    turn = np.exp(0.2j * rng.standard_normal((20, 4)))
    stored["gains"] = stored["gains"].real * turn
    with pytest.raises(at.InputError, match="carrier_hz"):
        model_of(tmp_path, stored)
    named = paths_of(model_of(tmp_path, stored, carrier_hz=3.5e9))
    stored["gains"] = stored["gains"] * np.exp(-2j * np.pi * 3.5e9 * stored["delays"])
    assert_near(named.gains, paths_of(model_of(tmp_path, stored)).gains, 1e-6)
    with pytest.raises(at.InputError, match="carrier_hz has no effect"):
        model_of(tmp_path, stored, carrier_hz=3.5e9)


@pytest.mark.parametrize("is_shuffled", [False, True])
@pytest.mark.parametrize("cycles", [0.01, 2])
def test_the_samples_of_one_fade_are_refused(tmp_path, cycles, is_shuffled):
    rng, time = np.random.default_rng(1), np.linspace(0, cycles, 200)[:, None]
    gains = np.exp(2j * np.pi * (rng.random(5) + time * np.cos(7 * rng.random(5))))
    gains = rng.permutation(gains) if is_shuffled else gains
    with pytest.raises(at.InputError, match="one fading channel"):
        model_of(tmp_path, {"gains": gains, "delays": np.tile(1e-6 * rng.random(5), (200, 1))})


@pytest.mark.parametrize("powers", [[1], [1, 1], [1, 0.01, 0.01], [1] * 12])
def test_independent_draws_at_fixed_delays_are_all_kept(tmp_path, powers):
    gains = np.random.default_rng(1).standard_normal((1000, 2 * len(powers))).view(complex)
    stored = {
        "gains": gains * np.sqrt(powers),
        "delays": 0 * gains.real + 1e-7 * np.arange(len(powers)),
    }
    assert counts(model_of(tmp_path, stored)) == [700, 100, 200]


def test_what_describes_one_file_does_not_pass_to_another(tmp_path):
    keys = {"channels_axis": "last", "passband": True, "carrier_hz": 3e9, "stored": {"digest": "x"}}
    first = {"profile": "a.npz", "normalise": "channel"} | keys
    merged = LINK.parts["channel"].merged
    assert merged(first, {"profile": "b.npz"}) == {"profile": "b.npz", "normalise": "channel"}
    assert merged(first, {"stored": None})["stored"] is None


def test_max_delay_limits_the_receiver_and_not_the_channel(tmp_path):
    whole, limited = (model_of(tmp_path, rays(), max_delay=limit) for limit in (None, 1))
    assert all(map(torch.equal, paths_of(whole), paths_of(limited)))
    link = at.Link(at.AFDM(64), limited, pilot_share=0.2)
    estimate = at.JointReceiver(1, layers=1)(*link.frames([0]).receive(10), link=link)
    assert (estimate.channel.taps.lags.max(), link.frames([0]).H.taps.lags.max()) == (7, 9)


def test_a_repeat_in_another_order_and_precision_is_one_channel(tmp_path):
    single = {"gains": np.complex64, "delays": np.float32, "dopplers": np.float32}
    joined = {k: np.vstack([v, v[::-1, ::-1].astype(single[k])]) for k, v in rays().items()}
    assert counts(model_of(tmp_path, joined)) == [14, 2, 4]


def test_a_file_without_dopplers_is_static_or_moves_at_a_speed(tmp_path):
    stored = {name: rays()[name] for name in ("gains", "delays")}
    assert not paths_of(model_of(tmp_path, stored)).dopplers.any()
    moving = model_of(tmp_path, stored, speed_kmh=540, carrier_hz=6e9)
    hertz = at.Link(at.OTFS(16, 4), moving).frames(range(400)).paths.dopplers * 3.84e6 / 64
    assert hertz.abs().max().item() == pytest.approx(3002, rel=1e-3)
    assert hertz.square().mean().sqrt().item() == pytest.approx(3002 / 2**0.5, rel=0.05)
    with pytest.raises(at.InputError, match="its own Dopplers"):
        model_of(tmp_path, rays(), speed_kmh=30)


def test_decibels_and_degrees_give_the_complex_gains(tmp_path):
    gains, delays, dopplers = rays().values()
    stored = {"power": 20 * np.log10(abs(gains)), "phase": np.angle(gains, deg=True)}
    stored |= {"delay": np.where(delays < 0, np.nan, delays), "doppler": dopplers}
    expected = paths_of(model_of(tmp_path, rays()))
    for found, field in zip(paths_of(model_of(tmp_path, stored)), expected, strict=True):
        assert_near(found, field, 1e-6)
    zero_filled = {name: np.where(delays < 0, 0, values) for name, values in stored.items()}
    assert_near(paths_of(model_of(tmp_path, zero_filled)).gains, expected.gains, 1e-6)
    for change, cause in (
        ({"phase": np.angle(gains)}, "radians"),
        ({"power": abs(gains)}, "linear"),
    ):
        with pytest.raises(at.InputError, match=cause):
            model_of(tmp_path, stored | change)


def test_no_split_tests_a_detector_on_channels_that_it_or_its_ancestors_met(tmp_path):
    def link(split):
        return at.Link(at.OTFS(16, 2), model_of(tmp_path, rays(), split=split))

    test = {"snr_db": [8], "frames": 2, "baselines": []}
    quick = {"steps": 1, "batch_size": 1, "validation_frames": 1, "evaluation": test}
    detector, wide = at.UnfoldedGaBP(2), link([0.3, 0.2, 0.5])
    at.train(detector, link([0.7, 0.1, 0.2]), out=tmp_path / "a", **quick)
    at.train(tmp_path / "a", at.MatrixLink(4, 4), out=tmp_path / "b", **quick)
    for trained in (detector, tmp_path / "a", tmp_path / "b"):
        with pytest.raises(at.InputError, match="first 80 %"):
            at.train(trained, wide, out=tmp_path / "c", **quick)
        with pytest.raises(at.InputError, match="first 80 %"):
            at.evaluate(trained, wide, **test)
    assert at.evaluate(tmp_path / "a", link([0.5, 0.4, 0.1]), **test).rows


def test_more_frames_on_the_same_channels_do_not_narrow_an_interval(tmp_path):
    link = at.Link(at.OTFS(16, 2), model_of(tmp_path, rays(40)))
    options = {"snr_db": [4], "baselines": ["lmmse"], "batch_size": 256, "progress": False}
    (row,) = at.evaluate(link=link, frames=1024, precision=0.1, **options).rows
    frames = link.frames(range(1024))
    wrong = (at.LMMSE()(frames.observe(4)[0], frames.H, 10**-0.4) > 0) != frames.bits
    by_channel = wrong.double().reshape(128, 8, -1).mean((0, 2))
    assert row["ber"] == pytest.approx(by_channel.mean().item(), rel=1e-3)
    assert row["ber_high"] - row["ber_low"] > 3.9 * by_channel.std() / 8**0.5
    assert row["stopped_by"] == "frame_limit"
