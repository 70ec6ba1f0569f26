"""Sweeps over settings, and adding to a finished sweep."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from helpers import TINY, pilot_link, read_rows, small_link, weights
from hypothesis import given
from hypothesis import strategies as st

import afbm_torch as at
from afbm_torch.evaluation.case import Case
from afbm_torch.settings.building import with_ranges
from afbm_torch.storage.record import Key, Record

QUICK = {"snr_db": [8], "frames": 32, "baselines": ["lmmse"], "progress": False}
DOPPLER = "link.channel.max_doppler"


def bers(results, **where):
    return [row["ber"] for row in results.rows if where.items() <= row.items()]


@pytest.fixture
def counted(monkeypatch):
    """Each (SNR, curve, first frame) that is run."""
    runs, count = [], Case.count

    def spy(case, indices, points, seed, names=None):
        snrs = [case.settings.snr_db[index] for index in points]
        curves = case.curves if names is None else names
        runs.extend((snr, name, indices.start) for snr in snrs for name in curves)
        return count(case, indices, points, seed, names)

    monkeypatch.setattr(Case, "count", spy)
    return runs


def test_each_point_of_a_grid_is_the_plain_sweep_of_its_settings():
    over = {DOPPLER: np.array([1.0, 0.0]), "detector.iterations": range(1, 3)}
    results = at.evaluate({"own": at.GaBP(5, 0.7)}, small_link(), over=over, **QUICK)
    for doppler in (0, 1):
        for iterations in (1, 2):
            plain = at.evaluate(at.GaBP(iterations, 0.7), small_link(max_doppler=doppler), **QUICK)
            assert bers(results, **{DOPPLER: doppler, "detector.iterations": iterations}) == bers(
                plain
            )


def test_the_waveform_the_speed_and_the_pilot_can_be_swept():
    link = small_link(domain="time")
    with pytest.warns(at.LinkWarning, match="afbm-hermite: 36, dfts-ofdm: 512"):
        results = at.evaluate(link=link, over={"waveform": ["afbm", "dfts_ofdm"]}, **QUICK)
    other = at.Link(at.DFTsOFDM(), link.channel, domain="time")
    assert bers(results) == bers(at.evaluate(link=[link, other], **QUICK))
    assert [row["waveform"] for row in results.rows] == ["afbm-hermite", "dfts-ofdm"]
    fast = at.evaluate(link=link, over={"link.channel.speed_kmh": [500]}, **QUICK)
    assert bers(fast) == bers(at.evaluate(link=small_link(domain="time", speed_kmh=500), **QUICK))
    receiver = at.JointReceiver(rounds=1)
    shares = at.evaluate(receiver, pilot_link(), over={"link.pilot_share": [0.4]}, **QUICK)
    assert bers(shares) == bers(at.evaluate(receiver, pilot_link(share=0.4), **QUICK))


@pytest.mark.filterwarnings("ignore::afbm_torch.TrainingRangeWarning")
def test_a_swept_detector_keeps_its_weights():
    swept = at.evaluate("hermite-qpsk", small_link(), over={"detector.strong_edges": [2]}, **QUICK)
    detector = at.load_detector("hermite-qpsk")
    detector.strong_edges = 2
    assert bers(swept) == bers(at.evaluate(detector, small_link(), **QUICK))


@pytest.mark.parametrize(
    ("over", "cause"),
    [
        ({"link.channel.pahts": [2]}, "Did you mean 'paths'"),
        ({"link.channel.paths": [2, 99]}, "At link.channel.paths = 99"),
        ({"link.channel.paths": []}, "no values"),
        ({"link.waveform": [at.AFDM()]}, "several links"),
        ({"detector.layers": [2]}, "afbm train --over"),
        ({"detector.iterations": [2]}, "No detector"),
        ({"evaluation.ep_damping": [0.1]}, "which this sweep lacks"),
        ({"evaluation.frames": [8]}, "cannot be swept"),
        ({"training.steps": [8]}, "afbm train --over"),
        ({"link.a": [1], "link.b": [1], "link.c": [1]}, "limit is 2"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_work(over, cause, tmp_path):
    with pytest.raises(at.InputError, match=cause):
        at.evaluate(at.UnfoldedGaBP(3), small_link(), over=over, out=tmp_path / "a", **QUICK)
    assert not (tmp_path / "a").exists()


@given(st.integers(-200, 200), st.integers(1, 30), st.integers(2, 50))
def test_a_range_has_exact_steps_and_its_end(first, step, count):
    text = f"{first / 10}:{step / 10}:{(first + step * (count - 1)) / 10}"
    assert with_ranges("x", [text]) == [(first + step * i) / 10 for i in range(count)]


@pytest.mark.parametrize("text", ["0:0:4", "4:1:0", "0:20:2", "0:1e-9:1", "0:1e999"])
def test_a_range_that_is_a_slip_is_refused(text):
    with pytest.raises(at.InputError, match="first:step:last"):
        with_ranges("snr_db", [text])


def test_the_command_sweeps_adds_values_and_its_config_repeats_it(afbm):
    flags = ["--config", "smoke", "--prototype", "hermite", "--frames", 16, "--baselines", "lmmse"]
    afbm("evaluate", *flags, "--snr", "-2:4:6", "--over", "doppler", 0, 2, "--out", "a")
    afbm("evaluate", *flags, "--snr", 6, "--over", DOPPLER, "0.5:0.5:1", "--out", "a")
    rows = read_rows("a/results.csv")
    assert [(row[DOPPLER], row["snr_db"]) for row in rows] == [
        (doppler, snr) for doppler in ("0", "0.5", "1", "2") for snr in ("-2", "2", "6")
    ]
    afbm("evaluate", "--config", "a/config.yaml", "--out", "b")
    assert read_rows("b/results.csv") == rows
    assert scipy.io.loadmat("a/results.mat")["link_channel_max_doppler"].max() == 2
    assert Path("a/results.dat").read_text().startswith("max-doppler afbm-hermite-lmmse-2 ")
    assert "given twice" in afbm("evaluate", "--doppler", 1, "--over", "doppler", 0, fails=True)
    assert "applies only to" in afbm("waveform", "--config", "a/config.yaml", fails=True)


def test_a_finished_sweep_computes_only_what_is_added(tmp_path, counted):
    settings, link = QUICK | {"frames": 72}, pilot_link()
    first = {"joint": at.JointReceiver(rounds=2)}
    at.evaluate(first, link, out=tmp_path, **settings)
    counted.clear()
    both, more = {"own": at.GaBP(3)} | first, {"snr_db": [4], "baselines": ["mf_bound", "ep"]}
    grown = at.evaluate(both, link, out=tmp_path, ep_iterations=2, **settings | more)
    # The first batch and the worst are made again, as a check.
    assert len([run for run in counted if run[:2] == (8, "joint")]) <= 2
    for snr_db, name in ((8, "own"), (8, "ep"), (4, "joint"), (4, "lmmse")):
        assert [run[2] for run in counted if run[:2] == (snr_db, name)] == [0, 16, 32, 48, 64]
    whole = {"snr_db": [4, 8], "baselines": ["lmmse", "mf_bound", "ep"], "ep_iterations": 2}
    fresh = at.evaluate(both, link, **settings | whole)
    assert (grown.rows, grown.layers) == (fresh.rows, fresh.layers)
    with pytest.raises(at.InputError, match=r"it has own\. To add to it"):
        at.evaluate(first, link, out=tmp_path, ep_iterations=2, **settings)


def test_an_addition_that_is_interrupted_resumes_and_stops_where_a_fresh_sweep_would(tmp_path):
    settings = QUICK | {"snr_db": [0, 6], "frames": 400, "precision": 0.3, "min_frames": 48}
    calls = []

    def fragile(y, H, noise_var):
        calls.append(len(y))
        if len(calls) == 5:
            raise KeyboardInterrupt
        return at.EP(3)(y, H, noise_var)

    at.evaluate(link=small_link(), out=tmp_path, **settings)
    with pytest.raises(KeyboardInterrupt):
        at.evaluate(fragile, small_link(), out=tmp_path, **settings)
    point = Record.load(tmp_path / "sweep.npz").points["afbm-hermite"][0]
    assert point.counted([Key("fragile", "bit_errors")]) == 16 < point.frames
    resumed = at.evaluate(fragile, small_link(), out=tmp_path, **settings)
    assert resumed.rows == at.evaluate(fragile, small_link(), **settings).rows


@pytest.mark.filterwarnings("ignore::afbm_torch.TrainingRangeWarning")
def test_a_detector_keeps_its_counts_when_a_second_one_changes_its_name(tmp_path, counted):
    settings = QUICK | {"frames": 64, "out": tmp_path}
    alone = at.evaluate("hermite-qpsk", small_link(), **settings)
    counted.clear()
    both = at.evaluate(["phydyas-qpsk", "hermite-qpsk"], small_link(), **settings)
    assert bers(both, detector="hermite-qpsk") == bers(alone, detector="unfolded_gabp")
    assert len([run for run in counted if run[1] == "hermite-qpsk"]) <= 2


def test_trainings_are_swept_resumed_and_averaged_over_seeds(afbm):
    flags = [*TINY, "--steps", 2, "--training.validation_frames", 4]
    over = ["--over", "layers", 2, "--over", "training.seed", 0, 1]
    assert "±" in afbm("train", *flags, *over, "--out", "a")
    first = Path("a/detector.layers=2,training.seed=1")
    afbm("train", *flags, "--layers", 2, "--training-seed", 1, "--out", "single")
    assert torch.equal(weights(first), weights("single"))
    assert "--resume" in afbm("train", *flags, *over, "--out", "a", fails=True)
    before = Path("a/config.yaml").read_text()
    changed = ["--over", "layers", 1, "--training.learning_rate", 0.5]
    assert "learning_rate" in afbm("train", "--out", "a", "--resume", *changed, fails=True)
    assert Path("a/config.yaml").read_text() == before

    trained = (first / "last.ckpt").stat().st_mtime_ns
    afbm("train", "--out", "a", "--resume", "--over", "training-seed", 2, "--snr", 4)
    assert (first / "last.ckpt").stat().st_mtime_ns == trained
    own = [r for r in read_rows("a/results.csv") if r["kind"] == "unfolded_gabp"]
    values = [float(row["ber"]) for row in own if row["snr_db"] == "4"]
    average = read_rows("a/averages.csv")[0]
    assert (len(own), average["runs"], average["snr_db"]) == (6, "3", "4")
    assert float(average["ber_mean"]) == pytest.approx(np.mean(values))
    assert float(average["ber_std"]) == pytest.approx(np.std(values, ddof=1), abs=1e-8)
    assert len(at.plot("a", figure="schedule").axes) == 3
    line, _ = at.plot("a", detectors=["unfolded_gabp"]).axes[0].lines
    assert line.get_ydata()[0] == pytest.approx(np.mean(values))


def test_python_sweeps_trainings_on_copies(tmp_path):
    detector, test = at.UnfoldedGaBP(2), {"snr_db": [8], "frames": 16, "baselines": []}
    settings = {"steps": 2, "validation_frames": 4, "evaluation": test, "progress": False}
    settings["show_untrained"] = False
    over = {"training.learning_rate": [0.1, 0.2], "link.channel.paths": [2]}
    results = at.train(detector, small_link(), out=tmp_path / "a", over=over, **settings)
    assert [row["training.learning_rate"] for row in results.averages] == [0.1, 0.2]
    assert not any(parameter.any() for parameter in detector.parameters())
    at.train(detector, small_link(paths=2), out=tmp_path / "b", learning_rate=0.2, **settings)
    run = tmp_path / "a" / "training.learning_rate=0.2,link.channel.paths=2"
    assert torch.equal(weights(run), weights(tmp_path / "b"))
