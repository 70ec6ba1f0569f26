"""Real processes: signals, kills and torch.distributed."""

import os
import signal
import subprocess
import sys
import time

import pytest
import torch
from helpers import ROOT, TINY, assert_near, read_rows, weights

from afbm_torch.cli import main

RUN = [*TINY, "--prototype", "hermite", "phydyas", "--steps", "120", "--training.batch_size", "5"]
RUN += ["--training.checkpoint_every", "1", "--training.validate_every", "60"]
TRAIN = [sys.executable, str(ROOT / "train.py")]
# Dies in the third save of a checkpoint, with half of it written.
KILLED_IN_A_SAVE = """
import itertools, os, pathlib, signal, sys
from afbm_torch.cli import main
saves, write = itertools.count(1), pathlib.Path.write_bytes
def dying(path, content):
    if "last.ckpt" in path.name and next(saves) == 3:
        write(path, content[: len(content) // 2])
        os.kill(os.getpid(), signal.SIGKILL)
    return write(path, content)
pathlib.Path.write_bytes = dying
main(["train", *sys.argv[1:]])
"""


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole") / "run"
    assert main(["train", *RUN, "--out", str(folder)]) == 0
    return folder


def stopped_after_a_save(command, checkpoint, number):
    before = checkpoint.stat().st_mtime_ns
    process = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    while checkpoint.stat().st_mtime_ns == before and process.poll() is None:
        time.sleep(0.005)
    process.send_signal(number)
    return process.communicate(timeout=120)[1], process.returncode


def test_a_run_survives_kills_and_signals(uninterrupted, tmp_path):
    run = tmp_path / "run"
    killed = subprocess.run(
        [sys.executable, "-c", KILLED_IN_A_SAVE, *RUN, "--out", run], capture_output=True
    )
    assert killed.returncode == -signal.SIGKILL
    resume = [*TRAIN, "--out", run, "--resume"]
    assert stopped_after_a_save(resume, run / "last.ckpt", signal.SIGKILL)[1] == -signal.SIGKILL
    for number in (signal.SIGINT, signal.SIGTERM):
        message, status = stopped_after_a_save(resume, run / "last.ckpt", number)
        assert status == 128 + number
        assert f"python train.py --out {run} --resume" in message and "Traceback" not in message
    assert main(["train", "--out", str(run), "--resume"]) == 0
    assert torch.equal(weights(run), weights(uninterrupted))
    assert read_rows(run / "results.csv") == read_rows(uninterrupted / "results.csv")


def test_two_processes_train_the_same_weights(uninterrupted, tmp_path):
    subprocess.run(
        [*TRAIN, *RUN, "--trainer.devices", "2", "--out", tmp_path], check=True, timeout=300
    )
    assert '"processes": 2' in (tmp_path / "run.json").read_text()
    assert_near(weights(tmp_path), weights(uninterrupted), 1e-4)


def test_two_processes_sweep_the_same_counts(tmp_path):
    sweep = [
        "evaluate",
        "hermite-qpsk",
        "--config",
        "smoke",
        "--frames",
        "200",
        "--precision",
        "0.3",
    ]
    sweep += ["--evaluation.min_frames", "40", "--importance-sampling"]
    assert main([*sweep, "--out", str(tmp_path / "one")]) == 0
    command = [sys.executable, "-m", "afbm_torch", *sweep, "--trainer.devices", "2"]
    subprocess.run([*command, "--out", tmp_path / "two"], check=True, timeout=300)
    assert read_rows(tmp_path / "one/results.csv") == read_rows(tmp_path / "two/results.csv")
    assert {row["stopped_by"] for row in read_rows(tmp_path / "two/results.csv")} == {
        "precision",
        "frame_limit",
    }


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("from afbm_torch.cli import main; main(['--help']); main(['nonsense'])", "torch numpy"),
        ("import afbm_torch as at; at.AFBM, at.GaBP, at.load_detector", "lightning matplotlib"),
    ],
)
def test_heavy_packages_load_late(code, absent):
    check = f"{code}; import sys; print(sys.modules.keys() & {absent.split()})"
    output = subprocess.run(
        [sys.executable, "-c", check], capture_output=True, text=True, env=os.environ
    )
    assert output.stdout.endswith("set()\n")
