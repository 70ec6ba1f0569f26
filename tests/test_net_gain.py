"""The comparison of coded waveforms through an amplifier."""

import math
from functools import partial

import numpy as np
import pytest
from helpers import read_rows

import afbm_torch as at
from afbm_torch.experiments.net_gain import choice, links, run
from afbm_torch.experiments.net_gain.links import Entry
from afbm_torch.link.linearity import guard_lengths

pytest.importorskip("sionna.phy")


@pytest.mark.parametrize("name", links.WAVEFORMS)
def test_every_waveform_gets_the_same_band_time_bits_and_paths(name):
    entry, reference = Entry(0.5, 500, name), Entry(0.5, 500, "OFDM").link("qpsk")
    link = entry.link(entry.modulations()[0])
    waveform, sample_rate = link.waveform, link.channel.sample_rate_hz
    guards = guard_lengths(link)[0] * waveform.samples // waveform.prefix().period
    assert 0.995 < (waveform.samples + guards) / sample_rate / 0.5e-3 <= 1
    assert link.information_bits == 960
    assert not link.channel.concerns(waveform)

    def physical(link):
        rng, model = np.random.default_rng(0), link.channel
        draw = model.draw(rng, model.max_doppler(link.waveform), False)
        hertz = draw.dopplers * model.sample_rate_hz / link.waveform.samples
        return draw.delays / model.sample_rate_hz, hertz

    for own, theirs in zip(physical(link), physical(reference), strict=True):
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


def test_modulations_that_cannot_carry_the_information_are_left_out():
    assert Entry(0.5, 30, "OFDM").modulations() == ["qpsk"]
    assert Entry(1.5, 30, "OFDM").modulations() == ["qpsk", "16qam"]
    assert Entry(0.5, 30, "AFBM, PHYDYAS, P = 256").modulations() == ["16qam"]
    assert Entry(1.5, 30, "AFBM, PHYDYAS, P = 256").modulations() == []


@pytest.mark.renders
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
