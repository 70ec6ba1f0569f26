"""Comparisons at equal rate: that they are fair, and that their figures are right."""

import math
import shutil

import numpy as np
import pytest
import scipy.special
import torch
from helpers import ROOT, read_rows
from scipy.stats import norm

import afbm_torch as at
from afbm_torch.evaluation.statistics import Weighted, best_goodput, percentile_interval
from afbm_torch.experiments.compare import choice, counting
from afbm_torch.experiments.compare.api import resolved
from afbm_torch.experiments.compare.candidates import Lineup, alternatives
from afbm_torch.experiments.compare.power import Driver
from afbm_torch.experiments.compare.settings import Comparison
from afbm_torch.experiments.compare.tuning import predicted_need
from afbm_torch.settings.building import build
from afbm_torch.settings.config import read_config

pytest.importorskip("sionna.phy")
STORED = ROOT / "tests" / "data" / "comparison" / "version_3"
NAME = "=A_1 $x$ & 5%"


class Carrier(at.Waveform):
    """With twice the usual amplitude, which must win it nothing."""

    bandwidth = 1.0

    def __init__(self, size=64):
        super().__init__(size, size)

    def forward(self, x):
        return 2 * x


def deaf(y, H, noise_var):
    return torch.zeros(len(y), H.shape[2], 2)


def lineup(config, quick=False):
    given = resolved([config], {}, quick)
    plan = build(Comparison, given["comparison"], "comparison")
    return plan, Lineup(plan, given["link"], []).entries()


def test_contenders_get_the_same_time_energy_message_and_fading():
    plan, entries = lineup(read_config("against-5g"), quick=True)
    driver, responses = Driver(plan.chips, [], torch.device("cpu")), []
    assert len(entries) == 12
    for entry in entries:
        link, _, power_db, _ = driver(entry.candidates[-1].link, False)
        waveform, rate = link.waveform, link.channel.sample_rate_hz
        frames, period = link.frames(range(8)), waveform.prefix().period
        blocks = link.transmit(frames.bits).unflatten(1, (-1, period))
        on_air = torch.cat([blocks[..., period - link.prefix_length :], blocks], 2).flatten(1)
        assert 0.97 < on_air.shape[1] / rate / 501.67e-6 <= 1
        assert rate * waveform.bandwidth == pytest.approx(3.6e6)
        assert frames.information.shape == (8, 1445)
        # At an SNR of 0 dB, a frame's energy is that of the noise in the band and the slot.
        _, noise_var = frames.receive(-power_db)
        energy = on_air.abs().square().sum(1).mean() / noise_var[0]
        assert energy.item() == pytest.approx(1806, rel=0.015)

        gains, delays, dopplers = (field[3].numpy() for field in frames.paths)
        seconds, hertz = (delays - delays[0]) / rate, dopplers * rate / waveform.samples
        later = gains * np.exp(-1j * np.pi * dopplers - 2j * np.pi * hertz * 2e-4)
        responses.append(later @ np.exp(-2j * np.pi * np.outer(seconds, [0, 0.7e6, 1.5e6])))
    assert np.allclose(responses, responses[0], atol=1e-4) and np.abs(responses[0]).max() > 0.1


def small_config():
    """That of the stored folder."""
    ofdm = {"type": "ofdm", "subcarriers": 32, "prefix_length": 0}
    half = ofdm | {"prefix_length": 32}
    return {
        "link": {"channel": {"profile": "awgn"}, "decoder_iterations": 8},
        "comparison": {
            **{"bandwidth_hz": 1e6, "frame_seconds": 128e-6, "rates": [0.25], "target_bler": 0.25},
            **{
                "frames": 16,
                "validation_frames": 2,
                "goodput_frames": 4,
                "goodput_snr_db": [-9, 6],
            },
            "reference": "Long prefix",
            "contenders": [
                {"name": "Long prefix", "waveform": half, "receiver": "lmmse"},
                {"name": NAME, "waveform": half, "receiver": "lmmse", "pilot_share": [0.9, 0.5]},
            ],
        },
    }


