"""Real processes: signals, kills and torch.distributed."""

import os
import shlex
import signal
import socket
import subprocess
import sys
import time

import pytest
import torch
from helpers import ROOT, TINY, assert_near, read_rows, weights

from afbm_torch import processes
from afbm_torch.cli import main

RUN = [*TINY, "--prototype", "hermite", "phydyas", "--steps", "60", "--training.batch_size", "5"]
RUN += ["--training.checkpoint_every", "1", "--training.validate_every", "30"]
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


def slurm_task(rank, count):
    """What `srun -n COUNT` sets, on this machine's loopback address."""
    values = dict.fromkeys(("NTASKS", "STEP_NUM_TASKS"), count) | {"NNODES": 1, "NODEID": 0}
    values |= {
        "PROCID": rank,
        "LOCALID": rank,
        "JOB_ID": 7,
        "JOB_NAME": "job",
        "NODELIST": "127.0.0.1",
    }
    return {f"SLURM_{name}": str(value) for name, value in values.items()}


def stopped_after_a_save(command, checkpoint, number):
    before = checkpoint.stat().st_mtime_ns
    process = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    while checkpoint.stat().st_mtime_ns == before and process.poll() is None:
        time.sleep(0.005)
    process.send_signal(number)
    return process.communicate(timeout=120)[1], process.returncode


@pytest.mark.slow
def test_a_run_survives_kills_and_signals(uninterrupted, tmp_path):
    run = tmp_path / "run"
    killed = subprocess.run(
        [sys.executable, "-c", KILLED_IN_A_SAVE, *RUN, "--out", run], capture_output=True
    )
    assert killed.returncode == -signal.SIGKILL
    resume = [*TRAIN, "--out", run, "--resume"]
    assert stopped_after_a_save(resume, run / "last.ckpt", signal.SIGKILL)[1] == -signal.SIGKILL
    # It names the interpreter in full where `python` is another one.
    words = [str(word) for word in resume[1:]]
    again = [f"Resume with: {shlex.join([name, *words])}" for name in ("python", sys.executable)]
    for number in (signal.SIGINT, signal.SIGTERM):
        message, status = stopped_after_a_save(resume, run / "last.ckpt", number)
        assert status == 128 + number
        assert any(line in message for line in again) and "Traceback" not in message
    assert main(["train", "--out", str(run), "--resume"]) == 0
    assert torch.equal(weights(run), weights(uninterrupted))
    assert read_rows(run / "results.csv") == read_rows(uninterrupted / "results.csv")


@pytest.mark.slow
def test_two_processes_train_the_same_weights(
    uninterrupted, tmp_path, tmp_path_factory, monkeypatch
):
    """Inside one SLURM task, and with a space in the temporary folder's name."""
    (spaced := tmp_path_factory.mktemp("temporary") / "with a space").mkdir()
    monkeypatch.setenv("TMPDIR", str(spaced))
    for name, value in slurm_task(0, 1).items():
        monkeypatch.setenv(name, value)
    subprocess.run(
        [*TRAIN, *RUN, "--trainer.devices", "2", "--out", tmp_path], check=True, timeout=300
    )
    assert '"processes": 2' in (tmp_path / "run.json").read_text()
    assert_near(weights(tmp_path), weights(uninterrupted), 1e-4)


@pytest.mark.slow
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
    command = [sys.executable, "-m", "afbm_torch", *sweep, "--out", tmp_path / "two"]
    with socket.create_server(("127.0.0.1", 0)) as free:
        local = {"MASTER_PORT": str(free.getsockname()[1]), "GLOO_SOCKET_IFNAME": "lo"}
    tasks = [subprocess.Popen(command, env=os.environ | local | slurm_task(i, 2)) for i in range(2)]
    assert [task.wait(300) for task in tasks] == [0, 0]
    assert read_rows(tmp_path / "one/results.csv") == read_rows(tmp_path / "two/results.csv")
    assert {row["stopped_by"] for row in read_rows(tmp_path / "two/results.csv")} == {
        "precision",
        "frame_limit",
    }


def test_a_folder_in_use_is_refused_and_a_killed_holder_frees_it(afbm):
    hold = (
        "import pathlib; from afbm_torch.io.locks import locked_folder\n"
        "with locked_folder(pathlib.Path('a')): print(flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", hold], stdin=-1, stdout=-1) as holder:
        holder.stdout.readline()
        for command in ("train", "evaluate"):
            assert "in use" in afbm(command, *TINY, "--out", "a", fails=True)
        holder.kill()
    assert "no sweep to resume" in afbm("evaluate", *TINY, "--out", "b", "--resume", fails=True)
    assert "no run to resume" in afbm("train", *TINY, "--out", "b", "--resume", fails=True)
    afbm("evaluate", *TINY, "--out", "a")


@pytest.mark.parametrize(("visible", "index"), [(1, 0), (4, 3)])
def test_a_task_takes_a_gpu_that_it_can_see(monkeypatch, visible, index):
    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: visible)
    assert processes.device("cuda").index == index
