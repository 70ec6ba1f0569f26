"""Exports for `torch.export.load`."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch
from helpers import ROOT, antenna_link, assert_near, perturbed, pilot_link, random_problem
from torch import nn

import afbm_torch as at

STORED = ROOT / "tests/data/programs/gabp-version-1.pt2"


class Gated(at.JointReceiver):
    """A user's receiver with a network in a stage."""

    def __init__(self):
        small = {"layers": 1, "detector_options": {"steps": 1}, "solver_steps": 0, "slots": 1}
        super().__init__(2, **small, network=2, memory=True, any_modulation=True)
        self.gate = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1), nn.Softplus())

    def detector_noise(self, known, fit, noise, tap_error, control):
        assumed = super().detector_noise(known, fit, noise, tap_error, control)
        return assumed * self.gate(noise.log()) * float(known.envelope.max() > 0)


class OneSize(nn.Module):
    def __init__(self):
        super().__init__()
        self.mix = nn.Linear(8, 8)

    def forward(self, y, H, noise_var):
        matched = torch.view_as_real((H.mH @ y[..., None])[..., 0]).flatten(1)
        return self.mix(matched).unflatten(1, (4, 2)) / noise_var[:, None, None]


class Counting(at.GaBP):
    def damp(self, old, new, control):
        return at.Gaussian(new.mean, torch.ones(len(new.mean), 1, 1) * new.variance)


class Branching(at.GaBP):
    def damp(self, old, new, control):
        return new if new.variance.mean() < 0.05 else old


class Noisy(at.GaBP):
    def damp(self, old, new, control):
        return at.Gaussian(new.mean + torch.randn_like(new.mean), new.variance)


@pytest.mark.slow
def test_a_users_receiver_runs_without_afbm_torch_and_keeps_its_flag(tmp_path):
    receiver, link = perturbed(Gated()), pilot_link(share=0.4)
    report = at.export_detector(receiver, tmp_path / "r.pt2", link=link)
    assert "r [B, 240] and noise_var [B]" in report
    r, noise_var = link.frames(range(5)).receive(20)
    r[4] = torch.randn(240, dtype=r.dtype, generator=torch.Generator().manual_seed(0))
    torch.save((r.to(torch.complex128), noise_var), tmp_path / "inputs.pt")
    code = (
        "import sys, torch; sys.modules['afbm_torch'] = None; "
        "torch.save(torch.export.load('r.pt2').module()(*torch.load('inputs.pt')), 'llr.pt')"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    llr, expected = torch.load(tmp_path / "llr.pt"), receiver(r, noise_var, link=link)
    assert_near(llr, expected.llr, 1e-3)
    assert (~llr.flatten(1).any(1)).tolist() == expected.failed.tolist() == [False] * 4 + [True]
    assert str(ROOT).encode() not in (tmp_path / "r.pt2").read_bytes()


@pytest.mark.slow
def test_a_receiver_on_strong_edges_may_estimate_the_noise_and_undo_hardware(afbm):
    plain, parts = pilot_link(symbols=2), [at.PhaseNoise(900), at.IQImbalance(1, 9)]
    link = at.Link(plain.waveform, plain.channel, domain="time", pilot_share=0.4, rx_hardware=parts)
    receiver = at.JointReceiver(1, "gabp", layers=1, solver_steps=0, off_grid=False)
    at.save_detector(perturbed(receiver), "r.safetensors", link)
    assert "alone" in afbm("export", "r.safetensors", "--estimate-noise", "--out", "r.pt2")
    assert "undo hardware" in afbm("export", "r.safetensors", "--out", "r.mat", fails=True)
    r, _ = link.frames(range(2)).receive(12)
    assert_near(torch.export.load("r.pt2").module()(r), receiver(r, link=link).llr, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [lambda: at.NeuralGaBP(1), lambda: at.OAMP(1)], ids=["neural", "exact"]
)
def test_a_detector_takes_any_size_and_scale(make, tmp_path):
    detector = perturbed(make())
    detector.checks_residual = False  # It has a test of its own.
    at.export_detector(detector, tmp_path / "d.pt2")
    loaded = torch.export.load(tmp_path / "d.pt2").module()
    for sizes in ((1, 9, 5), (5, 90, 70)):
        y, H, _ = random_problem(*sizes)
        noise_var = torch.linspace(0.1, 0.3, len(y))
        assert_near(
            loaded(1e-15 * y, 1e-15 * H, 1e-30 * noise_var), detector(y, H, noise_var), 1e-4
        )


@pytest.mark.slow
def test_a_module_of_one_size_is_exported_for_its_link(tmp_path):
    detector, path = OneSize(), tmp_path / "d.pt2"
    with pytest.raises(at.InputError, match="pass link="):
        at.export_detector(detector, path)
    assert "H [B, 6, 4]" in at.export_detector(detector, path, link=at.MatrixLink(6, 4))
    y, H, _ = random_problem(7, 6, 4)
    inputs = y, H, torch.ones(7)
    assert_near(torch.export.load(path).module()(*inputs), detector(*inputs), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("detector", "reason"),
    [
        (Counting(2), r"x\.shape\[0\]"),
        (Noisy(2), "would differ"),
        (Branching(2), r"in `damp`, line \d+ of test_program\.py.*torch\.where"),
    ],
)
def test_a_graph_that_would_be_wrong_is_not_written(detector, reason, tmp_path, capsys):
    with pytest.raises(at.InputError, match=reason):
        at.export_detector(detector, tmp_path / "d.pt2")
    assert not list(tmp_path.iterdir())
    assert "\n" not in capsys.readouterr().err  # The progress stays on its line, and is wiped.


def test_what_does_not_apply_is_refused_at_once(afbm):
    assert "runs a decoder" in afbm("export", "hermite-qpsk-coded", "--out", "r.pt2", fails=True)
    assert "only to a receiver" in afbm(
        "export", "gabp", "--estimate-noise", "--out", "d.pt2", fails=True
    )
    with pytest.raises(at.InputError, match="Pass link="):
        at.export_detector(at.JointReceiver(), "r.pt2")
    with pytest.raises(at.InputError, match=r"only to a \.pt2"):
        at.export_detector(at.GaBP(), "d.mat", link=antenna_link())
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_version_1_loads_and_says_what_it_is():
    with zipfile.ZipFile(STORED) as archive:
        (name,) = (name for name in archive.namelist() if name.endswith("afbm_torch.json"))
        about = json.loads(archive.read(name))
    assert (about["format_version"], about["modulation"]) == (1, "qpsk")
    y, H, _ = random_problem(2, 6, 4)
    inputs = y, H, torch.full((2,), 0.1)
    assert_near(torch.export.load(STORED).module()(*inputs), at.GaBP(1)(*inputs), 1e-5)