@pytest.mark.parametrize(
    ("rate", "own", "expected"),
    [
        (0.25, {}, ["qpsk"]),
        (2.5, {}, ["64qam"]),  # At the code rate 0.83.
        (3, {"modulation": ["64qam", "256qam"]}, ["256qam"]),
        (0.25, {"modulation": ["bpsk", [[1, 0], [-1, 0]]]}, ["bpsk", [[1, 0], [-1, 0]]]),
        (0.25, {"modulation": [[2, 0], [-2, 0]]}, [[[1, 0], [-1, 0]]]),
        (0.5, {"receiver": at.LMMSE("8psk")}, ["8psk"]),
    ],
)
def test_a_modulation_beyond_the_usual_is_tried_only_if_named(rate, own, expected):
    config = small_config()
    first = config["comparison"]["contenders"][0]
    config["comparison"] |= {"rates": [rate], "contenders": [first | own]}
    (entry,) = lineup(config)[1]
    assert [one.link["modulation"] for one in entry.candidates] == expected


@pytest.mark.slow
def test_on_awgn_a_pilot_costs_its_share_and_a_louder_waveform_wins_nothing(tmp_path):
    config = small_config()
    own = config["comparison"]
    plain = own["contenders"][0]
    own["contenders"] += [
        {"name": "Loud", "waveform": {"type": "test_compare.Carrier", "size": 64}}
        | {"receiver": at.LMMSE()},
        plain | {"name": "Deaf", "receiver": deaf},
        plain | {"name": "Long", "waveform": at.OFDM(128, 1, 1)},
    ]
    keys = {"frames": 32, "target_bler": 0.5, "goodput_frames": 0, "progress": False}
    with pytest.warns(at.LinkWarning, match="has the energy 4"):
        found = at.compare(config, out=tmp_path, **keys)
    prefixed, piloted, loud, never, long = found.rows
    # All three send the same word in 64 symbols. The prefix doubles the energy; so does a pilot.
    assert {(row["symbols"], row["information_bits"]) for row in found.rows[:3]} == {(64, 32)}
    assert prefixed["snr_db"] == pytest.approx(prefixed["esn0_db"], abs=0.02)
    assert prefixed["ebn0_db"] == pytest.approx(prefixed["snr_db"] + 10 * math.log10(128 / 32))
    assert loud["snr_db"] == pytest.approx(loud["esn0_db"] + 10 * math.log10(4 * 64 / 128))
    assert piloted["chosen"] == "pilot_share=0.5"
    assert piloted["gain_db"] == pytest.approx(-3.01, abs=0.2)
    assert piloted["gain_high"] - piloted["gain_low"] < prefixed["snr_high"] - prefixed["snr_low"]
    assert loud["gain_low"] < 3.01 < loud["gain_high"] < 4.2
    assert never["snr_db"] is never["gain_db"] is None and "not reach" in never["problem"]
    assert long["modulation"] is None and "takes 0.000129 s" in long["problem"]
    conclusion = " ".join(str(found).split())
    assert f"Ahead: Loud (+{loud['gain_db']:.1f} dB). Behind: {NAME}" in conclusion
    assert "Without a figure: Deaf; Long." in conclusion

    link = at.Link(
        at.OFDM(32, 2, 32), at.ChannelModel("awgn"), code_rate=0.25, decoder_iterations=8
    )
    points = [point for point in found.bler if point["waveform"] == "Long prefix"]
    snrs = [point["esn0_db"] for point in points]
    direct = at.evaluate(at.LMMSE(), link, snr_db=snrs, frames=32, baselines=[], progress=False)
    assert [row["bler"] for row in direct.rows] == [point["bler"] for point in points]


@pytest.mark.slow
def test_a_stored_comparison_is_drawn_resumed_and_extended(afbm, tmp_path, monkeypatch):
    folder = shutil.copytree(STORED, tmp_path / "run")
    config = folder / "config.yaml"
    for figure in ("gain", "bler", "goodput"):
        afbm("plot", folder, "--figure", figure, "--out", f"{figure}.tex")
        assert r"A\_1 \$x\$ \& 5\%" in (tmp_path / f"{figure}.tex").read_text()
    (line,) = at.plot(folder, figure="goodput", waveforms=[NAME], intervals=False).axes[0].lines
    assert line.get_xydata().tolist() == [[-9, 0], [6, 0.25]]
    assert "no rate 1" in afbm("plot", folder, "--where", "rate", 1, "--out", "a.png", fails=True)

    # The stored tables have intervals on few errors, which show that each frame is the same.
    monkeypatch.setattr(Comparison, "is_rough", False)
    next(folder.glob("links/long*/test*")).unlink()  # As after an interruption.
    with monkeypatch.context() as patch:
        patch.setattr(choice, "best_trial", None)
        afbm("compare", "--config", config, "--out", folder)
        for name in ("comparison.csv", "bler.csv", "goodput.csv"):
            assert read_rows(folder / name) == read_rows(STORED / name)
        assert read_rows(folder / "bler.csv")[-1]["waveform"] == f"'{NAME}"
        afbm("compare", "--config", config, "--out", folder, "--frames", 24)
    fresh = at.compare(small_config(), frames=24, goodput_frames=0, progress=False)
    assert read_rows(folder / "comparison.csv") == read_rows(fresh.folder / "comparison.csv")
    assert read_rows(folder / "comparison.csv") != read_rows(STORED / "comparison.csv")

    again = "compare", "--config", config, "--out", folder
    assert "other settings" in afbm(*again, "--seed", 1, fails=True)
    assert "24 are already run" in afbm(*again, "--frames", 16, fails=True)
    assert "other files" in afbm(*again[:-1], tmp_path, fails=True)


