"""Detectors beyond their training link: the warnings, random matrices, and the general ones."""

import shutil
import warnings

import numpy as np
import pytest
import torch
from helpers import ROOT, TINY, assert_near, read_rows, small_link
from torch.nn.functional import softplus

import afbm_torch as at
from afbm_torch.settings.config import build_config, read_config

QUICK = {"frames": 1, "baselines": [], "progress": False}


def concerns(detector, link=None, snr_db=(14,)):
    with warnings.catch_warnings(record=True, action="always") as caught:
        at.evaluate(detector, link, snr_db=list(snr_db), **QUICK)
    return " ".join(str(w.message) for w in caught if w.category is at.TrainingRangeWarning)


def test_evaluate_names_what_lies_outside_the_training():
    assert not concerns("hermite-qpsk", snr_db=(12, 18))
    assert "at 4 to 8 and 30 dB (trained at 12 to 18 dB)" in concerns(
        "hermite-qpsk", snr_db=(4, 8, 14, 30)
    )
    loaded = at.load_detector("hermite-qpsk")
    assert "waveform.type (was afbm, now matrix)" in concerns(loaded, at.MatrixLink(8, 8))
    assert "channel.paths (was 3, now 6)" in concerns(
        loaded, at.Link(at.AFBM(), at.ChannelModel(paths=6))
    )
    loaded.weights["alpha"].data += 0.1  # No longer the stored detector.
    assert not concerns(loaded, at.MatrixLink(8, 8))


def test_the_warning_counts_what_it_does_not_name():
    assert "and 2 more" in concerns("hermite-qpsk", small_link())


def test_a_changed_link_replaces_a_stored_mixture(afbm):
    short = ["--waveform", "matrix", "--link.waveform.rows", 48, "--frames", 2, "--snr", 14]
    afbm("evaluate", "general-qpsk", *short, "--baselines", "--out", "sweep")
    short += ["--training.validation_frames", 2, "--baselines", "--out", "run"]
    afbm("train", "--from", "general-qpsk", "--steps", 1, *short)
    afbm("train", "--out", "run", "--resume", "--steps", 2)
    for folder in ("sweep", "run"):
        assert [row["waveform"] for row in read_rows(f"{folder}/results.csv")] == ["matrix-48x32"]


def test_shipped_configs_list_no_link_twice():
    for path in (ROOT / "configs").glob("general-*.yaml"):
        layer = read_config(path)
        with warnings.catch_warnings(action="ignore", category=at.LinkWarning):
            assert len(build_config([layer]).links) == len(layer["links"])


def test_strong_edges_are_announced_or_refused(afbm):
    short = ["--frames", 1, "--snr", 14, "--baselines", "--out", "sweep"]
    assert "on 0 strong edges" in afbm("evaluate", "hermite-qpsk", "--strong-edges", 0, *short)
    for detector in (at.LMMSE(), at.EP(), at.UnfoldedEP()):
        with pytest.raises(ValueError, match="no effect"):
            detector.strong_edges = 16


def test_an_option_without_effect_cannot_be_set_on_a_receiver_or_a_subclass():
    class Mine(at.UnfoldedEP):
        pass

    receiver = at.JointReceiver(2)
    for target, name in (
        *((receiver, name) for name in ("strong_edges", "steps", "layers", "feedback")),
        (Mine(), "strong_edges"),
        (at.UnfoldedGaBP(), "iterations"),
    ):
        with pytest.raises(at.InputError, match="no effect"):
            setattr(target, name, 4)


def test_any_of_the_stored_links_and_ranges_counts(tmp_path):
    path, links = tmp_path / "d.safetensors", [small_link(paths=(2, 4)), at.MatrixLink(8, 8)]
    at.save_detector(at.UnfoldedGaBP(2), path, links, snr_db=(10, 20))
    assert not concerns(path, [small_link(paths=3), small_link(paths=(3, 4)), links[1]])
    assert "channel.paths" in concerns(path, small_link(paths=1))
    assert "waveform.rows (was 8, now 9)" in concerns(path, at.MatrixLink(9, 8))
    at.save_detector(at.GaBP(2), path, links, snr_db=3)
    assert not concerns(path, small_link(paths=1))


