"""The printed tables, and the sentences that end a training."""

import shlex
from pathlib import Path

import pytest
import torch
from helpers import TINY, pilot_link

import afbm_torch as at
from afbm_torch.evaluation.results import Tables
from afbm_torch.reports.conclusion import conclusion
from afbm_torch.reports.printing import rate_text, scientific

KINDS = {"mine": None, "mine_untrained": None, "gabp": "gabp", "lmmse": "lmmse"}


def tables(gains, links=("a", "b")):
    """`gains` has each rival's (gain, low, high) on each link."""
    rows = [
        {"waveform": link, "detector": name, "kind": kind, "layers": 20 if kind == "gabp" else None}
        for link in links
        for name, kind in KINDS.items()
    ]
    costs = {"mine": (15, 2e7), "mine_untrained": (14, 2e7), "gabp": (15, 4e8), "lmmse": (16, 1e8)}
    summary = [
        row | dict(zip(("snr_db", "flops"), costs[row["detector"]], strict=True)) for row in rows
    ]
    found = [
        {"waveform": link, "detector": "mine", "reference": rival}
        | dict(zip(("gain_db", "gain_low", "gain_high"), one, strict=True))
        for rival, by_link in gains.items()
        for link, one in zip(links, by_link, strict=True)
    ]
    return Tables(rows=rows, summary=summary, gains=found)


def test_the_conclusion_claims_only_what_the_intervals_show():
    gains = {
        "mine_untrained": [(0.3, 0.1, 0.5), (0.4, 0.2, 0.6)],
        "gabp": [(0.9, -0.1, 1.5), (0.8, None, 2.0)],
        "lmmse": [(1.0, 0.5, 1.5), (-0.05, -0.09, -0.01)],
    }
    assert conclusion(tables(gains), " on few edges") == (
        "At BER 1e-3, the trained detector gains 0.3 to 0.4 dB over its untrained start and 1.0 dB "
        "over LMMSE (shown only on a), but loses 0.05 dB to LMMSE (shown only on b); this test "
        "cannot tell it from classic GaBP with 20 iterations. It takes 2.0e7 operations per frame, "
        "which is 5 % of what classic GaBP with 20 iterations takes, partly because it runs on "
        "few edges."
    )


def test_the_conclusion_names_a_rival_that_it_could_not_compare():
    said = conclusion(tables({name: [(1, 0.5, 1.5)] * 2 for name in ("mine_untrained", "gabp")}))
    assert "do not suffice to compare it fully with LMMSE." in said


def test_a_gain_without_limits_is_no_tie():
    said = conclusion(tables({"lmmse": [(-2.6, None, None)] * 2}))
    assert "too few frames have errors to compare the trained detector with LMMSE" in said


def test_without_crossings_the_conclusion_claims_no_gain():
    assert conclusion(tables({})).startswith("The trained detector's gain in dB is unknown")


@pytest.mark.parametrize(
    ("value", "text"), [(0.00153, "1.5e-3"), (0.0996, "1.0e-1"), (5.3e8, "5.3e8"), (0, "0")]
)
def test_numbers_are_short(value, text):
    assert scientific(value) == text


def test_a_rate_stands_beside_its_limits():
    row = {"ber": 1.53e-3, "ber_low": 3.8e-4, "ber_high": 2.1e-2}
    assert rate_text(row, "ber") == "1.5e-3 [3.8e-4, 2.1e-2]"
    assert rate_text(row | {"ber": 0, "ber_low": 0}, "ber") == "no errors [0, 2.1e-2]"


def test_a_long_sweep_fits_a_terminal_and_says_what_is_missing():
    link = at.MatrixLink(8, 8)
    results = at.evaluate(at.GaBP(3), link, snr_db="0:1:7", frames=4, baselines=["lmmse"])
    text = str(results)
    assert all(rate_text(row, "ber") in text for row in results.rows)
    assert max(len(line) for line in text.splitlines() if "[" in line) <= 100
    assert "gabp_2, 3 iterations" in text and "not known for gabp_2, lmmse" in text
    assert "run more frames" in text


class Guesser(at.Receiver):
    """It flags the frames that have much noise."""

    def receive(self, known, r, noise_var):
        llr = torch.ones(len(r), known.waveform.size, 2)
        return [at.Estimate(llr, None, noise_var, failed=noise_var > 0.1)]


