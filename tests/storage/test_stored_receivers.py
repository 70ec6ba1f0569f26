"""Stored receivers: those of release 7131c64, which work on a grid of lags, and later ones."""

import shutil

import numpy as np
import pytest
import scipy.io
import torch
from helpers import ROOT, assert_near, pilot_link, read_rows

import afbm_torch as at

pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
STORED = ROOT / "tests" / "data" / "receiver"


class Unaligned(at.JointReceiver):
    def align(self, known, belief, control, prior=None):
        return at.Gaussian(*self.constellation.denoise(*belief))


@pytest.mark.filterwarnings("error::afbm_torch.storage.detector_file.ChangedClassWarning")
@pytest.mark.parametrize("name", ["hermite-qpsk-joint", "hermite-16qam-joint", "subclass"])
@torch.no_grad()
def test_they_give_what_they_gave_also_when_stored_again(name, tmp_path):
    receiver = at.load_receiver(STORED / f"{name}.safetensors", classes=[Unaligned])
    at.save_detector(receiver, tmp_path / "again.safetensors")
    again = at.load_receiver(tmp_path / "again.safetensors", classes=[Unaligned])
    link = pilot_link(receiver.modulation, fractional_delays=name == "subclass")
    for one in (receiver, again):
        llr = one(*link.frames([0]).receive(14), link=link).llr
        assert_near(llr, np.load(STORED / "llr.npz")[name], 1e-3)


def test_fine_tuning_keeps_them_on_the_grid(tmp_path):
    start, test = STORED / "hermite-qpsk-joint.safetensors", {"frames": 2, "baselines": []}
    plan = {"steps": 1, "batch_size": 2, "validation_frames": 2, "progress": False}
    at.train(start, pilot_link(), out=tmp_path, evaluation=test, show_untrained=False, **plan)
    before, after = at.load_receiver(start), at.load_receiver(tmp_path)
    assert (
        not after.off_grid and 0 < (after.coefficients() - before.coefficients()).abs().max() < 0.1
    )


@pytest.mark.filterwarnings("ignore::afbm_torch.TrainingRangeWarning")
def test_a_sweep_of_a_shipped_name_counts_it_and_its_baselines_again(tmp_path):
    def rows(source, folder):
        detectors = {"shipped": source, "lmmse_given": at.LMMSE()}
        plan = {"snr_db": [10], "frames": 16, "tuning_frames": 8, "progress": False}
        baselines = ["joint_tuned", "pilot_lmmse", "gabp"]
        at.evaluate(detectors, pilot_link(), out=folder, baselines=baselines, **plan)
        return [(row["detector"], row["ber"]) for row in read_rows(folder / "results.csv")]

    then = [(row["detector"], row["ber"]) for row in read_rows(STORED / "sweep" / "results.csv")]
    kept, renewed = (shutil.copytree(STORED / "sweep", tmp_path / name) for name in "ab")
    corrected = "corrected shipped; joint_tuned; pilot_lmmse, which"
    with pytest.warns(UserWarning, match=corrected):  # Its steps never reach their limit here.
        assert rows(STORED / "hermite-qpsk-joint.safetensors", kept) == then
    with pytest.warns(UserWarning, match=corrected):
        assert rows("hermite-qpsk-joint", renewed) == rows("hermite-qpsk-joint", tmp_path / "fresh")
    assert (renewed / "sweep-version-3.npz").exists()


def test_a_receiver_off_the_grid_gives_the_llrs_of_its_export_and_resumes(afbm):
    stored = ROOT / "tests" / "data" / "version_5" / "receiver"
    receiver = at.load_receiver(shutil.copytree(stored, "run"))
    afbm("export", "run", "--out", "now.mat")
    for path in (
        "now.mat",
        stored / "export.mat",
        stored.parents[1] / "version_6" / "receiver-export.mat",
        stored.parents[1] / "version_7" / "receiver-export.mat",
    ):
        export = scipy.io.loadmat(path, simplify_cells=True)
        estimate = receiver(torch.tensor(export["test_r"])[None], export["test_noise_var"])
        assert_near(estimate.llr[0], export["test_llr"], 1e-4)
        assert_near(export["coefficients"], receiver.coefficients(), 1e-6)
        assert export["off_grid"] and export["delay_span"].tolist() == [-2.5, 5.5]
    afbm("train", "--out", "run", "--resume", "--steps", 3)
    afbm("train", "--config", stored / "config.yaml", "--steps", 3, "--out", "again")
    assert_near(*(at.load_receiver(run).coefficients() for run in ("run", "again")), 1e-3)


@pytest.mark.filterwarnings("ignore:This release has corrected")
def test_a_run_from_a_shipped_name_goes_on_from_the_weights_that_the_name_had(afbm):
    stored = ROOT / "tests" / "data" / "version_5" / "fine-tuned"
    shutil.copytree(stored, "run")
    afbm("train", "--out", "run", "--resume", "--steps", 2)
    afbm("train", "--config", stored / "config.yaml", "--steps", 2, "--out", "again")
    start = at.load_receiver("general-16qam-joint-0.3.0").coefficients()
    for run in ("run", "again"):  # Each step of Adam moves a weight by about 0.03 at most.
        assert 0.03 < (at.load_receiver(run).coefficients() - start).abs().max() < 0.07
    then, now = (read_rows(f"{run}/results.csv")[-1] for run in (stored, "run"))
    assert (now["detector"], now["layers"]) == ("joint_start", "8")
    assert int(now["bit_errors"]) == pytest.approx(int(then["bit_errors"]), rel=0.02)


def test_former_settings_over_a_name_with_new_weights_are_told_of_the_former_ones(afbm):
    flags = ["--config", "hermite-qpsk-coded", "--from", "phydyas-qpsk-joint"]
    assert "or start from phydyas-qpsk-joint-0.3.0" in afbm("train", *flags, fails=True)
