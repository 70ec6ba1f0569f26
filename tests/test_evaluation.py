import io
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from helpers import MODULATIONS, read_rows, small_link

import afbm_torch as at
from afbm_torch.cli import main
from afbm_torch.evaluation.tuning import best_damping
from afbm_torch.settings.sections import Evaluation

QUICK = {"snr_db": [6, 12], "frames": 48, "tuning_frames": 16, "progress": False}
SMALL = ["--config", "smoke", "--prototype", "hermite", "--frames", 32]


def matched_filter(y, H, noise_var):
    return -torch.view_as_real((H.mH @ y[..., None])[..., 0])


@pytest.mark.parametrize(
    "wave", [at.AFDM(64), at.OFDM(16, 4, 4), at.OTFS(8, 8)], ids=lambda w: w.label
)
@pytest.mark.parametrize("modulation", MODULATIONS)
def test_orthogonal_waveforms_meet_the_awgn_curve(wave, modulation):
    link, snr_db = at.Link(wave, at.ChannelModel("awgn"), modulation), 3.0 * len(modulation) - 6
    settings = {"snr_db": [snr_db], "frames": 400, "batch_size": 100, "gabp_iterations": 2}
    rows = at.evaluate(
        link=link, baselines=["lmmse", "gabp", "mf_bound"], progress=False, **settings
    ).rows
    expected = link.constellation.awgn_ber(torch.tensor(10 ** (snr_db / 10))).item()
    deviation = np.sqrt(expected / rows[0]["bits"])
    assert [row["ber"] for row in rows] == pytest.approx([expected] * 3, abs=3.5 * deviation)


def test_paper_size_ber_meets_the_check_values():
    settings = {"snr_db": [10], "frames": 256, "importance_sampling": True, "gabp_iterations": 5}
    results = at.evaluate(
        link=at.Link(at.AFBM()), baselines=["lmmse", "gabp", "mf_bound"], progress=False, **settings
    )
    for row, expected in zip(results.rows, (1.8e-2, 1.4e-2, 1.0e-2), strict=True):
        assert row["ber_low"] < expected < row["ber_high"]


@pytest.mark.parametrize(
    "name",
    [
        "hermite-qpsk",
        "phydyas-qpsk",
        "hermite-16qam",
        "phydyas-16qam",
        "hermite-16qam-ep",
        "phydyas-16qam-ep",
    ],
)
def test_shipped_detectors_beat_lmmse(name):
    settings = {"snr_db": [12 if "qpsk" in name else 20], "frames": 48, "importance_sampling": True}
    learned, lmmse = at.evaluate(name, baselines=["lmmse"], progress=False, **settings).rows
    assert learned["waveform"] == f"afbm-{name.split('-')[0]}"
    assert learned["ber"] < 0.95 * lmmse["ber"]


def test_all_detectors_see_the_same_frames_and_layers_are_reported():
    results = at.evaluate({"twin": at.GaBP(3)}, small_link(), baselines=["gabp"], **QUICK)
    twins = [row["ber"] for row in results.rows if row["detector"] == "twin"]
    assert twins == [r["ber"] for r in results.layers if (r["detector"], r["layer"]) == ("gabp", 3)]


def test_a_point_says_why_it_stopped():
    settings = QUICK | {"snr_db": [0, 60], "frames": 400, "precision": 0.2, "min_frames": 32}
    low, high = at.evaluate(link=small_link(), baselines=["lmmse"], **settings).rows
    assert (low["stopped_by"], high["stopped_by"], high["frames"]) == (
        "precision",
        "frame_limit",
        400,
    )
    assert low["ber_high"] - low["ber_low"] <= 0.4 * low["ber"] and low["frames"] < 400
    assert high["bit_errors"] == 0 < high["ber_high"]


