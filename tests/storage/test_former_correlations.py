"""What 0.3.0 stored with "medium" or "medium-a" keeps the pair that the name then had."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, read_rows

import afbm_torch as at
from afbm_torch.settings.config import read_config
from afbm_torch.storage.record import Record

STORED = ROOT / "tests/data/downlink_correlations"
MEDIUM, MEDIUM_A = [0.3, 0.9], [0.3, 0.3874]
KEY = "link.channel.correlation"


def first_counts(folder, frames):
    points = Record.load(Path(folder) / "sweep.npz").points
    return {
        (label, key): series.values[:frames]
        for label, (point,) in points.items()
        for key, series in point.series.items()
    }


@pytest.mark.parametrize("name", ["sweep", "over"])
def test_a_sweep_goes_on_with_the_same_frames(afbm, name):
    shutil.copytree(STORED / name, "old")
    afbm("evaluate", "--config", "old/config.yaml", "--out", "old", "--frames", 16)
    afbm("evaluate", "--config", "old/config.yaml", "--out", "new")
    assert {row["frames"] for row in read_rows("old/results.csv")} == {"16"}
    np.testing.assert_equal(first_counts("old", 16), first_counts("new", 16))
    np.testing.assert_equal(first_counts("new", 8), first_counts(STORED / name, 8))


def test_the_name_does_not_add_the_uplinks_frames_to_the_downlinks(afbm):
    shutil.copytree(STORED / "sweep", "old")
    again = ["evaluate", "--config", "old/config.yaml", "--out", "old", "--correlation"]
    assert "was [0.3, 0.9], now medium" in afbm(*again, "medium", fails=True)
    afbm(*again, "[0.3, 0.9]")


def test_a_swept_name_is_a_new_point_beside_the_former_pairs(afbm):
    shutil.copytree(STORED / "over", "old")
    swept = ["--over", "correlation", "medium", "[0.3, 0.9]"]
    afbm("evaluate", "--config", "old/config.yaml", "--out", "old", *swept)
    assert read_config("old/config.yaml")["over"][KEY] == ["low", MEDIUM, MEDIUM_A, "medium"]


def test_a_run_resumes_with_its_own_and_its_other_links(afbm):
    shutil.copytree(STORED / "run", "run")
    assert at.load_link("run").channel.correlation == MEDIUM_A
    afbm("train", "--out", "run", "--resume", "--steps", 3)
    settings = read_config("run/config.yaml")
    assert settings["training"]["other_links"][0]["channel"]["correlation"] == MEDIUM
    assert at.load_link("run").channel.correlation == MEDIUM_A


def test_a_sweep_of_trainings_resumes_in_its_folders(afbm):
    shutil.copytree(STORED / "trainings", "runs")
    again = ["train", "--out", "runs", "--resume"]
    assert "those pairs" in afbm(*again, "--over", "correlation", "medium", fails=True)
    afbm(*again, "--steps", 3)
    (folder,) = (path for path in Path("runs").iterdir() if path.is_dir())
    assert folder.name == f"{KEY}=medium"
    assert read_config(folder / "config.yaml")["training"]["steps"] == 3
    assert at.load_link(folder).channel.correlation == MEDIUM


def test_a_new_file_keeps_the_uplinks_name(tmp_path):
    link = at.Link(at.AFDM(128), at.ChannelModel(correlation=(0.9, 0.3)), rx_antennas=2)
    at.save_detector(at.UnfoldedEP(1), tmp_path / "new.safetensors", link)
    assert at.load_link(tmp_path / "new.safetensors").channel.correlation == "medium"


def test_the_shipped_link_is_that_of_its_config():
    configured = read_config("mimo-16qam-ep")["links"][1]["channel"]["correlation"]
    assert at.load_link("mimo-16qam-ep", index=1).channel.correlation == configured == MEDIUM_A
