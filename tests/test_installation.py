import os
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, TINY

RUN = [*TINY, "--prototype", "hermite", "phydyas", "--steps", "120", "--training.batch_size", "5"]
RUN += ["--training.checkpoint_every", "1", "--training.validate_every", "60"]


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
def test_make_refuses_an_old_python_and_leaves_nothing(tmp_path):
    old = tmp_path / "old"
    old.write_text(
        f'#!/bin/sh\nexec {sys.executable} -c "import sys; sys.version_info = (3, 9); $2"'
    )
    old.chmod(0o755)
    command = ["make", "-f", ROOT / "Makefile", "venv", f"PYTHON={old}"]
    made = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert made.returncode and "3.11 or later" in made.stderr and not (tmp_path / ".venv").exists()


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