def test_tuning_finds_the_best_damping_and_sees_no_test_frames(monkeypatch):
    link, streams = small_link(), set()
    frames = link.frames(range(200), stream="validation", importance_sampling=True)
    y, noise_var = frames.observe(12)

    def errors(damping):
        return (
            ((at.GaBP(3, damping)(y, frames.H, noise_var) > 0) != frames.bits).sum((1, 2))
            * frames.weight
        ).sum()

    draw = link.frames
    monkeypatch.setattr(link, "frames", lambda *a, **k: streams.add(k["stream"]) or draw(*a, **k))
    found = best_damping(link, 3, 12, frames=200, batch=50, seed=0, start=0.1)
    assert errors(found) <= 1.05 * min(errors(step / 10) for step in range(1, 11))
    assert streams == {"validation"}


def test_the_default_tuning_sees_enough_frames_to_meet_rare_divergence():
    assert Evaluation().tuning_frames >= 512


def test_an_interrupted_or_extended_sweep_gives_the_same_counts(tmp_path):
    calls = []

    def fragile(y, H, noise_var):
        calls.append(len(y))
        if calls == [4, 16, 16, 16, 16]:
            raise KeyboardInterrupt
        return matched_filter(y, H, noise_var)

    with pytest.raises(KeyboardInterrupt):
        at.evaluate({"own": fragile}, small_link(), out=tmp_path, **QUICK | {"frames": 40})
    at.evaluate({"own": fragile}, small_link(), out=tmp_path, **QUICK | {"frames": 40})
    # The signature, the stored batch once more at both SNRs, and only then the frames that are new.
    assert calls[5:12] == [4, 16, 16, 16, 16, 8, 8]
    resumed = at.evaluate({"own": fragile}, small_link(), out=tmp_path, **QUICK)
    assert resumed.rows == at.evaluate({"own": matched_filter}, small_link(), **QUICK).rows
    with pytest.raises(ValueError, match=r"channel\.paths \(was 3, now 2\)"):
        at.evaluate({"own": fragile}, small_link(paths=2), out=tmp_path, **QUICK)


@pytest.mark.parametrize(
    ("detector", "cause"),
    [
        (lambda *inputs: matched_filter(*inputs) * np.nan, "NaN"),
        (lambda *inputs: matched_filter(*inputs)[..., 0], "shape"),
        (at.LMMSE("16qam"), "16qam"),
    ],
)
def test_a_detector_without_a_ber_is_an_error(detector, cause):
    with pytest.raises(ValueError, match=cause):
        at.evaluate(detector, small_link(), **QUICK)


