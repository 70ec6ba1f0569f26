"""A kernel stands in for torch code only while that is unchanged."""

import os
import shutil
import subprocess
import sys
from functools import partial
from importlib import import_module

import pytest
import torch
from helpers import ALL_OPTIONS, ROOT, assert_near, random_problem, small_link

import afbm_torch as at
from afbm_torch.channels.propagation import Taps
from afbm_torch.copies import changed_modules
from afbm_torch.detectors.ep import solver
from afbm_torch.detectors.gabp import fused
from afbm_torch.detectors.gabp.stages import GaBPStages
from afbm_torch.detectors.problem import checked_problem
from afbm_torch.link import fast
from afbm_torch.link.front_end import FrontEnd
from afbm_torch.modulation import Constellation
from afbm_torch.operators.base import DenseOperator
from afbm_torch.operators.block_cholesky import multiply
from afbm_torch.waveforms.base import Window


def observed(modulation="16qam", **options):
    frames = small_link(modulation).frames(range(2), **options)
    y, noise_var = frames.observe(14)
    return y, frames.H, noise_var


def test_a_patched_or_edited_stage_leaves_the_kernel(monkeypatch):
    inputs, undamped = observed("qpsk"), at.GaBP(3, 1.0)
    expected, patched = undamped(*inputs), at.GaBP(3)
    patched.damp = lambda old, new, control: new
    assert_near(patched(*inputs), expected, 1e-5)
    with monkeypatch.context() as patch:
        patch.setattr(GaBPStages, "damp", lambda self, old, new, control: new)
        assert_near(at.GaBP(3)(*inputs), expected, 1e-5)
        with pytest.raises(ValueError, match=r"the kernel's in detectors\.gabp\.stages"):
            at.GaBP(3, backend="fused")(*inputs)
    assert_near(at.GaBP(3, 1.0, backend="fused")(*inputs), expected, 1e-5)


def scaled(function, factor):
    return lambda *inputs, **named: factor * function(*inputs, **named)


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (Constellation, "_axis_moments"),
        (import_module("afbm_torch.detectors.gabp.stages"), "power"),
        (at.Belief, "scaled"),
    ],
)
def test_a_patched_helper_of_the_stages_leaves_the_kernel(owner, name, monkeypatch):
    def changed(*inputs):
        result = original(*inputs)
        return result / 2 if torch.is_tensor(result) else at.Belief(*(x / 2 for x in result))

    inputs, original = observed("qpsk"), getattr(owner, name)
    before = at.GaBP(3)(*inputs)
    monkeypatch.setattr(owner, name, changed)
    after = at.GaBP(3)(*inputs)
    assert_near(after, at.GaBP(3, backend="torch")(*inputs), 1e-6)
    assert (after - before).abs().max() > 0.1


class Tilted(at.AFBM):
    """Its `window` and `basis` no longer describe it."""

    def forward(self, x):
        return super().forward(x * torch.linspace(0.5, 1.5, self.size))

    def adjoint(self, signal):
        return super().adjoint(signal) * torch.linspace(0.5, 1.5, self.size)


@pytest.mark.parametrize("domain", ["filtered", "time"])
@pytest.mark.parametrize(
    "patched",
    [
        [(Taps, "apply"), (Taps, "adjoint")],
        [(Window, "fold"), (Window, "overlap_add")],
        [(FrontEnd, "__call__"), (FrontEnd, "adjoint")],
        [],
    ],
    ids=["taps", "window", "front end", "subclass"],
)
def test_every_fast_path_follows_a_changed_link(patched, domain, monkeypatch):
    link = small_link(domain=domain)
    assert fast.link_kernels(link.frames([0]).H)
    for owner, name in patched:
        monkeypatch.setattr(owner, name, scaled(getattr(owner, name), 1.01))
    if not patched:
        link = at.Link(Tilted(24, 48, 40, 3), link.channel, domain=domain)
    frames = link.frames(range(2))
    H, (y, noise_var) = frames.H, frames.observe(10)
    plain = DenseOperator(H.apply(torch.eye(36, dtype=H.dtype).expand(2, -1, -1)).mT)
    x = plain.adjoint(y)
    with pytest.warns(UserWarning, match="no longer the product"):
        assert_near(H.normal(x), plain.normal(x), 1e-5)
    assert_near(H.column_energy, plain.column_energy, 1e-5)
    assert_near(multiply(H.gram, x), plain.normal(x), 1e-5)
    for detector in (at.GaBP(3), at.GaBP(3, strong_edges=4), at.UnfoldedEP(2, 2)):
        assert_near(detector(y, H, noise_var), detector(y, plain, noise_var), 1e-4)


