"""A user's metrics, from the frame to the record, the tables and the figures."""

import math
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.stats
from helpers import TINY, pilot_link, read_rows, small_link

import afbm_torch as at
from afbm_torch.evaluation import metrics
from afbm_torch.evaluation.case import Case

QUICK = {"snr_db": [2, 8], "frames": 24, "baselines": ["lmmse", "mf_bound"], "progress": False}


def ser(estimate, frames):
    return ((estimate.llr > 0) != frames.bits).any(2).double().mean(1)


def margin(estimate, frames):
    """Of either sign."""
    return (estimate.llr * (2.0 * frames.bits - 1)).amin((1, 2))


def test_a_metric_gets_the_mean_of_direct_calls_in_every_table_and_a_figure(tmp_path):
    link, detector = small_link(), at.GaBP(3)
    results = at.evaluate({"own": detector}, link, metrics={"ser": ser}, out=tmp_path, **QUICK)
    frames = link.frames(range(24))
    y, noise_var = frames.observe(2)
    layers = detector.layer_llrs(y, frames.H, noise_var)
    expected = [ser(at.Estimate(llr, None, noise_var), frames).mean().item() for llr in layers]
    own, lmmse, bound, *_ = results.rows
    assert own["ser"] == pytest.approx(expected[-1])
    assert [row["ser"] for row in results.layers[:3]] == pytest.approx(expected)
    assert lmmse["ber"] < lmmse["ser_low"] < lmmse["ser"] < lmmse["ser_high"]
    assert bound["ser"] is None
    assert float(read_rows(tmp_path / "results.csv")[0]["ser"]) == pytest.approx(own["ser"])
    assert scipy.io.loadmat(tmp_path / "results.mat")["ser_high"][0] == own["ser_high"]
    assert (tmp_path / "ser.png").exists()
    assert f"{own['ser']:.3g} [{own['ser_low']:.3g}, " in str(results)
    (axes,) = at.plot(tmp_path, figure="ser", detectors=["own"]).axes
    assert axes.get_ylabel() == "ser"
    assert axes.lines[0].get_ydata()[0] == pytest.approx(own["ser"])


@pytest.mark.parametrize("importance_sampling", [False, True])
def test_the_ser_meets_its_closed_form_in_rayleigh_fading(importance_sampling):
    link = at.Link(at.AFDM(16), at.ChannelModel(paths=1, max_delay=0, max_doppler=0))
    settings = {"snr_db": [10], "frames": 1500, "batch_size": 500, "baselines": ["lmmse"]}
    (row,) = at.evaluate(
        link=link, metrics={"ser": ser}, importance_sampling=importance_sampling, **settings
    ).rows
    root = math.sqrt(5 / 6)
    expected = 1 - root - (1 - 4 / math.pi * root * math.atan(1 / root)) / 4
    assert 0.8 * expected < row["ser_low"] < expected < row["ser_high"] < 1.25 * expected


def test_importance_sampling_leaves_a_figure_that_is_large_in_good_frames_precise():
    link = at.Link(at.AFDM(16), at.ChannelModel(paths=1, max_delay=0, max_doppler=0))
    right = {"right": lambda estimate, frames: 1 - ser(estimate, frames), "ser": ser}
    settings = {"snr_db": [20], "frames": 200, "batch_size": 200, "baselines": ["lmmse"]}
    (row,) = at.evaluate(link=link, metrics=right, importance_sampling=True, **settings).rows
    assert row["right"] == pytest.approx(1 - row["ser"])
    assert 0.98 < row["right_low"] < row["right_high"] < 1


def test_a_metric_that_is_the_ber_has_its_value_under_importance_sampling():
    def rate(estimate, frames):
        return ((estimate.llr > 0) != frames.bits).double().mean((1, 2))

    settings = {"snr_db": [0, 10], "frames": 16, "baselines": ["lmmse"], "metrics": {"rate": rate}}
    for row in at.evaluate(link=small_link(), importance_sampling=True, **settings).rows:
        assert row["rate"] == pytest.approx(row["ber"])


def test_a_share_that_is_1_in_every_frame_allows_for_a_bad_one():
    right = {"right": lambda estimate, frames: 1 - ser(estimate, frames)}
    link = at.Link(at.AFDM(16), at.ChannelModel("awgn"))
    (row,) = at.evaluate(link=link, metrics=right, snr_db=[30], frames=50, baselines=["lmmse"]).rows
    assert row["right_high"] == 1 and row["right_low"] == pytest.approx(0.025 ** (1 / 50))


def test_a_changed_threshold_is_not_mixed_into_a_sweep(tmp_path):
    def outage(threshold):
        return {"outage": lambda estimate, frames: ser(estimate, frames) > threshold}

    at.evaluate(link=small_link(), out=tmp_path, metrics=outage(0.9), **QUICK)
    at.evaluate(link=small_link(), out=tmp_path, metrics=outage(0.9), **QUICK)
    with pytest.raises(at.InputError, match="metric outage behaves differently"):
        at.evaluate(link=small_link(), out=tmp_path, metrics=outage(0.95), **QUICK)


def test_a_metric_may_have_the_name_of_a_waveforms_figure(tmp_path):
    at.evaluate(link=small_link(), out=tmp_path, metrics={"evm": ser}, **QUICK)
    assert at.plot(tmp_path, figure="evm").axes[0].get_ylabel() == "evm"