@pytest.mark.renders
def test_files_hold_the_same_numbers_and_names_stay_text(tmp_path):
    name = r"=SUM(A1) $\bad{ %_"
    results = at.evaluate(
        {name: matched_filter}, small_link(), out=tmp_path, baselines=["lmmse"], **QUICK
    )
    rows, bers = read_rows(tmp_path / "results.csv"), [row["ber"] for row in results.rows]
    required = "waveform,detector,snr_db,frames,bits,bit_errors,ber,ber_low,ber_high,"
    assert ",".join(rows[0]).startswith(required)
    assert [row["detector"] for row in rows[:2]] == [f"'{name}", "lmmse"]
    assert [int(r["bit_errors"]) / int(r["bits"]) for r in rows] == pytest.approx(bers)
    assert scipy.io.loadmat(tmp_path / "results.mat")["ber"].ravel() == pytest.approx(bers)
    header = (tmp_path / "results.dat").read_text().split("\n")[0].split()
    assert header[1] == "afbm-hermite-SUM-A1-bad"
    table = np.loadtxt(tmp_path / "results.dat", skiprows=1)
    assert table[:, header.index("afbm-hermite-lmmse")] == pytest.approx(bers[1::2], rel=1e-5)
    assert (tmp_path / "ber.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_pgfplots_reads_the_table(tmp_path):
    if subprocess.run(["kpsewhich", "pgfplots.sty"], capture_output=True).returncode:
        pytest.skip("pgfplots is not installed")
    at.evaluate(
        link=small_link(), out=tmp_path, baselines=["lmmse"], **QUICK | {"snr_db": [0, 6, 60]}
    )
    (tmp_path / "plot.tex").write_text(
        r"\documentclass{article}\usepackage{pgfplots}\begin{document}\begin{tikzpicture}"
        r"\begin{semilogyaxis}\addplot table[x=snr, y=afbm-hermite-lmmse] {results.dat};"
        r"\end{semilogyaxis}\end{tikzpicture}\end{document}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "plot.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0


def test_the_command_changes_the_link_and_its_config_repeats_it(afbm):
    changes = ["--paths", 2, "--doppler", 1, "--snr", "−2", 8, "--baselines", "lmmse"]
    assert "2 paths" in afbm("evaluate", *SMALL, "phydyas-qpsk", *changes, "--out", "a")
    afbm("evaluate", "phydyas-qpsk", "--config", "a/config.yaml", "--out", "b")
    assert read_rows("a/results.csv") == read_rows("b/results.csv")
    assert {(r["waveform"], r["snr_db"]) for r in read_rows("a/results.csv")} == {
        ("afbm-hermite", "-2"),
        ("afbm-hermite", "8"),
    }
    assert "weights" in afbm(
        "evaluate", "hermite-qpsk", "--config", "a/config.yaml", "--out", "b", fails=True
    )


def test_the_command_takes_a_users_classes(afbm):
    Path("own_parts.py").write_text(
        "import torch, afbm_torch as at\n"
        "class Plain(at.Waveform):\n"
        "    def __init__(self, size: int): super().__init__(size, size)\n"
        "    def forward(self, x): return x\n"
        "class Slicer(torch.nn.Module):\n"
        "    def forward(self, y, H, noise_var): return -torch.view_as_real(y)\n"
    )
    own = [
        "--waveform",
        "own_parts.Plain",
        "--link.waveform.size",
        "2e1",
        "--detector",
        "own_parts.Slicer",
    ]
    afbm("evaluate", *own, "--profile", "awgn", "--snr", 3, "--baselines", "lmmse", "--out", "a")
    slicer, lmmse = read_rows("a/results.csv")
    assert (slicer["waveform"], slicer["detector"]) == ("plain", "Slicer")
    assert slicer["bit_errors"] == lmmse["bit_errors"] != "0"


def test_a_training_configs_detector_is_not_passed_off_as_trained(afbm):
    afbm("evaluate", *SMALL, "--snr", 8, "--baselines", "lmmse", "--out", "a")
    assert [row["detector"] for row in read_rows("a/results.csv")] == ["lmmse"]


def test_reproduce_makes_the_waveform_figure(afbm):
    afbm("reproduce", "waveforms", "--quick", "--out", "a")
    afdm, hermite, phydyas = read_rows("a/waveforms-quick/P192/waveforms.csv")
    emissions = [float(row["psd_db_beyond_0.75_bandwidths"]) for row in (afdm, hermite, phydyas)]
    assert emissions == sorted(emissions, reverse=True)
    assert float(hermite["sir_db"]) == pytest.approx(20.34, abs=0.01)


@pytest.mark.parametrize("link", [at.AFBM(), "hermite", [at.AFBM()], 3])
def test_what_is_no_link_is_refused(link):
    with pytest.raises(at.InputError, match=r"must be an at\.Link"):
        at.evaluate(at.LMMSE(), link)


def test_a_command_runs_on_a_narrow_console_and_without_torch_distributed(tmp_path, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr("sys.stdout", console)
    monkeypatch.setattr("torch.distributed.is_available", lambda: False)
    monkeypatch.delattr("torch.distributed.is_initialized")
    flags = ["--waveform", "matrix", "--frames", "1", "--baselines", "lmmse"]
    assert main(["evaluate", *flags, "--out", str(tmp_path / "β")]) == 0
    assert console.buffer.getvalue().endswith(b"\\u03b2\n")
    assert main(["evaluate", *flags, "--trainer.devices", "2"]) == 2
