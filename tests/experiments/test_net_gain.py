"""The comparison of coded waveforms through an amplifier."""

import math
from functools import partial

import numpy as np
import pytest
import reference
import torch
from helpers import assert_near, read_rows

import afbm_torch as at
from afbm_torch.experiments.net_gain import choice, links, run
from afbm_torch.experiments.net_gain.links import Entry
from afbm_torch.experiments.net_gain.stream import StreamLink
from afbm_torch.link.draws import Draws
from afbm_torch.link.linearity import guard_lengths

pytest.importorskip("sionna.phy")


@pytest.mark.parametrize("name", links.WAVEFORMS)
def test_every_waveform_gets_the_same_band_time_bits_and_paths(name):
    entry, ofdm = Entry(0.5, 500, name), Entry(0.5, 500, "OFDM").link("qpsk")
    link = entry.link(entry.modulations()[0])
    waveform, sample_rate = link.waveform, link.channel.sample_rate_hz
    window, prefix = waveform.window(), max(guard_lengths(link)[0], link.prefix_length)
    taken = waveform.samples + prefix * waveform.samples // waveform.prefix().period
    taken = window.count * window.hop if name.endswith("stream") else taken
    spare = 0.5e-3 * sample_rate - taken
    assert 0 <= spare < (window.hop if name.startswith("AFBM") else 3)
    assert link.information_bits == 960
    assert not link.channel.concerns(waveform)

    def physical(link):
        rng, model = np.random.default_rng(0), link.channel
        draw = model.draw(rng, model.max_doppler(link.waveform), False)
        hertz = draw.dopplers * model.sample_rate_hz / link.waveform.samples
        return draw.delays / model.sample_rate_hz, hertz

    for own, theirs in zip(physical(link), physical(ofdm), strict=True):
        assert own == pytest.approx(theirs)
    signal = waveform(
        at.constellation("qpsk").map(
            at.Link(waveform, at.ChannelModel("awgn")).frames(range(64)).bits
        )
    )
    density = (np.abs(np.fft.fft(signal.numpy())) ** 2).sum(0)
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


def test_modulations_that_cannot_carry_the_information_are_left_out():
    assert Entry(0.5, 30, "OFDM").modulations() == ["qpsk"]
    assert Entry(1.5, 30, "OFDM").modulations() == ["qpsk", "16qam"]
    assert Entry(0.5, 30, "AFBM, PHYDYAS, P = 256, burst").modulations() == ["16qam"]
    assert Entry(1.5, 30, "AFBM, PHYDYAS, P = 256, burst").modulations() == []


@pytest.mark.renders
@pytest.mark.slow
def test_the_table_adds_up_and_a_second_run_resumes(tmp_path, monkeypatch):
    small = {
        "OFDM": partial(at.OFDM, 128, 1, 18),
        "AFBM": partial(at.AFBM, 48, 96, 96, 2, max_doppler=1),
        "Short": partial(at.OFDM, 8, 1, 18),
    }
    monkeypatch.setattr(links, "WAVEFORMS", small)
    monkeypatch.setattr(links, "CHIPS", 128)
    monkeypatch.setitem(links.REFERENCES, "over_dfts", "AFBM")
    monkeypatch.setattr(choice, "_BACK_OFF_REPEATS", 2)
    monkeypatch.setattr(choice, "_back_off", choice.cache(choice._back_off.__wrapped__))
    entries, effort = [Entry(0.5, 30, name) for name in small], run.Effort(48, 4)
    ofdm, afbm, short = run.compare(entries, tmp_path, effort)
    assert "modulation" not in short
    assert afbm["snr_db"] == pytest.approx(afbm["esn0_db"] - 10 * math.log10(2))
    assert afbm["sum_db"] == pytest.approx(afbm["back_off_db"] + afbm["snr_db"])
    assert afbm["net_gain_db"] == pytest.approx(ofdm["sum_db"] - afbm["sum_db"])
    assert ofdm["over_dfts_low"] == pytest.approx(-afbm["net_gain_high"])
    assert afbm["aclr_db"] == pytest.approx(30, abs=0.01)

    link = entries[1].link(afbm["modulation"], afbm["input_back_off_db"])
    snrs = [math.floor(afbm["esn0_db"]) + step for step in (0, 1)]
    detector = choice.candidates(link)[afbm["detector"]]
    direct = at.evaluate(detector, link, snr_db=snrs, frames=48, baselines=[], progress=False)
    assert direct.summary[0]["snr_db"] == pytest.approx(afbm["esn0_db"])
    text = (tmp_path / "net-gain.txt").read_text("utf-8")
    assert all(part in text for part in ("too few", "Assumptions", f"{afbm['sum_db']:.2f}"))

    before = read_rows(tmp_path / "net-gain.csv")
    monkeypatch.setattr(run, "best_choice", None)
    run.compare(entries, tmp_path, effort)
    assert read_rows(tmp_path / "net-gain.csv") == before
    monkeypatch.setattr(links, "DELAY_SPREAD_NS", 100)
    with pytest.raises(at.InputError, match="other settings"):
        run.compare(entries, tmp_path, effort)

    old = tmp_path / "links" / "ofdm-0.5-30kmh" / "choice.yaml"
    old.write_text(old.read_text().replace("format_version: 2", "format_version: 1"))
    monkeypatch.setattr(run, "best_choice", choice.best_choice)
    with pytest.warns(UserWarning, match="counted again"):
        run.compare(entries, tmp_path, effort)
    assert read_rows(tmp_path / "version-1" / "net-gain.csv") == before
    assert read_rows(tmp_path / "net-gain.csv") != before
