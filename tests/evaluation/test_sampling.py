"""Where importance sampling is used, and what is reported of weighted frames."""

import math

import pytest
import torch
from helpers import TINY, antenna_link, configured, small_link

import afbm_torch as at
from afbm_torch.evaluation.damping import DampingSearch
from afbm_torch.evaluation.sampling import is_sampled, sampling_pays
from afbm_torch.evaluation.settings import Evaluation
from afbm_torch.receivers.known_channel import as_receiver
from afbm_torch.settings.config import links_of, read_config
from afbm_torch.training.validation import Scores

QUICK = {"snr_db": [10], "frames": 8, "baselines": ["lmmse"], "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")


def inverted(y, H, noise_var):
    return -at.LMMSE("16qam")(y, H, noise_var)


@pytest.mark.parametrize(
    ("channel", "antennas", "pays"),
    [
        ({}, {}, True),
        ({"paths": [2, 6], "fractional_delays": True}, {}, True),
        ({}, {"rx_antennas": 2}, True),
        ({"paths": 12}, {}, False),
        ({"sinusoids": 20}, {}, False),
        ({"profile": "tdl-c"}, {}, False),
        ({"profile": {"powers_db": [0, -10], "delays_samples": [0, 1]}}, {}, False),
        ({"profile": "awgn"}, {}, False),
        ({}, {"rx_antennas": 4}, False),
        ({"paths": 1}, {"users": 2, "rx_antennas": 2}, False),
        ({"correlation": "high"}, {"rx_antennas": 2}, False),
    ],
)
def test_auto_samples_only_where_it_pays(channel, antennas, pays):
    link = at.Link(at.AFDM(64), at.ChannelModel(**channel), **antennas)
    assert sampling_pays(link) == pays
    (part,) = at.FrameData(link).training_parts(range(4))
    assert (part.frames.weight != 1).any() == pays


@pytest.mark.parametrize(("paths", "pays"), [(3, True), (16, False)])
def test_the_rule_agrees_with_the_widths_of_intervals(paths, pays):
    link = at.Link(at.AFDM(32), at.ChannelModel(paths=paths))
    plan = {"snr_db": [17 if pays else 8], "frames": 800, "batch_size": 800}
    plain, sampled = (
        at.evaluate(link=link, importance_sampling=on, **QUICK | plan).rows[0]
        for on in (False, True)
    )
    widths = [row["ber_high"] - row["ber_low"] for row in (plain, sampled)]
    assert sampling_pays(link) == pays == (widths[1] < widths[0])


@pytest.mark.parametrize("seed", range(4))
def test_a_detector_that_fails_every_block_scores_so_under_any_weights(seed):
    detectors = {"one": inverted, "other": lambda *inputs: 0 * inverted(*inputs)}
    plan = QUICK | {"seed": seed, "metric": "bler", "importance_sampling": True}
    results = at.evaluate(detectors, antenna_link(rx=4), **plan)
    for row in results.rows[:2]:
        assert (row["bler"], row["bler_user1"], row["bler_user2"], row["throughput"]) == (
            1,
            1,
            1,
            0,
        )
        assert row["ber"] == pytest.approx(row["bit_errors"] / row["bits"], rel=0.3)
        assert row["importance_sampling"] == 1 and row["bler_low"] < 0.7
    ratio = results.ratios[0]
    assert ratio["ratio"] == pytest.approx(1) and ratio["ratio_low"] is None


def test_validation_scores_a_detector_that_guesses_so_under_any_weights():
    link, scores = antenna_link(rx=4), Scores()
    (part,) = at.FrameData(link, importance_sampling=True).validation_parts(range(1, 4))
    guess = at.Estimate(torch.zeros(part.frames.bits.shape), None, torch.ones(3))
    scores.add(part, as_receiver(inverted), guess)
    assert abs(part.frames.weight.mean() - 1) > 0.3
    assert scores.gathered().mean("ber") == pytest.approx(0.5, abs=0.05)


def test_gains_and_ratios_from_a_few_frames_claim_no_limits():
    plan = QUICK | {"snr_db": [0, 8, 16], "target_ber": 0.05, "baselines": ["lmmse", "mf_bound"]}
    for frames, is_known in ((8, False), (64, True)):
        results = at.evaluate(link=small_link(), **plan | {"frames": frames})
        gain, ratio = results.gains[0], results.ratios[0]
        limits = gain["gain_low"], ratio["ratio_high"]
        assert gain["gain_db"] and [limit is not None for limit in limits] == [is_known] * 2


def test_the_limits_of_the_snr_at_the_target_are_where_those_of_the_rates_cross_it():
    plan = QUICK | {"snr_db": [0, 10], "target_ber": 0.05, "frames": 64}
    results = at.evaluate(link=small_link(), **plan)
    for end, key in (("", "snr_db"), ("_low", "snr_low"), ("_high", "snr_high")):
        above, below = (row[f"ber{end}"] for row in results.rows)
        expected = 10 * math.log(above / 0.05) / math.log(above / below)
        assert results.summary[0][key] == pytest.approx(expected)