@pytest.mark.parametrize("spread_db", [0.05, 0.4, 3])
def test_the_search_finds_a_known_threshold_at_any_slope(spread_db, monkeypatch, tmp_path):
    thresholds = 7.3 + spread_db * norm.ppf(
        np.random.default_rng(0).permutation(400) / 400 + 1 / 800
    )
    counter = counting.Counter("", None, {}, tmp_path, 0)
    monkeypatch.setattr(counter, "at", lambda x, *_: {x: Weighted.plain(1.0 * (thresholds > x))})
    counts = counter.around(0.1, start_db=4, frames=400)
    value, low, high = percentile_interval(counting.crossings(counts, 0.1))
    true = 7.3 + spread_db * norm.ppf(0.9)
    assert value == pytest.approx(true, abs=0.06) and len(counts) <= 11
    # A quantile's standard error is √(p(1 − p)/n) over the density there.
    assert high - low == pytest.approx(2 * 1.96 * 0.0855 * spread_db, rel=0.4, abs=0.02)


def test_the_best_rate_does_not_flatter_the_goodput():
    rng, found = np.random.default_rng(0), []
    for _ in range(400):  # Every rate delivers 0.5.
        errors = {r: Weighted.plain(1.0 * (rng.random(16) > 0.5 / r)) for r in (0.8, 1.0, 1.25)}
        found.append(best_goodput(errors)[1])
    values, lows, highs = np.transpose(found)
    assert values.mean() == pytest.approx(0.5, abs=0.02)
    assert np.mean((lows <= 0.5) & (highs >= 0.5)) > 0.9
    rate, goodput = best_goodput({1: Weighted.plain(np.zeros(8)), 2: Weighted.plain(np.ones(8))})
    assert (rate, goodput.value) == (1, 1)


def test_lists_offer_alternatives_but_a_receivers_rounds_do_not():
    given = {"a": [1, 2], "b": {"c": [[3, 4], [5]], "layers": [1, 2]}}
    values, chosen = zip(*alternatives(given), strict=True)
    assert len(values) == 4 and values[2] == {"a": 2, "b": {"c": [3, 4], "layers": [1, 2]}}
    assert chosen[2] == {"a": 2, "b.c": [3, 4]} and len(alternatives(given, most=1)) == 1


def test_some_contenders_run_only_in_some_scenarios_and_stored_weights_take_feedback():
    config = read_config("against-5g")
    config["comparison"] |= {"speeds_kmh": [30], "rates": [1.7], "most_values": 2}
    config["comparison"]["antennas"].pop(0)
    with_feedback = {"start_from": "general-16qam-joint-0.3.0", "feedback": [0, 0, 4, 4, 4, 4, 4]}
    for one in config["comparison"]["contenders"]:
        if one["receiver"] == "general-joint":
            one["receiver"] = ["general-qpsk-joint", with_feedback]
    plan, entries = lineup(config)
    with pytest.warns(UserWarning, match="does not run"):
        plan.warn_of_idle_contenders()
    assert len(entries) == 3 and {entry.scenario.users for entry in entries} == {2}
    by_modulation = {one.link["modulation"]: one.receiver for one in entries[-1].candidates}
    assert by_modulation.keys() == {"qpsk", "16qam"}
    weights = by_modulation["16qam"].state_dict()
    assert by_modulation["16qam"].decoder_iterations == 20
    stored = at.load_receiver("general-16qam-joint-0.3.0").state_dict()
    assert all(torch.equal(weights[name], value) for name, value in stored.items())


