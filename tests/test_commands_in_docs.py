"""Every command that the docs show runs as it is written, with flags added that make it short."""

import re
import shlex

import pytest
from helpers import ROOT

from afbm_torch.cli import reproduce
from afbm_torch.evaluation.complexity import Cost

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# These install or watch.
NOT_OURS = ("make ", "python3 -m venv ", "pip install ", "tensorboard ")
SWEEP = "--frames 2 --evaluation.tuning_frames 1"
SHORTER = {
    "evaluate": SWEEP,
    "train": f"{SWEEP} --steps 1 --training.batch_size 2 --training.validation_frames 1",
    "sense": "--frames 2 --snr 10",
    "generate": "--frames 2",
    "waveform": "--frames 50",
    "reproduce": "--trainer.devices 1",
}
# A learned pilot fits only its own frame.
SMALL_FRAME = "--link.waveform.symbols 2 --link.pilot_sequence null"


def made_up_costs(case, *_):
    """Counting takes longer than the rest of a short sweep, and one figure needs some."""
    return {name: Cost(1.0, 10 ** (6 + i), 0) for i, name in enumerate(case.curves)}


def commands(page):
    """Those of its shell blocks, and of a table's cells, in their order."""
    found = re.findall(r"```sh\n(.*?)```|\| `(afbm [^`]*)` \|", page.read_text("utf-8"), re.DOTALL)
    lines = (line for block, cell in found for line in (block or cell).splitlines())
    return [line for line in lines if not line.startswith(NOT_OURS)]


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda page: page.name)
def test_the_commands_run(page, afbm, monkeypatch):
    # No flag makes these short. They have tests of their own.
    for name in reproduce.STUDIES:
        monkeypatch.setitem(reproduce.STUDIES, name, lambda *_: None)
    monkeypatch.setattr("afbm_torch.reports.waveforms.least_back_off", lambda *_, **__: None)
    monkeypatch.setattr("afbm_torch.experiments.evaluate.costs", made_up_costs)
    for line in commands(page):
        program, *words = shlex.split(line.replace("python train.py", "afbm train"), comments=True)
        assert program == "afbm", line
        added = SHORTER.get(words[0], "") * (words[:2] != ["sense", "echoes.npz"])
        if words[0] in ("evaluate", "train") and not re.search(r"waveform (otfs|afbm)", line):
            added += f" {SMALL_FRAME}"
        afbm(*words, *added.split())
