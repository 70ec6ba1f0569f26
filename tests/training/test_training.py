import errno
from pathlib import Path

import pytest
import torch
from helpers import TINY, assert_near, read_rows, weights
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import afbm_torch as at
from afbm_torch.io.yaml_files import read_yaml
from afbm_torch.reports.printing import scientific
from afbm_torch.storage.checkpoint import read_checkpoint


@pytest.mark.renders
@pytest.mark.costs
def test_a_run_learns_and_leaves_its_files(afbm):
    printed = afbm("train", "--config", "smoke", "--steps", 40, "--frames", 512, "--snr", 12)
    (run,) = Path("runs").iterdir()
    assert {"config.yaml", "last.ckpt", "detector.safetensors", "ber.png"} < {
        p.name for p in run.iterdir()
    }
    ber = {(r["waveform"], r["detector"]): float(r["ber"]) for r in read_rows(run / "results.csv")}
    start = {
        (r["waveform"], r["detector"], r["layer"]): float(r["ber"])
        for r in read_rows(run / "layers.csv")
    }
    for wave in ("afbm-hermite", "afbm-phydyas"):
        assert ber[wave, "unfolded_gabp"] < min(ber[wave, "lmmse"], start[wave, "gabp", "3"])
        assert scientific(ber[wave, "unfolded_gabp"]) in printed
    for folder, tag, count in [
        ("unfolded_gabp", "loss/train", 40),
        ("unfolded_gabp", "ber/validation, afbm-phydyas at 11 dB", 5),
        ("baseline_lmmse", "ber/validation, afbm-phydyas at 11 dB", 5),
        ("layer_03", "schedule/alpha", 41),
    ]:
        assert (
            len(EventAccumulator(str(run / "tensorboard" / folder)).Reload().Scalars(tag)) == count
        )


def test_the_resolved_config_repeats_the_run_and_a_longer_run_equals_a_long_one(afbm):
    afbm("train", *TINY, "--steps", 7, "--out", "a")
    afbm("train", "--config", "a/config.yaml", "--out", "b")
    assert torch.equal(weights("a"), weights("b"))
    assert read_rows("a/results.csv") == read_rows("b/results.csv")
    afbm("train", "--out", "a", "--resume")
    assert torch.equal(weights("a"), weights("b"))
    afbm("train", "--out", "a", "--resume", "--steps", 12)
    afbm("train", *TINY, "--steps", 12, "--out", "c")
    assert torch.equal(weights("a"), weights("c")) and not torch.equal(weights("a"), weights("b"))
    assert read_rows("a/results.csv") == read_rows("c/results.csv")


def test_a_run_is_never_overwritten(afbm):
    afbm("train", *TINY, "--steps", 2, "--out", "a")
    before = {path: path.read_bytes() for path in Path("a").glob("*.*")}
    assert "--resume" in afbm("train", *TINY, "--out", "a", fails=True)
    assert "training.learning_rate" in afbm(
        "train", "--out", "a", "--resume", "--training.learning_rate", 1, fails=True
    )
    assert "training.steps" in afbm("train", "--out", "a", "--resume", "--steps", 1, fails=True)
    assert "other files" in afbm("evaluate", "a", "--out", "a", fails=True)
    assert before == {path: path.read_bytes() for path in Path("a").glob("*.*")}
    Path("a/last.ckpt").write_bytes(before[Path("a/last.ckpt")][:900])
    assert "truncated" in afbm("train", "--out", "a", "--resume", fails=True)


def test_an_unwritable_folder_is_found_first(afbm):
    Path("file").touch()
    assert "Cannot write" in afbm("train", *TINY, "--out", "file/run", fails=True)


def test_a_full_disk_leaves_the_last_good_checkpoint(afbm, monkeypatch):
    write = Path.write_bytes

    def filling(path, content):
        if "last.ckpt" in path.name and path.with_name("last.ckpt").exists():
            write(path, content[:100])
            raise OSError(errno.ENOSPC, "full")
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", filling)
    assert "No space left" in afbm("train", *TINY, "--out", "a", fails=True)
    assert read_checkpoint(Path("a/last.ckpt"))["global_step"] == 10
    assert not list(Path("a").glob(".*"))


def test_a_non_finite_loss_stops_the_run(afbm, monkeypatch):
    step = at.DetectorModule.training_step
    monkeypatch.setattr(
        at.DetectorModule,
        "training_step",
        lambda self, *a: step(self, *a) * (torch.nan if self.global_step == 19 else 1),
    )
    assert "not finite at step 20" in afbm("train", *TINY, "--out", "a", fails=True)
    assert read_checkpoint(Path("a/last.ckpt"))["global_step"] == 10


@pytest.mark.slow
def test_a_learned_prototype_is_stored_and_resumes(afbm):
    learn = [
        "--detector",
        "unfolded_ep",
        "--layers",
        2,
        "--domain",
        "time",
        "--chirp-size",
        48,
        "--training.learn_prototype",
    ]
    learn += [
        "--training.emission_weight",
        0.01,
        "--training.emission_beyond_bins",
        28,
        "--training.batch_size",
        2,
    ]
    afbm("train", *TINY, *learn, "--steps", 8, "--out", "a")
    afbm("train", *TINY, *learn, "--steps", 4, "--out", "b")
    afbm("train", "--steps", 8, "--out", "b", "--resume")
    learned, start = at.load_link("a").waveform, at.AFBM(32, 64, 48, 2)
    assert torch.equal(learned.taps, at.load_link("b").waveform.taps)
    assert learned.taps.square().sum().item() == pytest.approx(32)
    assert at.emission_db(learned, 28 / 64) < at.emission_db(start, 28 / 64)
    assert_near(at.AFBM(32, 64, 48, 2, "a/prototype.csv").taps, learned.taps, 1e-12)
    assert read_yaml(Path("a/config.yaml"))["link"]["waveform"]["prototype"] == "hermite"
    said = " ".join(afbm("waveform", "a", "--frames", 50).split())
    assert f"interference (dB) {at.sir_db(learned):.2f}" in said
