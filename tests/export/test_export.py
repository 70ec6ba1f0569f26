import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import reference
import scipy.io
import torch
from helpers import ALL_OPTIONS, ROOT, assert_near, onnx_llrs, perturbed, random_problem, small_link

import afbm_torch as at

needs_octave = pytest.mark.skipif(not shutil.which("octave"), reason="GNU Octave is not installed")


def octave(code):
    subprocess.run(
        ["octave", "--no-gui", "--norc", "--quiet", "--eval", code], check=True, timeout=120
    )


@pytest.fixture
def no_residual_check(monkeypatch):
    """It would be half of a tiny detector's graph, and has a test of its own."""
    monkeypatch.setattr(at.Detector, "checks_residual", False)


@pytest.mark.parametrize(
    "detector",
    [
        at.UnfoldedGaBP(2, 0.7, "64qam", **ALL_OPTIONS),
        pytest.param(at.NeuralGaBP(1), marks=pytest.mark.slow),
    ],
    ids=["64qam", "neural-on-strong-edges"],
)
def test_onnx_takes_any_size(afbm, no_residual_check, detector):
    at.save_detector(perturbed(detector), "d.safetensors")
    afbm("export", "d.safetensors", "--out", "d.onnx")
    assert "operations (step 2 of 3)" in afbm.warnings
    import onnxruntime  # After the export, which turns its telemetry off.

    session = onnxruntime.InferenceSession("d.onnx")
    assert [(i.name, i.shape) for i in session.get_inputs()] == [
        ("y", ["B", "n", 2]),
        ("H", ["B", "n", "m", 2]),
        ("noise_var", ["B"]),
    ]
    for sizes in ((1, 1, 1), (5, 9, 21)):
        y, H, _ = random_problem(*sizes)
        noise_var = torch.linspace(0.1, 0.3, len(y))
        assert_near(onnx_llrs("d.onnx", y, H, noise_var), detector(y, H, noise_var), 1e-4)
    assert str(ROOT).encode() not in Path("d.onnx").read_bytes()


class Limited(at.UnfoldedGaBP):
    def denoise(self, belief):
        U = belief.weighted_mean
        return super().denoise(at.Belief(U / (1 + 0.3j * U.abs().clamp(0.5, 2)), belief.precision))


class Branching(at.GaBP):
    def damp(self, old, new, control):
        return new if new.variance.mean() > 0.5 else old