def test_frames_that_sampling_leaves_alone_are_reported_as_plain():
    link = at.MatrixLink(8, 4)
    plain, asked = (at.evaluate(link=link, importance_sampling=on, **QUICK) for on in (False, True))
    assert plain.rows == asked.rows and "weighted" not in str(asked)


@pytest.mark.parametrize(
    ("setting", "on_three_paths", "on_antennas"),
    [(False, True, False), ("auto", True, False), (True, True, True)],
)
def test_tuning_and_validation_sample_where_it_pays(
    setting, on_three_paths, on_antennas, monkeypatch
):
    for link, expected in ((small_link(), on_three_paths), (antenna_link(), on_antennas)):
        asked, draw = set(), link.frames

        def spy(*indices, asked=asked, draw=draw, **options):
            asked.add(options["importance_sampling"])
            return draw(*indices, **options)

        def gabp(damping, link=link):
            return as_receiver(at.GaBP(1, damping, link.constellation.name))

        monkeypatch.setattr(link, "frames", spy)
        settings = Evaluation(tuning_frames=2, importance_sampling=setting)
        DampingSearch(gabp, link, settings, 0).walk(10, 0.5)
        at.FrameData(link, importance_sampling=setting).validation_parts(range(2))
        assert asked == {expected}


def test_a_training_tests_each_link_in_the_way_that_suits_it(tmp_path):
    links = {"one": small_link("16qam"), "several": antenna_link()}
    test = {"snr_db": [10], "frames": 4, "baselines": []}
    plan = {"steps": 1, "validation_frames": 2, "show_untrained": False, "progress": False}
    detector = at.UnfoldedGaBP(2, modulation="16qam")
    results = at.train(detector, links, out=tmp_path, evaluation=test, **plan)
    assert [row["importance_sampling"] for row in results.rows] == [1, 0]


@pytest.mark.parametrize("start", [{}, {"start_from": "hermite-qpsk-ep"}])
def test_a_stored_config_keeps_sampling_every_link(start):
    for version, expected in ((4, True), (5, "auto")):
        settings = configured({"format_version": version, "training": start})
        sections = settings["training"], settings["evaluation"]
        assert [section["importance_sampling"] for section in sections] == [expected] * 2


@pytest.mark.parametrize(
    "name", ["hermite-qpsk", "hermite-qpsk-ep", "phydyas-16qam-ep", "learn-prototype"]
)
def test_the_shipped_configs_train_on_the_frames_that_made_their_weights(name):
    settings = configured(read_config(name))
    setting = settings["training"]["importance_sampling"]
    assert all(is_sampled(link, setting) for link in links_of(settings).values())


def test_a_run_and_a_sweep_go_on_under_a_setting_that_gives_the_same_frames(afbm):
    run = ["train", *TINY, "--steps", 1, "--out", "run"]
    afbm(*run, "--importance-sampling", "--training.importance_sampling")
    afbm(
        *run, "--resume", "--importance-sampling", "auto", "--training.importance_sampling", "auto"
    )
    assert "importance_sampling" in afbm(
        *run, "--resume", "--importance-sampling", "false", fails=True
    )
    sweep = ["evaluate", *TINY, "--out", "sweep", "--importance-sampling"]
    assert afbm(*sweep) == afbm(*sweep, "auto")
    assert "other settings" in afbm(*sweep, "false", fails=True)
    assert "Did you mean 'auto'" in afbm(*sweep, "autho", fails=True)


@pytest.mark.parametrize(("metric", "snr_db"), [("ber", 8), ("bler", 12)])
@pytest.mark.parametrize("sampling", [False, True])
def test_a_point_stops_at_the_first_batch_whose_reported_limits_are_precise(
    metric, snr_db, sampling
):
    def is_precise(row):
        return (
            0.75 * row[metric]
            <= row[f"{metric}_low"]
            <= row[f"{metric}_high"]
            <= 1.25 * row[metric]
        )

    link = at.Link(at.AFDM(32), at.ChannelModel(max_delay=3))
    plan = QUICK | {"snr_db": [snr_db], "metric": metric, "importance_sampling": sampling}
    (row,) = at.evaluate(link=link, precision=0.25, min_frames=16, **plan | {"frames": 999}).rows
    (earlier,) = at.evaluate(link=link, **plan | {"frames": row["frames"] - 16}).rows
    assert row["stopped_by"] == "precision" and is_precise(row) and not is_precise(earlier)


def test_a_long_point_stops_at_the_same_frame_when_it_is_resumed(tmp_path, monkeypatch):
    monkeypatch.setattr("afbm_torch.evaluation.sweep._CHECKS_PER_DOUBLING", 2)
    plan = QUICK | {"link": at.MatrixLink(4, 4), "snr_db": [0], "precision": 0.2, "min_frames": 4}
    plan |= {"batch_size": 4, "frames": 999}
    (whole,) = at.evaluate(**plan).rows
    at.evaluate(out=tmp_path, **plan | {"frames": whole["frames"] - 4})
    assert at.evaluate(out=tmp_path, **plan).rows == [whole]
    assert whole["stopped_by"] == "precision" and whole["frames"] > 32
