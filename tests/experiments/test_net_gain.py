"""The shipped comparison of coded waveforms through an amplifier, and its stored folders."""

import shutil

import numpy as np
import pytest
import reference
import torch
from helpers import ROOT, assert_near, read_rows

import afbm_torch as at
from afbm_torch.cli import reproduce
from afbm_torch.experiments.compare import choice, power
from afbm_torch.experiments.compare.candidates import Lineup
from afbm_torch.experiments.compare.fitting import link_of
from afbm_torch.experiments.compare.settings import Comparison
from afbm_torch.experiments.compare.stream import StreamLink
from afbm_torch.link.draws import Draws
from afbm_torch.link.linearity import guard_lengths
from afbm_torch.settings.building import build
from afbm_torch.settings.config import read_config

pytest.importorskip("sionna.phy")
STORED = ROOT / "tests" / "data" / "comparison" / "net_gain_2"


@pytest.fixture(scope="module")
def entries():
    config = read_config("net-gain")
    plan = build(Comparison, config["comparison"] | {"speeds_kmh": [500]}, "comparison")
    found = Lineup(plan, config["link"], []).entries()
    return {(entry.scenario.rate, entry.contender.name): entry for entry in found}


def test_the_links_are_those_of_the_published_table(entries):
    rows = [
        r for r in read_rows(ROOT / "docs" / "data" / "net-gain.csv") if r["speed_kmh"] == "500"
    ]
    assert [(float(row["rate"]), row["waveform"]) for row in rows] == list(entries)
    for row, entry in zip(rows, entries.values(), strict=True):
        offered = {(one.link["modulation"], one.detector): one.link for one in entry.candidates}
        assert bool(offered) == bool(row["modulation"]) != bool(entry.misfit)
        if offered:
            link = link_of(offered[row["modulation"], row["detector"]], [])
            assert link.waveform.size == int(row["symbols"])
            assert link.information_bits == 1920 * entry.scenario.rate
    modulations = {key: {c.link["modulation"] for c in e.candidates} for key, e in entries.items()}
    assert modulations[0.5, "OFDM"] == {"qpsk"} and modulations[1.5, "OFDM"] == {"qpsk", "16qam"}


def test_every_waveform_gets_the_same_band_and_time(entries):
    for entry in (entry for (rate, _), entry in entries.items() if rate == 0.5):
        link = link_of(entry.candidates[0].link, [])
        waveform, sample_rate = link.waveform, link.channel.sample_rate_hz
        window, prefix = waveform.window(), max(guard_lengths(link)[0], link.prefix_length)
        taken = waveform.samples + prefix * waveform.samples // waveform.prefix().period
        taken = window.count * window.hop if entry.contender.stream else taken
        spare = 0.5e-3 * sample_rate - taken
        assert 0 <= spare < (window.hop if isinstance(waveform, at.AFBM) else 3)
        assert not link.channel.concerns(waveform)
        bits = at.Link(waveform, at.ChannelModel("awgn")).frames(range(64)).bits
        density = (np.abs(np.fft.fft(waveform(at.constellation("qpsk").map(bits)))) ** 2).sum(0)
        hertz = np.abs(np.fft.fftfreq(waveform.samples, 1 / sample_rate))
        assert density[hertz <= 1.92e6].sum() / density.sum() > 0.99
        assert density[hertz <= 0.96e6].sum() / density.sum() == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("prototype", ["hermite", "phydyas"])
