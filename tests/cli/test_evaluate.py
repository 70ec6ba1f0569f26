import io
from pathlib import Path

import pytest
from helpers import read_rows

from afbm_torch.cli import main

SMALL = ["--config", "smoke", "--prototype", "hermite", "--frames", 32]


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


@pytest.mark.costs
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


@pytest.mark.slow
def test_reproduce_makes_the_waveform_figure(afbm, monkeypatch):
    # The amplifier's curves would take most of the time, and have tests of their own.
    monkeypatch.setattr("afbm_torch.reports.waveforms.least_back_off", lambda *_, **__: None)
    afbm("reproduce", "waveforms", "--quick", "--out", "a")
    assert Path("a/waveforms-quick/P192/waveforms.pdf").exists()
    afdm, hermite, phydyas = read_rows("a/waveforms-quick/P192/waveforms.csv")
    emissions = [float(row["psd_db_beyond_0.75_bandwidths"]) for row in (afdm, hermite, phydyas)]
    assert emissions == sorted(emissions, reverse=True)
    assert float(hermite["sir_db"]) == pytest.approx(20.34, abs=0.01)


def test_a_command_runs_on_a_narrow_console_and_without_torch_distributed(tmp_path, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr("sys.stdout", console)
    monkeypatch.setattr("torch.distributed.is_available", lambda: False)
    monkeypatch.delattr("torch.distributed.is_initialized")
    flags = ["--waveform", "matrix", "--frames", "1", "--baselines", "lmmse"]
    assert main(["evaluate", *flags, "--out", str(tmp_path / "β")]) == 0
    assert console.buffer.getvalue().endswith(b"\\u03b2\n")
    assert main(["evaluate", *flags, "--trainer.devices", "2"]) == 2