def test_a_run_stores_its_snrs_and_an_older_one_has_them_in_its_config(afbm):
    afbm("train", *TINY, "--steps", 1, "--training.snr_db", 5, 7, "--out", "run")
    for name in ("detector", "best"):
        shutil.copy(f"run/{name}.safetensors", "moved.safetensors")
        assert "(trained at 5 to 7 dB)" in concerns("moved.safetensors")
    old = shutil.copytree(ROOT / "tests/data/version_1/run", "old")
    afbm("train", "--out", old, "--resume")
    shutil.copy(ROOT / "tests/data/version_1/gabp.safetensors", "old/detector.safetensors")
    assert "at 50 dB (trained at" in concerns(
        "old", at.MatrixLink(8, 8, at.load_detector("old").modulation), (50,)
    )


def test_detect_names_another_size_or_snr(afbm):
    def said(*link):
        afbm("generate", "--frames", 4, *link, "--out", "f.npz", "--overwrite")
        with pytest.MonkeyPatch.context() as patch:
            found = []
            patch.setattr("afbm_torch.cli._show_warning", lambda text, *_: found.append(str(text)))
            afbm("detect", "hermite-qpsk", "f.npz", "--out", "llr.npz", "--overwrite")
        return " ".join(text for text in found if "outside its training" in text)

    assert not said("--snr", 15)
    text = said("--waveform", "matrix", "--snr", 40)
    assert "32 x 32 (trained on 2048 x 512)" in text and "(trained at 12 to 18 dB)" in text


def test_a_matrix_link_has_the_stated_statistics():
    link = at.MatrixLink(6, 4, "16qam", correlation=0.5)
    frames = link.frames(range(4000))
    H, steps = frames.H.dense(), np.abs(np.subtract.outer(range(6), range(6)))
    assert_near((H.mH @ H).mean(0), 0.5 ** steps[:4, :4], 0.04)
    assert_near((H @ H.mH).mean(0), 0.5**steps * 4 / 6, 0.04)
    assert_near(frames.signal, (H @ link.constellation.map(frames.bits)[..., None])[..., 0], 1e-6)
    assert torch.equal(link.frames([7]).H.dense()[0], H[7])


def test_a_matrix_link_in_the_commands(afbm):
    link = ["--waveform", "matrix", "--link.waveform.rows", 12, "--link.waveform.columns", 8]
    afbm("train", *link, "--steps", 2, "--frames", 8, "--baselines", "mf_bound", "--out", "run")
    assert at.load_link("run").frames([0]).H.shape == (1, 12, 8)
    assert "no channel" in afbm("evaluate", *link, "--paths", 4, fails=True)
    assert "no waveform" in afbm("waveform", *link, fails=True)


def scores(detector, link, snr_db):
    frames = link.frames(range(200), seed=3)
    y, noise_var = frames.observe(snr_db)
    with torch.no_grad():
        wrongness = detector(y, frames.H, noise_var) * (1 - 2.0 * frames.bits)
    return (wrongness > 0).float().mean(), softplus(wrongness).mean()


@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 10), ("16qam", 24)])
def test_general_gabp_beats_the_classic_one_on_a_new_matrix(modulation, snr_db):
    link, general = at.MatrixLink(40, 36, modulation), at.load_detector(f"general-{modulation}")
    own, classic = (scores(d, link, snr_db)[0] for d in (general, at.GaBP(10, 0.5, modulation)))
    assert scores(general, link, 60)[0] <= own < classic