def test_a_few_block_errors_give_no_interval_and_no_verdict(tmp_path):
    found = at.compare(small_config(), goodput_frames=0, progress=False, out=tmp_path)
    piloted = found.rows[1]
    assert piloted["gain_db"] < -1
    assert {piloted[f"{name}_{end}"] for name in ("gain", "snr") for end in ("low", "high")} == {
        None
    }
    assert "Behind" not in found.text and "or 40 frames" in " ".join(found.text.split())


def test_guards_that_fill_a_frame_leave_out_only_that_candidate():
    config = small_config()
    config["link"]["channel"] = {"max_delay": 8, "max_doppler": 500, "doppler_unit": "hz"}
    embedded = {"pilot_layout": "embedded", "receiver": "pilot"}
    config["comparison"]["antennas"] = [{}, {"users": 4, "rx_antennas": 4}]
    config["comparison"]["contenders"][1] = embedded | {
        "name": "OTFS",
        "waveform": {"type": "otfs", "doppler_bins": [8, 3]},
    }
    _, (_, alone, _, crowded) = lineup(config)
    (fitting,) = alone.candidates
    # Of 40 by 3 symbols, the guard takes 17 by 3.
    assert fitting.link["waveform"] == {"type": "otfs", "doppler_bins": 3, "delay_bins": 40}
    assert fitting.link["code_rate"] == 32 / (2 * 23 * 3)
    assert not crowded.candidates and "guards take" in crowded.misfit


FADING = {"channel": {"profile": "random", "paths": 2, "max_delay": 2}}
AFBM = {"type": "afbm", "subcarriers": 24, "fft_size": 48, "chirp_size": 40}


@pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
@pytest.mark.parametrize(
    ("link", "keys", "contender", "cause"),
    [
        ({"code_rate": 0.5}, {}, {}, "comparison.rates sets link.code_rate"),
        ({}, {"frame_seconds": 128}, {}, "Give hertz and seconds"),
        ({}, {"frames": 3}, {}, "cannot show a BLER"),
        ({}, {"reference": "Long prefx"}, {}, "Did you mean 'Long prefix'"),
        ({}, {"rates": [9]}, {}, "No contender fits"),
        ({}, {"rates": [0.1]}, {}, "No 5G code"),
        ({}, {}, {"name": "long, prefix"}, "share a folder"),
        ({}, {}, {"only": {"speed": 3}}, "Unknown key only.speed"),
        ({}, {}, {"pilot_layout": "dmsr"}, "Did you mean 'dmrs'"),
        ({}, {}, {"pilot_share": [0.1, 2]}, "pilot_share must be"),
        ({}, {}, {"pilot_share": None, "receiver": "joint"}, "pilot"),
        ({}, {}, {"receiver": ["lmmse", "joint"]}, "Make them two contenders"),
        ({}, {}, {"receiver": "general-16qam-ep", "modulation": "qpsk"}, "another modulation"),
        ({}, {}, {"waveform": {"type": "ofdm", "carriers": 3}}, "Did you mean 'subcarriers'"),
        ({}, {}, {"stream": True}, "A stream needs AFBM"),
        (FADING, {}, {"waveform": AFBM}, "other paths"),
    ],
)
def test_a_bad_config_is_refused_before_any_work(link, keys, contender, cause, tmp_path):
    config = small_config()
    config["comparison"]["contenders"][1] |= contender
    with pytest.raises(at.InputError, match=cause):
        at.compare(config, link=link, out=tmp_path / "out", **keys)
    assert not (tmp_path / "out").exists()


def test_a_candidate_that_scatters_loses_to_a_steady_one_unless_fading_decides():
    steady, scattering = np.array([2.0, 2.0]), np.array([0.9, 2.9])
    still, fading = np.zeros(4), 6 * scipy.special.ndtri((np.arange(400) + 0.5) / 400)
    assert predicted_need(still, steady, 0.1) == pytest.approx(2)
    assert predicted_need(still, scattering, 0.1) == pytest.approx(1.9 + 1.2816, abs=0.01)
    expected = 1.9 + 1.2816 * 37**0.5
    assert predicted_need(fading, scattering, 0.1) == pytest.approx(expected, abs=0.02)


def test_a_prefix_is_never_left_to_its_default():
    contender = {"name": "OFDM", "waveform": "ofdm", "receiver": "lmmse"}
    plan = {"bandwidth_hz": 1e6, "frame_seconds": 3e-4, "rates": [0.5], "contenders": [contender]}
    with pytest.raises(at.InputError, match="prefix_length decides"):
        at.compare(link={"channel": {"profile": "awgn"}}, **plan)