def test_a_stream_is_the_overlapped_frames_through_a_linear_channel(prototype):
    model = at.ChannelModel(paths=2, max_delay=3, fractional_delays=True)
    link = StreamLink(at.AFBM(24, 48, 40, 8, prototype), model, domain="time")
    frames, points = link.frames([5], dtype=torch.complex128), link.constellation
    S, _ = reference.afbm(24, 48, 40, 8, prototype)
    M, period, further = len(S), 8 * 24, 12 * link._margin
    draws = Draws(link.transmitter, [5], 0, "test", torch.cdouble)
    before, after = points.map(torch.cat(draws.neighbours(further))).numpy()
    nothing = np.zeros(-further % 96)
    x = np.concatenate([nothing, before, points.map(frames.bits)[0], after, nothing])
    x = x.reshape(-1, 96)
    sent = np.zeros(len(x) * period + M, complex)
    for index, symbols in enumerate(x):
        sent[index * period :][:M] += S @ symbols
    own, expected = len(x) // 2 * period + np.arange(M), 0
    for gain, delay, doppler in zip(*(field[0].numpy() for field in frames.paths), strict=True):
        echo = sum(np.sinc(lag - delay) * sent[own - lag] for lag in range(-6, 10))
        expected += gain * np.exp(-2j * np.pi * doppler * np.arange(M) / M) * echo
    assert_near(frames.signal[0], expected, 1e-6)
    assert frames.observe(20)[1].item() == pytest.approx(0.01)


@pytest.fixture
def small(monkeypatch):
    """The shipped config, with the short frames of the stored folder."""
    monkeypatch.setattr(power, "_BACK_OFF_REPEATS", 2)
    config = read_config("net-gain")
    own, detectors = config["comparison"], config["comparison"]["contenders"][0]["receiver"]
    ofdm = {"type": "ofdm", "subcarriers": 128, "prefix_length": 18}
    afbm = {"type": "afbm", "subcarriers": 48, "fft_size": 96, "chirp_size": 64, "max_doppler": 2.0}
    own["contenders"] = [
        {"name": "OFDM", "waveform": ofdm, "receiver": detectors},
        {"name": "AFBM, stream", "waveform": afbm, "receiver": detectors, "stream": True},
    ]
    own["further_references"]["over_dfts"], own["frame_seconds"] = "AFBM, stream", 160 / 3.84e6
    config["quick"]["comparison"]["speeds_kmh"] = [30]
    return config


@pytest.mark.slow
def test_a_stored_study_resumes_to_the_same_table(small, afbm, tmp_path, monkeypatch):
    folder = shutil.copytree(STORED, tmp_path / "runs" / "net-gain-quick")
    monkeypatch.setattr(choice, "best_trial", None)
    # The stored tables have intervals on few errors, which show that each frame is the same.
    monkeypatch.setattr(Comparison, "is_rough", False)
    monkeypatch.setattr(reproduce, "compare", lambda _, **keys: at.compare(small, **keys))
    text = afbm("reproduce", "net-gain", "--out", "runs")
    for name in ("net-gain.csv", "bler.csv"):
        for old, new in zip(read_rows(STORED / name), read_rows(folder / name), strict=True):
            assert (old.pop("format_version"), new["format_version"]) == ("1", "2")
            for key, value in old.items():
                assert new[key] == value or float(new[key]) == pytest.approx(float(value), abs=2e-3)
    assert "Assumptions" in text and (folder / "net-gain.txt").read_text("utf-8") in text
    assert (folder / "net-gain.png").exists() and not list(folder.glob("links/*/test*"))

    small["link"]["channel"]["delay_spread_ns"] = 100
    assert "other settings" in afbm("reproduce", "net-gain", "--out", "runs", fails=True)


@pytest.mark.slow
def test_uncorrected_links_are_set_aside_and_the_new_table_adds_up(small, tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "study")
    old = folder / "links" / "ofdm-0.5-30kmh" / "choice.yaml"
    old.write_text(old.read_text().replace("format_version: 2", "format_version: 1"))
    keys = {"frames": 8, "target_bler": 0.5, "validation_frames": 1, "most_values": 1}
    with pytest.warns(UserWarning, match="counted again"):
        ofdm, afbm = at.compare(small, quick=True, out=folder, progress=False, **keys).rows
    assert read_rows(folder / "version-1" / "net-gain.csv") == read_rows(STORED / "net-gain.csv")
    assert afbm["snr_db"] == pytest.approx(afbm["esn0_db"] + 10 * np.log10(120 / 160))
    assert afbm["sum_db"] == pytest.approx(afbm["back_off_db"] + afbm["snr_db"])
    assert afbm["net_gain_db"] == pytest.approx(ofdm["sum_db"] - afbm["sum_db"])
    assert afbm["aclr_db"] == pytest.approx(30, abs=0.01)