@pytest.mark.parametrize("kind", ["qpsk", "16qam", "16qam-ep"])
@pytest.mark.parametrize("prototype", ["hermite", "phydyas"])
def test_a_specialised_detector_keeps_its_link_and_holds_on_others(prototype, kind):
    name = f"{prototype}-{kind}"
    detector, own = at.load_detector(name), at.load_link(name)
    modulation, is_ep = detector.modulation, kind.endswith("ep")
    expected = at.Link(at.AFBM(prototype=prototype), None, modulation, "time" if is_ep else None)
    assert own.describe() == expected.describe()
    with pytest.raises(at.InputError, match="index"):
        at.load_link(name, index=1)
    baseline = at.LMMSE(modulation) if is_ep else at.GaBP(detector.layers, 0.5, modulation)
    otfs = at.Link(at.OTFS(16, 8), at.ChannelModel(max_delay=8), modulation)
    for link, snr_db in ((at.MatrixLink(56, 48, modulation), 14), (otfs, 45)):
        ber, theirs = (scores(one, link, snr_db)[0] for one in (detector, baseline))
        assert ber <= 1.05 * theirs


def test_other_links_are_trained_on_but_neither_tested_nor_stored(tmp_path):
    other = at.MatrixLink(8, 8)
    options = {"steps": 2, "batch_size": 2, "validation_frames": 1, "progress": False}
    options["evaluation"] = {"snr_db": [6], "frames": 1, "baselines": []}
    seen = []

    def loss(llr, bits):
        seen.append(llr.shape[:2])
        return softplus(llr * (1 - 2 * bits)).mean((1, 2))

    run, link = tmp_path / "run", small_link()
    results = at.train(at.UnfoldedGaBP(2), link, out=run, other_links=[other], loss=loss, **options)
    assert seen.count((2, 36)) == seen.count((6, 8)) == 2
    assert [row["waveform"] for row in results.rows] == ["afbm-hermite"]
    assert at.load_link(run).describe() == link.describe()
    assert len(build_config([read_config("hermite-qpsk")]).training.other_links) == 6
    with pytest.raises(at.InputError, match="only with other_links"):
        build_config([{"training": {"other_weight": 0.5}}])
    assert not build_config(
        [read_config("hermite-qpsk"), {"training": {"other_links": []}}]
    ).training.other_links


@pytest.mark.parametrize("modulation", ["16qam", "64qam"])
def test_general_ep_is_not_over_confident(modulation):
    general = at.load_detector(f"general-{modulation}-ep")
    for link, snr_db in (
        (small_link(modulation, "affine"), 39),
        (at.MatrixLink(80, 72, modulation), 28),
    ):
        own, linear = (scores(d, link, snr_db) for d in (general, at.LMMSE(modulation)))
        assert own[0] < linear[0] and own[1] < linear[1]


def test_a_bare_run_shows_the_untrained_detector_and_a_config_keeps_the_old_defaults(afbm):
    short = [
        "--steps",
        1,
        "--frames",
        2,
        "--snr",
        14,
        "--baselines",
        "--training.validation_frames",
        1,
    ]
    short += ["--prototype", "hermite", "--training.batch_size", 2]
    afbm("train", *short, "--out", "bare")
    assert at.load_detector("bare").strong_edges == 16
    names = [row["detector"] for row in read_rows("bare/results.csv")]
    assert names == ["unfolded_gabp", "unfolded_gabp_untrained"]
    for name, flags in (("config", ["--config", "default"]), ("other", ["--paths", 2])):
        afbm("train", *short, *flags, "--out", name)
        assert at.load_detector(name).arguments() == at.UnfoldedGaBP().arguments()
        assert len(read_rows(f"{name}/results.csv")) == 1


def test_the_untrained_detector_is_the_start_also_after_a_resume(tmp_path):
    link, detector = small_link(), at.UnfoldedGaBP(3)
    test = {"snr_db": [6], "frames": 32, "baselines": ["gabp"], "gabp_iterations": 3}
    options = {"evaluation": test, "validation_frames": 2, "learning_rate": 0.3, "progress": False}
    at.train(detector, link, out=tmp_path, steps=3, show_untrained=True, **options)
    trained, untrained, classic = at.train(detector, link, out=tmp_path, steps=4, resume=True).rows
    assert trained["bit_errors"] != untrained["bit_errors"] == classic["bit_errors"]
    assert list((tmp_path / "tensorboard" / "unfolded_gabp_untrained").glob("events*"))