@pytest.mark.filterwarnings("ignore:.*no longer the product")
@pytest.mark.parametrize("domain", ["time", "filtered", "affine"])
def test_detectors_are_right_where_only_a_waveforms_forward_is_changed(domain):
    class Rolled(at.AFBM):
        def forward(self, x):
            return super().forward(x.roll(5, -1))

    frames = at.Link(Rolled(24, 48, 40, 3), small_link().channel, domain=domain).frames(range(2))
    y, noise_var = frames.observe(10)
    for detector in (at.LMMSE(), at.EP(2), at.UnfoldedEP(2), at.GaBP(3, strong_edges=4)):
        expected = detector(y, frames.H.dense(), noise_var)
        assert_near(detector(y, frames.H, noise_var), expected, 1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("change", "raised", "cause"),
    [
        (lambda s: s / s.abs().clamp(min=0.5), at.InputError, "not linear"),
        (lambda s: s[..., 1:], at.InputError, "samples per frame"),
        (lambda s: 2 * s, at.LinkWarning, "has the energy 4"),
    ],
)
def test_a_waveform_that_would_flatter_or_mislead_is_named(change, raised, cause):
    class Changed(at.AFDM):
        def forward(self, x):
            return change(super().forward(x))

    with pytest.raises(raised, match=cause):
        at.Link(Changed(32), at.ChannelModel("awgn"))


@pytest.mark.parametrize("name", ["apply", "adjoint"])
def test_the_normal_product_follows_one_changed_direction(name, monkeypatch):
    monkeypatch.setattr(Taps, name, scaled(getattr(Taps, name), 2))
    H, x = small_link().frames(range(2)).H, torch.ones(2, 36, dtype=torch.complex64)
    with pytest.warns(UserWarning, match="no longer the product"):
        assert_near(H.normal(x), H.adjoint(H.apply(x)), 1e-6)


@pytest.mark.filterwarnings("error")
def test_the_digests_are_those_of_the_files():
    import_module("afbm_torch.detectors.gabp.scheduled")
    assert not changed_modules(
        *fused.COPIED, *fast.COPIED, *fast.COPIED_FOR_MIMO, *fast.COPIED_FOR_SOLVES
    )


def modules_run(function):
    """Those of afbm_torch in which `function` calls anything."""
    names = set()
    sys.setprofile(lambda frame, *_: names.add(frame.f_globals.get("__name__", "")))
    try:
        function()
    finally:
        sys.setprofile(None)
    return {name.removeprefix("afbm_torch.") for name in names if name.startswith("afbm_torch.")}


@pytest.mark.parametrize("modulation", ["qpsk", "16qam"])
def test_all_code_that_a_kernel_replaces_is_watched(modulation):
    problem = checked_problem(*observed(modulation, dtype=torch.complex128))
    # `Structure.describes` watches these by their results.
    compared = {"channels.propagation", "link.effective", "link.front_end"}
    compared |= {f"waveforms.{name}" for name in ("base", "afbm", "daft")}
    # These only hand on, or run before a kernel too.
    shared = {"errors", "operators.base", "detectors.problem", "operations"}
    shared |= {"link.fast", "kernels.choice"}
    strong = fused.COPIED + fast.COPIED
    shared |= {"link.mimo"}  # It is watched only where there are several antennas.
    for edges, antennas, copied in (
        (None, 1, fused.COPIED),
        (None, 2, fused.COPIED),
        (4, 1, strong),
    ):
        detector = at.UnfoldedGaBP(3, 0.5, modulation, strong_edges=edges, **ALL_OPTIONS)
        plan = detector.plan(detector.frame_features(problem))
        run = modules_run(partial(detector._in_torch, problem, plan, antennas, changed=False))
        assert "detectors.gabp.stages" in run
        assert run - compared - shared - {"detectors.gabp.scheduled"} <= set(copied)
    ones, x = problem.H.column_energy, problem.H.adjoint(problem.y)[:, None]
    run = modules_run(lambda: solver.solver_steps(problem.H, ones, ones, 2, x, x))
    assert "operators.conjugate_gradients" in run
    assert run - compared - shared <= {*fast.COPIED, *fast.COPIED_FOR_SOLVES}


@pytest.mark.slow
def test_an_edit_of_the_source_takes_effect(tmp_path):
    source = shutil.copytree(
        ROOT / "afbm_torch", tmp_path / "afbm_torch", ignore=shutil.ignore_patterns("*.nb?")
    )
    stages = source / "detectors" / "gabp" / "stages.py"
    edited = stages.read_text("utf-8").replace("weight = 1 / ", "weight = 0.5 / ")
    stages.write_text(edited, "utf-8")
    code = "import torch, afbm_torch as at; one = torch.ones(1, 1, 1) + 0j; "
    code += "print(at.GaBP(1)(one[0], one, 1.0)[0, 0, 0].item())"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, env=os.environ
    )
    assert float(done.stdout) == pytest.approx(-(2**0.5))
    assert "detectors.gabp.stages has been edited" in done.stderr


def test_the_kernel_reports_the_precisions_of_qpsk():
    problem = checked_problem(*observed("qpsk"))
    kernel, plain = (at.GaBP(3, backend=b).beliefs(problem)[-1] for b in ("fused", "torch"))
    assert_near(kernel.precision, plain.precision, 1e-5)


def test_the_kernel_refuses_an_overwritten_matrix_and_a_second_derivative():
    y, H, _ = random_problem(2, 14, 9)
    detector = at.UnfoldedGaBP(3)
    alpha = detector.weights["alpha"]
    (slope,) = torch.autograd.grad(detector(y, H, 0.1).tanh().sum(), alpha, create_graph=True)
    with pytest.raises(ValueError, match="second derivative"):
        torch.autograd.grad(slope.sum(), alpha)
    loss = detector(y, H, 0.1).sum()
    H.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()
