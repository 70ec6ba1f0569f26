"""The files in data/ come from the release that introduced their format. Never rewrite them."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import (
    ALL_OPTIONS,
    ROOT,
    assert_near,
    holds_rows,
    perturbed,
    random_problem,
    read_rows,
    small_link,
    weights,
)
from safetensors.torch import save_file

import afbm_torch as at
from afbm_torch.evaluation.sweep import Sweep
from afbm_torch.storage.checkpoint import read_checkpoint

VERSION_1, VERSION_2, VERSION_3, VERSION_4, VERSION_5, VERSION_6 = (
    ROOT / "tests" / "data" / f"version_{n}" for n in (1, 2, 3, 4, 5, 6)
)
every_version = pytest.mark.parametrize(
    "stored", [VERSION_1, VERSION_2, VERSION_4, VERSION_5, VERSION_6], ids=lambda path: path.name
)


class Scaled(torch.nn.Module):
    def __init__(self, start=1.0):
        super().__init__()
        self.start, self.scale = start, torch.nn.Parameter(torch.tensor(start))


@pytest.fixture
def anew(monkeypatch):
    """Each (link, curve) that a sweep has no counts of. Starting over would give the same rows."""
    curves, run = set(), Sweep.run

    def spy(sweep, case):
        for point in sweep._record.points[case.key]:
            lacking = (name for name in case.curves if not point.counted(case.record_keys(name)))
            curves.update((case.key, name) for name in lacking)
        run(sweep, case)

    monkeypatch.setattr(Sweep, "run", spy)
    return curves


@pytest.fixture
def trained(monkeypatch):
    """Each step that is trained. Starting over would give the same weights."""
    steps, step = [], at.DetectorModule.training_step

    def spy(module, *inputs):
        steps.append(module.global_step)
        return step(module, *inputs)

    monkeypatch.setattr(at.DetectorModule, "training_step", spy)
    return steps


@pytest.mark.parametrize("name", ["gabp", "ep"])
def test_version_1_detectors_give_their_llrs_on_version_1_frames(afbm, name):
    afbm("detect", VERSION_1 / f"{name}.safetensors", VERSION_1 / "frames.npz", "--out", "llr.npz")
    assert_near(np.load("llr.npz")["llr"], np.load(VERSION_1 / f"{name}-llr.npz")["llr"], 1e-4)


def test_a_version_2_detector_gives_its_llrs_and_links(afbm):
    afbm("detect", VERSION_2 / "gabp.safetensors", VERSION_1 / "frames.npz", "--out", "llr.npz")
    assert_near(np.load("llr.npz")["llr"], np.load(VERSION_1 / "gabp-llr.npz")["llr"], 1e-4)
    assert at.load_detector(VERSION_2 / "gabp.safetensors").label == "renamed"
    assert at.load_link(VERSION_2 / "gabp.safetensors", index=1).waveform.label == "otfs"


@every_version
def test_a_stored_run_resumes_and_its_config_repeats_it(afbm, stored, anew, trained):
    shutil.copytree(stored / "run", "run")
    afbm("train", "--out", "run", "--resume")
    assert holds_rows("run/results.csv", stored / "run" / "results.csv")
    assert not anew and not trained
    afbm("train", "--out", "run", "--resume", "--steps", 6)
    assert trained == list(range(read_checkpoint(stored / "run" / "last.ckpt")["global_step"], 6))
    afbm("train", "--config", stored / "run" / "config.yaml", "--steps", 6, "--out", "again")
    assert_near(weights("run"), weights("again"), 1e-4)


def test_a_version_1_config_trains_the_same_weights(afbm):
    afbm("train", "--config", VERSION_1 / "run" / "config.yaml", "--out", "run")
    assert_near(weights("run"), weights(VERSION_1 / "run"), 1e-4)


@every_version
def test_a_stored_sweep_resumes(afbm, stored, anew):
    shutil.copytree(stored / "sweep", "sweep")
    afbm("evaluate", stored / "run", "--config", "sweep/config.yaml", "--out", "sweep")
    assert holds_rows("sweep/results.csv", stored / "sweep" / "results.csv")
    assert not anew


def test_a_stored_sweep_with_a_users_metric_resumes(tmp_path, anew):
    def ser(estimate, frames):
        return ((estimate.llr > 0) != frames.bits).any(2).double().mean(1)

    stored = VERSION_5 / "metric-sweep"
    folder = shutil.copytree(stored, tmp_path / "sweep")
    settings = {"snr_db": [6], "frames": 16, "baselines": ["lmmse"], "metrics": {"ser": ser}}
    at.evaluate(link=small_link(), out=folder, **settings)
    assert holds_rows(folder / "results.csv", stored / "results.csv")
    assert not anew


def test_a_version_3_sweep_that_stopped_while_it_added_a_baseline_resumes(afbm, anew):
    stored = VERSION_3
    assert len(at.plot(stored / "sweep", intervals=False).axes[0].lines) == 2
    assert len(at.plot(stored / "waveform", figure="filter").axes[0].lines[0].get_xdata()) == 26
    shutil.copytree(stored / "sweep", "sweep")
    command = ["evaluate", "--config", stored / "sweep" / "config.yaml", "--out"]
    afbm(*command, "sweep")
    assert anew == {("afbm-hermite, link.channel.paths=2", "gabp")}
    afbm(*command, "fresh")
    assert read_rows("sweep/results.csv") == read_rows("fresh/results.csv")


def test_a_version_1_sweep_of_a_subclass_and_a_line_of_sight_resumes(tmp_path, anew):
    class Mine(at.GaBP):
        pass

    shutil.copytree(VERSION_1 / "subclass-sweep", tmp_path / "sweep")
    links = {"fading": small_link(), "steady": at.Link(at.AFDM(256), at.ChannelModel("tdl-d"))}
    settings = {"snr_db": [6], "frames": 24, "baselines": ["lmmse"], "progress": False}
    with pytest.warns(UserWarning, match="corrected the frames of steady, which"):
        resumed = at.evaluate(Mine(3), links, out=tmp_path / "sweep", **settings)
    assert anew == {("steady", "Mine"), ("steady", "lmmse")}
    assert resumed.rows == at.evaluate(Mine(3), links, **settings).rows
    assert (tmp_path / "sweep" / "sweep-version-1.npz").exists()


def test_a_sweep_from_before_the_corrections_counts_only_those_again(afbm, monkeypatch, anew):
    stored = VERSION_3 / "corrected-sweep"
    shutil.copytree(stored, "sweep")
    command, said = ["evaluate", "hermite-qpsk", "--config", stored / "config.yaml", "--out"], []
    monkeypatch.setattr("afbm_torch.cli._show_warning", lambda text, *_: said.append(str(text)))
    afbm(*command, "sweep")
    curves = {(row["waveform"], row["detector"]) for row in read_rows("sweep/results.csv")}
    assert curves - anew == {("afdm", "lmmse")}
    for folder in ("fresh", "sweep"):
        afbm(*command, folder)
    (warning,) = (text for text in said if "counted again" in text)
    assert "the frames of ofdm; unfolded_gabp; ep; mrc, which" in warning
    assert read_rows("sweep/results.csv") == read_rows("fresh/results.csv")
    assert Path("sweep/sweep-version-3.npz").read_bytes() == (stored / "sweep.npz").read_bytes()
    pairs = zip(read_rows("sweep/results.csv"), read_rows(stored / "results.csv"), strict=True)
    same = {(new["waveform"], new["detector"]) for new, old in pairs if new["ber"] == old["ber"]}
    assert ("afdm", "lmmse") in same and ("ofdm", "lmmse") not in same


@pytest.mark.parametrize("name", ["hermite-qpsk", "hermite-16qam-ep"])
def test_a_copy_of_an_earlier_releases_weights_gives_what_it_gave(name):
    detector = at.load_detector(VERSION_3 / f"{name}.safetensors")
    y, H, _ = random_problem(2, 12, 8, detector.modulation)
    assert_near(detector(y, H, 0.1), np.load(VERSION_3 / "shipped-llr.npz")[name], 1e-4)


def test_a_run_with_a_carrier_that_had_no_effect_opens_and_resumes(afbm, anew, trained):
    shutil.copytree(VERSION_3 / "idle-run", "run")
    assert at.load_link("run").channel.arguments()["carrier_hz"] == 4e9
    afbm("train", "--out", "run", "--resume")
    now, then = (read_rows(run / "results.csv") for run in (Path("run"), VERSION_3 / "idle-run"))
    assert [row["ber"] for row in now] == [row["ber"] for row in then]
    assert not anew and not trained


class Renaming(torch.nn.Module):
    def __init__(self, iterations=1, squash="tanh", width=1):
        super().__init__()
        self.count, self.squash_with = iterations, getattr(torch, squash)
        self.scale = torch.nn.Parameter(torch.ones(width))
        self.options, self.limits = {"clip": 1e4}, np.array([1e4])

    def forward(self, y, H, noise_var):
        return self.count * self.squash_with(torch.view_as_real((H.mH @ y[..., None])[..., 0]))


class Weak(at.ChannelModel):
    def draw(self, *arguments):
        drawn = super().draw(*arguments)
        return drawn._replace(gains=drawn.gains / 2)


class Precoded(at.Waveform):
    def __init__(self, size=20):
        super().__init__(size, size)
        self.gains = torch.nn.Parameter(torch.ones(size, dtype=torch.complex64), False)

    def forward(self, x):
        return x * self.gains


def test_what_is_saved_loads_to_the_same_behaviour(tmp_path):
    path, precoded = tmp_path / "d.safetensors", Precoded()
    precoded.gains.data[3] = 1j
    links = [small_link(), at.Link(at.AFDM(64), Weak(max_delay=4)), at.Link(precoded)]
    detector = Renaming(iterations=20)
    detector.options["clip"] = 20.0
    at.save_detector(torch.compile(detector), path, links)
    loaded = at.load_detector(path, classes=[Renaming])
    assert (loaded.count, loaded.options) == (20, {"clip": 20})
    for index, link in enumerate(links):
        loaded = at.load_link(path, index=index, classes=[Weak, Precoded])
        assert torch.equal(loaded.frames([0]).signal, link.frames([0]).signal)


def test_what_would_load_otherwise_is_refused(tmp_path):
    patched, hooked, later = at.GaBP(), at.GaBP(), small_link()
    patched.damp = lambda old, new, control: new
    hooked.register_forward_hook(lambda module, inputs, llr: 2 * llr)
    later.channel.gain_error = 0.1
    limited, rare = Renaming(), at.Link(at.AFDM(64), Weak(max_delay=4))
    limited.limits[0], rare.channel.blockage = 20, 0.01
    for detector, link, cause in [
        (Renaming(squash="sin"), None, "another squash_with"),
        (Renaming(width=2), None, "other names or shapes"),
        (patched, None, "another damp"),
        (hooked, None, "other LLRs"),
        (at.GaBP(), later, "other frames"),
        (at.GaBP(), rare, "other frames"),
        (limited, None, "another limits.*register_buffer"),
    ]:
        with pytest.raises(ValueError, match=cause):
            at.save_detector(detector, tmp_path / "d.safetensors", link)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "detector",
    [
        at.UnfoldedGaBP(3, 0.6, "16qam", **ALL_OPTIONS),
        at.UnfoldedEP(3, 2, "16qam", group_size=5),
        at.GaBP(3, 0.2, "16qam"),
    ],
)
def test_a_detector_and_its_link_come_back_whole(detector, tmp_path):
    link = small_link("16qam", "time", np.hanning(96), gain_error=0.1)
    link.waveform.chirping.chirps.data += 0.01
    at.save_detector(perturbed(detector), tmp_path / "d.safetensors", link)
    y, H, _ = random_problem(2, 12, 10)
    assert torch.equal(at.load_detector(tmp_path / "d.safetensors")(y, H, 0.1), detector(y, H, 0.1))
    assert_near(
        at.load_link(tmp_path / "d.safetensors").frames([0]).H.dense(),
        link.frames([0]).H.dense(),
        1e-6,
    )


def test_a_setting_changed_after_building_is_stored(tmp_path):
    detector = at.GaBP(3, 0.5)
    detector.damping = 0.8
    at.save_detector(detector, tmp_path / "d.safetensors")
    assert at.load_detector(tmp_path / "d.safetensors").damping == 0.8


def test_a_file_never_causes_an_import(afbm, monkeypatch):
    Path("planted.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(".")
    metadata = {"format": "afbm_torch.detector", "format_version": "1"}
    for detector, link in [
        ({"type": "planted.Thing"}, None),
        ({"type": "lmmse"}, {"waveform": {"type": "planted.Thing"}}),
    ]:
        save_file(
            {},
            "d.safetensors",
            metadata | {"detector": json.dumps(detector), "link": json.dumps(link)},
        )
        assert "--allow-class planted.Thing" in afbm("evaluate", "d.safetensors", fails=True)
    Path("run").mkdir()
    Path("run/config.yaml").write_text("detector: {type: planted.Thing}")
    assert "--allow-class" in afbm("train", "--out", "run", "--resume", fails=True)
    assert "planted" not in sys.modules
    at.save_detector(Scaled(2.0), "own.safetensors")
    assert at.load_detector("own.safetensors", classes=[Scaled]).start == 2


def test_foreign_truncated_and_newer_files_are_explained(tmp_path):
    path, whole = tmp_path / "file", (VERSION_1 / "gabp.safetensors").read_bytes()
    for content, cause in [
        (whole[:-8], "truncated"),
        (b"", "truncated"),
        ((VERSION_1 / "run" / "last.ckpt").read_bytes(), "not a detector"),
        (whole.replace(b'"format_version":"1"', b'"format_version":"9"'), "Upgrade"),
        (
            whole.replace(b"afbm_torch.detector", b"some_other.program_"),
            "not an afbm_torch detector",
        ),
        (whole.replace(b'layers\\": 3', b'layers\\": 4'), "do not fit"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            at.load_detector(path)
    for content, cause in [
        ({"model": Scaled()}, "not a checkpoint"),
        ({}, "not an afbm_torch"),
        ({"afbm_torch": {"format_version": 9}}, "Upgrade"),
    ]:
        torch.save(content, path)
        with pytest.raises(ValueError, match=cause):
            read_checkpoint(path)