def legend(figure):
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    return [text.get_text().replace("\n", " ") for one in legends for text in one.get_texts()]


@pytest.mark.parametrize(("error", "channel"), [(0, "true channel"), (0.1, "imperfect channel")])
def test_beside_a_receiver_a_detector_says_that_it_is_given_the_channel(error, channel):
    plan = {"snr_db": [0, 20], "frames": 4, "progress": False}
    detectors, link = {"mine": Guesser(), "other": at.GaBP(2)}, pilot_link(gain_error=error)
    results = at.evaluate(detectors, link, baselines=["lmmse", "true_channel"], **plan)
    names = {line.split("  ")[0] for line in str(results).splitlines()}
    assert {"mine", f"other, 2 iterations, {channel}", f"lmmse, {channel}", "true_channel"} < names
    assert {"mine", f"other, {channel}", f"LMMSE, {channel}"} < set(legend(results.plot()))
    title = results.plot(detectors=["lmmse"]).axes[0].get_title()
    assert f"LMMSE, {channel}" in [*legend(results.plot(detectors=["lmmse"])), title]
    assert channel not in str(at.evaluate(link=link, baselines=["lmmse"], **plan))


def test_the_conclusion_says_which_rival_is_given_the_channel():
    results = tables({"lmmse": [(-1, -1.5, -0.5)] * 2})
    for row in results.rows:
        row["channel_knowledge"] = "estimated" if "mine" in row["detector"] else "perfect"
    assert "loses 1.0 dB to LMMSE (true channel)" in conclusion(results)


def test_a_share_of_0_is_not_called_free_of_errors(tmp_path):
    results = at.evaluate(Guesser(), pilot_link(), snr_db=[0, 20], frames=4, baselines=[])
    assert "none [0, 6.0e-1]" in str(results) and "no errors" not in str(results)
    assert "On the lower axis: none" in legend(results.plot(tmp_path / "a.tex", figure="failed"))
    assert "no errors" not in (tmp_path / "a.tex").read_text()


@pytest.mark.parametrize("snr_db", [[5], [5, 10]])
def test_links_of_unequal_rates_show_them(snr_db):
    plan = {"snr_db": snr_db, "frames": 2, "baselines": ["lmmse"], "progress": False}
    link = at.Link(at.AFDM(48), at.ChannelModel(max_delay=2, max_doppler=1))
    results = at.evaluate(link=link, over={"link.modulation": ["qpsk", "16qam"]}, **plan)
    figure = results.plot()
    shown = [*legend(figure), *(tick.get_text() for tick in figure.axes[0].get_xticklabels())]
    for rate in ("1.92 bit/s/Hz", "3.84 bit/s/Hz"):
        assert rate in str(results) and any(rate in text.replace("\n", " ") for text in shown)
    assert "bit/s/Hz" not in str(
        at.evaluate(link=link, over={"link.channel.paths": [1, 2]}, **plan)
    )


@pytest.mark.parametrize(
    ("snrs", "then", "frames"), [([-5, 10], {-5, 10}, 64), ([-9], {-9, -3}, 16), ([4], {-2, 4}, 16)]
)
def test_a_training_ends_with_the_test_that_helps_most(afbm, snrs, then, frames):
    test = "--snr", *snrs, "--evaluation.target_ber", 0.25
    said = afbm("train", *TINY, *test, "--steps", 2, "--out", "my run")
    afbm(*shlex.split(said.splitlines()[-1])[1:])
    rows = at.load_results("my run").rows
    assert {(row["snr_db"], row["frames"]) for row in rows} == {(snr, frames) for snr in then}


def test_a_training_prints_one_table_once_its_detector_crosses_the_target(afbm):
    flags = ["--config", "smoke", "--steps", 1, "--frames", 16, "--evaluation.target_ber", 0.25]
    brief = afbm("train", *flags, "--snr", -5, 10, "--out", "brief")
    assert brief.count("gain of unfolded_gabp over it") == 1 and "intervals over" not in brief
    assert "BER, with 95 % intervals" in Path("brief/results.txt").read_text()
    assert "BER, with 95 % intervals" in afbm("train", *flags, "--snr", -5, "--out", "long")