@pytest.mark.parametrize(
    "detector",
    [
        Limited(2),
        pytest.param(
            at.UnfoldedEP(1, 1, group_size=2, safeguards=True, exact_up_to=3),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["stage", "ep"],
)
def test_onnx_holds_what_the_stages_do(afbm, no_residual_check, detector):
    at.export_detector(perturbed(detector), "d.onnx")
    import onnx

    assert onnx.load("d.onnx").opset_import[0].version == 20
    y, H, _ = random_problem(2, 20, 3)
    llr = onnx_llrs("d.onnx", y * 1e-18, H * 1e-18, torch.full((2,), 1e-37))
    assert_near(llr, detector(y, H, 0.1), 1e-4)


@pytest.mark.parametrize(
    ("detector", "file", "reason"),
    [
        (Limited(2), "d.mat", "may have changed"),
        (Branching(2), "d.onnx", "cannot be exported"),
        (at.GaBP(301), "d.onnx", "limit is 300"),
        (at.UnfoldedEP(2, exact_up_to=200), "d.onnx", "Lower its exact_up_to"),
    ],
)
def test_a_change_that_a_format_cannot_hold_is_refused(afbm, detector, file, reason):
    at.save_detector(detector, "d.safetensors")
    allow = ["--allow-class", f"{__name__}.{type(detector).__name__}"]
    assert reason in afbm("export", "d.safetensors", "--out", file, *allow, fails=True)
    assert not Path(file).exists()


@needs_octave
@pytest.mark.parametrize(
    "detector",
    [
        at.GaBP(1),
        at.GaBP(3, 1.0, "64qam"),
        at.UnfoldedGaBP(4, split_damping=True),
        at.UnfoldedGaBP(4, 0.7, "16qam", residual_adaptive=True),
        at.UnfoldedGaBP(4, 0.7, "16qam", **ALL_OPTIONS),
        at.UnfoldedEP(4, 3, "16qam", group_size=10),
        at.GaBP(3, strong_edges=0),
        at.GaBP(3, strong_edges=1),
        at.UnfoldedGaBP(4, 0.7, "16qam", **ALL_OPTIONS, strong_edges=40, noise_floor=0.08),
        at.UnfoldedEP(4, 3, "16qam", group_size=10, safeguards=True),
        at.UnfoldedEP(4, 3, "64qam", group_size=10, safeguards=True, exact_up_to=64),
    ],
)
def test_the_matlab_function_gives_our_llrs(afbm, detector):
    at.save_detector(perturbed(detector), "d.safetensors")
    afbm("export", "d.safetensors", "--out", "d.mat")
    frames = small_link(detector.modulation).frames([0], dtype=torch.complex128)
    y, noise_var = frames.observe(15)
    scipy.io.savemat(
        "in.mat", {"y": y.numpy(), "H": frames.H.dense()[0].numpy(), "s": noise_var.item()}
    )
    octave(
        "d = load('d.mat'); load('in.mat'); own = afbm_detect(d, y, sparse(H), s);"
        "test = afbm_detect(d, d.test_y, d.test_H, d.test_noise_var);"
        "save('-v7', 'out.mat', 'own', 'test')"
    )
    out = scipy.io.loadmat("out.mat")
    assert_near(out["own"], detector(y, frames.H.dense(), noise_var)[0], 1e-5)
    assert_near(out["test"], scipy.io.loadmat("d.mat")["test_llr"], 1e-5)


@pytest.mark.parametrize("suffix", [pytest.param("mat", marks=needs_octave), "onnx", "pt2"])
@torch.no_grad()
def test_an_export_checks_the_residual_and_falls_back_where_it_can(afbm, suffix):
    detector = at.UnfoldedEP(1, 1, "16qam", residual_weight=1e-4, lmmse_fallback=True).eval()
    detector.weights["alpha"].fill_(3)
    said = at.export_detector(detector, f"d.{suffix}")
    frames = at.MatrixLink(40, 36, "16qam", correlation=0.7).frames([0])
    (y, noise_var), H = frames.observe(40), frames.H.dense()
    linear = detector(y, H, noise_var)
    detector.lmmse_fallback = False
    checked, raw = detector(y, H, noise_var), detector.train()(y, H, noise_var)
    assert min((checked - other).abs().max() for other in (linear, raw)) > 1
    if suffix == "onnx":
        assert "leaves out lmmse_fallback" in said
        assert_near(onnx_llrs("d.onnx", y, H, noise_var.float()), checked, 1e-3)
    elif suffix == "pt2":
        assert_near(torch.export.load("d.pt2").module()(y, H, noise_var), linear, 1e-3)
    else:
        scipy.io.savemat("in.mat", {"y": y.numpy(), "H": H[0].numpy(), "s": noise_var.item()})
        octave(
            "d = load('d.mat'); load('in.mat'); linear = afbm_detect(d, y, H, s);"
            "checked = afbm_detect(rmfield(d, 'lmmse_fallback'), y, H, s);"
            "save('-v7', 'out.mat', 'linear', 'checked')"
        )
        out = scipy.io.loadmat("out.mat")
        assert_near(out["linear"], linear[0], 1e-3)
        assert_near(out["checked"], checked[0], 1e-3)


@needs_octave
@pytest.mark.parametrize("version", [1, 2, 6])
def test_the_matlab_function_runs_the_exports_of_every_version(afbm, version):
    afbm("export", "gabp", "--out", "new.mat")
    for name in ("gabp", "ep"):
        path = shutil.copy(ROOT / f"tests/data/version_{version}/{name}-export.mat", "d.mat")
        octave(
            "d = load('d.mat'); llr = afbm_detect(d, d.test_y, d.test_H, d.test_noise_var);"
            "save('-v7', 'out.mat', 'llr')"
        )
        stored = scipy.io.loadmat(path)
        assert stored["format_version"].item() == version
        assert_near(scipy.io.loadmat("out.mat")["llr"], stored["test_llr"], 1e-5)


@needs_octave
def test_frames_saved_by_octave(afbm):
    octave(
        "bits = logical([0 1; 1 1; 1 0]); H = sparse(2i * eye(4, 3)); noise_var = 0.1;"
        "note = 'text'; y = H * (1 - 2 * bits) * [1; 1i] / sqrt(2); save('-v7', 'in.mat')"
    )
    assert "BER 0.0000e+00" in afbm("detect", "hermite-qpsk", "in.mat", "--out", "out.mat")
    octave("load('out.mat'); assert(squeeze(bits), [0 1; 1 1; 1 0]); save('text.mat')")
    assert "Octave's own format" in afbm(
        "detect", "lmmse", "text.mat", "--out", "x.mat", fails=True
    )


def test_json_holds_the_schedule_and_a_test_vector(afbm):
    detector = perturbed(at.UnfoldedGaBP(5))
    at.save_detector(detector, "d.safetensors")
    afbm("export", "d.safetensors", "--out", "d.json")
    stored = json.loads(Path("d.json").read_text())
    assert (len(stored["mean_damping"]), len(stored["alpha"])) == (4, 5)
    y, H = (np.array(stored[name]) @ [1, 1j] for name in ("test_y", "test_H"))
    problem = (y, H, stored["test_noise_var"], stored["mean_damping"], stored["alpha"], "qpsk")
    assert_near(stored["test_llr"], reference.gabp(*problem), 1e-5)
    assert stored["modulation"] == detector.modulation


@pytest.mark.parametrize(
    ("detector", "file", "reason"),
    [
        ("lmmse", "d.onnx", "linear system"),
        ("lmmse", "d.mat", "no schedule"),
        ("gabp", "d.pt", ".onnx, .mat"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(afbm, detector, file, reason):
    assert reason in afbm("export", detector, "--out", file, fails=True)
    assert not list(Path().iterdir())


class Grouped(at.Detector):
    """Its number of groups is 1 on a small H."""

    def beliefs(self, problem):
        matched, energies = problem.H.adjoint(problem.y), problem.H.column_energy
        means = torch.nn.functional.avg_pool1d(energies[:, None], 64, ceil_mode=True)[:, 0]
        level = (means + means.mean(1, keepdim=True).expand_as(means)).tanh()
        return [at.Belief(matched, level[:, torch.arange(energies.shape[1]) // 64])]


def test_onnx_of_a_stage_with_groups_of_symbols_takes_any_size(afbm):
    at.export_detector(Grouped(), "d.onnx")
    for symbols in (5, 200):
        y, H, _ = random_problem(2, 210, symbols)
        assert_near(onnx_llrs("d.onnx", y, H, torch.ones(2)), Grouped()(y, H, 1.0), 1e-4)