def test_intervals_suit_the_values():
    link = at.Link(at.AFDM(16), at.ChannelModel("awgn"))
    signed = {"ser": ser, "noise": lambda _, frames: frames.noise.real.mean(1)}
    (row,) = at.evaluate(
        link=link, metrics=signed, snr_db=[30], frames=50, baselines=["lmmse"]
    ).rows
    assert row["ser"] == 0 and row["ser_high"] == pytest.approx(1 - 0.025 ** (1 / 50))
    values = link.frames(range(50)).noise.real.mean(1).double().numpy()
    limits = scipy.stats.t.interval(0.95, 49, values.mean(), scipy.stats.sem(values))
    assert (row["noise_low"], row["noise_high"]) == pytest.approx(limits)


def test_negative_values_are_drawn_on_a_linear_axis(tmp_path):
    results = at.evaluate(link=small_link(), metrics={"margin": margin}, **QUICK)
    row = results.rows[0]
    figure = results.plot(tmp_path / "margin.tex", figure="margin")
    assert row["margin"] < 0 and figure.axes[0].get_yscale() == "linear"
    assert (
        f"-= (0,{row['margin'] - row['margin_low']:.4g})" in (tmp_path / "margin.tex").read_text()
    )


def test_a_metric_may_apply_to_some_curves_alone_and_cannot_spoil_the_others():
    def noise_ratio(estimate, frames):
        estimate.llr.zero_()
        frames.bits.zero_()
        return None if estimate.channel is None else estimate.noise_var / 0.1

    settings = {"snr_db": [10], "frames": 4, "baselines": ["lmmse"], "progress": False}
    given = {"noise_ratio": noise_ratio, "ser": ser}
    joint, lmmse = at.evaluate(at.JointReceiver(2), pilot_link(), metrics=given, **settings).rows
    assert joint["noise_ratio"] == pytest.approx(1) and lmmse["noise_ratio"] is None
    assert joint["ser"] < 0.3


def test_a_metric_is_added_to_a_sweep_and_must_then_stay_the_same(tmp_path):
    link = small_link()
    at.evaluate(link=link, out=tmp_path, **QUICK)
    added = at.evaluate(link=link, out=tmp_path, metrics={"ser": ser}, **QUICK | {"frames": 40})
    assert added.rows == at.evaluate(link=link, metrics={"ser": ser}, **QUICK | {"frames": 40}).rows
    with pytest.raises(at.InputError, match="it has the metric ser"):
        at.evaluate(link=link, out=tmp_path, **QUICK | {"frames": 40})
    with pytest.raises(at.InputError, match=r"metric ser (now gives other|behaves)"):
        at.evaluate(link=link, out=tmp_path, metrics={"ser": margin}, **QUICK | {"frames": 40})
    assert at.load_results(tmp_path).rows[0]["ser"] == pytest.approx(added.rows[0]["ser"])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"ber": ser}, "column or a figure already"),
        ({"nmse_user2": ser}, "column or a figure already"),
        ({"layers": ser}, "column or a figure already"),
        ({"../ser": ser}, "needs another name"),
        ({"ser_low": ser}, "needs another name"),
        ({"ser": 3}, "must be a function"),
        ([ser], "must map names to functions"),
        ({"ser": lambda estimate, frames: ser(estimate, frames).mean()}, r"2 frames it gave \[\]"),
        ({"ser": lambda estimate, frames: None}, "Add a return"),
        ({"ser": lambda estimate, frames: ser(estimate, frames) / 0}, "NaN, infinity"),
    ],
)
def test_a_bad_metric_is_refused_before_any_work(given, cause, tmp_path, monkeypatch):
    monkeypatch.delattr(Case, "count")
    with pytest.raises(at.InputError, match=cause):
        at.evaluate(link=small_link(), metrics=given, out=tmp_path / "sweep", **QUICK)
    assert not (tmp_path / "sweep").exists()


def test_the_commands_take_a_metric_by_its_path_and_a_stored_config_imports_none(afbm):
    Path("my_metrics.py").write_text(
        "def ones(estimate, frames):\n    return frames.weight * 0 + 1\n"
    )
    flags = [*TINY, "--evaluation.metrics.one", "my_metrics.ones"]
    assert "one, with 95 % intervals" in afbm("evaluate", *flags, "--out", "sweep")
    afbm("train", *flags, "--steps", 1, "--training.show_untrained", "false", "--out", "run")
    assert {row["one"] for row in read_rows("run/results.csv")} == {"1"}
    assert "--allow-class my_metrics.ones" in afbm("train", "--out", "run", "--resume", fails=True)
    afbm("plot", "run", "--figure", "one", "--out", "one.tex")


def test_a_training_is_tested_with_a_metric_and_its_seeds_are_averaged(tmp_path):
    test = {"snr_db": [4], "frames": 4, "baselines": [], "metrics": {"ser": ser}}
    settings = {"steps": 1, "validation_frames": 1, "show_untrained": False, "progress": False}
    over = {"training.seed": [0, 1]}
    results = at.train(
        at.UnfoldedGaBP(2), small_link(), out=tmp_path, evaluation=test, over=over, **settings
    )
    (average,) = results.averages
    assert average["ser_mean"] == pytest.approx(np.mean([row["ser"] for row in results.rows]))


def test_a_metric_of_ours_takes_only_its_two_entries(tmp_path, monkeypatch):
    monkeypatch.setitem(metrics.MEASURES, "wrong_symbols", ser)
    monkeypatch.setitem(metrics.METRICS, "ser", metrics.Metric("SER", "wrong_symbols"))
    results = at.evaluate(link=small_link(), out=tmp_path, **QUICK)
    assert results.rows[0]["ber"] < results.rows[0]["ser"] and (tmp_path / "ser.pdf").exists()
    assert results.plot(figure="ser").axes[0].get_ylabel() == "SER"
