"""Detectors beyond their training link: the warnings, random matrices, and the general ones."""

import shutil
import warnings

import pytest
from helpers import ROOT, TINY, small_link

import afbm_torch as at

QUICK = {"frames": 1, "baselines": [], "progress": False}


def concerns(detector, link=None, snr_db=(14,)):
    with warnings.catch_warnings(record=True, action="always") as caught:
        at.evaluate(detector, link, snr_db=list(snr_db), **QUICK)
    return " ".join(str(w.message) for w in caught if w.category is at.TrainingRangeWarning)


def test_evaluate_names_what_lies_outside_the_training():
    assert not concerns("hermite-qpsk", snr_db=(12, 18))
    assert "trained at 12 to 18 dB, not at 4 to 8 and 30 dB." in concerns(
        "hermite-qpsk", snr_db=(4, 8, 14, 30)
    )
    loaded = at.load_detector("hermite-qpsk")
    assert "waveform.type (was afbm, now matrix)" in concerns(loaded, at.MatrixLink(8, 8))
    assert "channel.paths (was 3, now 6)" in concerns(
        loaded, at.Link(at.AFBM(), at.ChannelModel(paths=6))
    )
    loaded.weights["alpha"].data += 0.1  # No longer the stored detector.
    assert not concerns(loaded, at.MatrixLink(8, 8))


def test_the_warning_names_every_setting_and_every_link():
    said = concerns("hermite-qpsk", {name: small_link() for name in "abcde"})
    assert all(f"The link {name} differs" in said for name in "abcde")
    assert said.count("(was ") == 5 * 5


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
        assert "trained at 5 to 7 dB" in concerns("moved.safetensors")
    old = shutil.copytree(ROOT / "tests/data/version_1/run", "old")
    afbm("train", "--out", old, "--resume")
    shutil.copy(ROOT / "tests/data/version_1/gabp.safetensors", "old/detector.safetensors")
    assert "not at 50 dB" in concerns(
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
    assert "of 2048 x 512, not 32 x 32" in text and "trained at 12 to 18 dB" in text
