"""A changed stage on the strong edges keeps the kernels for all the others."""

import sys
from dataclasses import replace

import pytest
import torch
from helpers import ALL_OPTIONS, MODULATIONS, assert_near, perturbed, small_link

import afbm_torch as at
from afbm_torch.detectors.gabp.strong import StrongGraph
from afbm_torch.link.bands import Bands
from afbm_torch.link.effective import EffectiveChannel
from afbm_torch.link.fast import on_kernels
from afbm_torch.modulation import Constellation
from afbm_torch.training.settings import Training
from afbm_torch.training.slowness import slowness

STAGES = ("messages", "combine", "extrinsic", "denoise", "damp")
STAGES += ("residual", "strong_cancel", "weak_messages")


class Damped(at.UnfoldedGaBP):
    def damp(self, old, new, control):
        return at.Gaussian(super().damp(old, new, control).mean, new.variance)


def with_changed(stage):
    def method(self, *inputs):
        value = getattr(super(cls, self), stage)(*inputs)
        return type(value)(0.9 * value[0], 1.1 * value[1])

    cls = type("Mine", (at.UnfoldedGaBP,), {stage: method})
    return cls


def outcomes(cls, link, backend, count=5, is_dense=False, **named):
    frames = link.frames(range(3))
    y, noise_var = frames.observe(torch.tensor([5.0, 12, 18]))
    options = ALL_OPTIONS | {"strong_edges": count, "backend": backend}
    detector = perturbed(cls(4, 0.6, link.constellation.name, **options))
    llr = detector.layer_llrs(y, frames.H.dense() if is_dense else frames.H, noise_var, **named)
    loss = torch.nn.functional.softplus(llr * (1 - 2.0 * frames.bits)).mean()
    return llr, *torch.autograd.grad(loss, list(detector.parameters()))


def assert_as_in_torch(cls, link, **options):
    both = (outcomes(cls, link, backend, **options) for backend in ("auto", "torch"))
    for staged, plain in zip(*both, strict=True):
        assert_near(staged, plain, 3e-4)


@pytest.mark.parametrize("stage", STAGES)
def test_values_and_gradients_are_those_of_the_stages_in_torch(stage):
    assert_as_in_torch(with_changed(stage), small_link("16qam"))


@pytest.mark.parametrize("modulation", MODULATIONS)
@pytest.mark.parametrize(
    ("domain", "options"), [("time", {"count": 0}), ("filtered", {"is_dense": True})]
)
def test_so_are_they_on_other_problems(modulation, domain, options):
    assert_as_in_torch(with_changed("damp"), small_link(modulation, domain), **options)


def test_priors_reach_the_denoiser():
    prior = torch.randn(3, 36, 2, generator=torch.Generator().manual_seed(0))
    assert_as_in_torch(at.UnfoldedGaBP, small_link(), prior_llr=prior)


def test_a_stage_may_hand_on_other_shapes_and_a_graph_that_learns():
    class Unusual(at.UnfoldedGaBP):
        def messages(self, graph, cancelled):
            learned = replace(graph, power=graph.power * (1 + self.weights["alpha"][0, 0]))
            return super().messages(learned, cancelled)

        def denoise(self, belief):
            return super().denoise(belief._replace(precision=belief.precision.mean(1, True)))

        def damp(self, old, new, control):
            by_edge = control.mean_damping / (1 + new.variance)
            return super().damp(old, new, control._replace(mean_damping=by_edge))

    assert_as_in_torch(Unusual, small_link("16qam"))


def test_no_slow_part_runs_and_a_stages_state_stays_on_the_detector():
    class Counting(at.GaBP):
        calls = 0

        def damp(self, *inputs):
            self.calls += 1
            return super().damp(*inputs)

    frames, detector = small_link().frames(range(2)), Counting(3, strong_edges=4)
    y, noise_var = frames.observe(12)
    expected = at.GaBP(3, strong_edges=4)(y, frames.H, noise_var)
    slow = [EffectiveChannel.apply, Bands.strong_edges, StrongGraph.at_edges, Constellation.denoise]
    called = set()
    sys.setprofile(lambda frame, *_: called.add(frame.f_code))
    try:
        llr = detector(y, frames.H, noise_var)
    finally:
        sys.setprofile(None)
    assert not called & {function.__code__ for function in slow}
    assert_near(llr, expected, 1e-5)
    assert detector.calls == 2 and type(detector) is Counting


def test_it_has_a_second_derivative():
    def curvature(backend):
        frames = small_link().frames(range(2))
        y, noise_var = frames.observe(8)
        detector = with_changed("damp")(3, strong_edges=4, backend=backend)
        loss, alpha = detector(y, frames.H, noise_var).tanh().sum(), detector.weights["alpha"]
        (slope,) = torch.autograd.grad(loss, alpha, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), alpha)[0]

    assert_near(curvature("auto"), curvature("torch"), 1e-3)


@pytest.mark.parametrize("domain", ["filtered", "time"])
def test_the_kernels_edges_are_entries_of_the_matrix(domain):
    H = small_link(domain=domain).frames(range(2)).H
    dense, (rows, values, row_energy) = H.dense(), on_kernels(H).strong_edges(6)
    assert_near(values, dense.gather(1, rows), 1e-5)
    assert_near(row_energy, dense.abs().square().sum(2), 1e-5)


def test_training_says_that_a_changed_stage_of_exact_gabp_is_slow(tmp_path, capsys):
    link, plan = at.Link(at.AFBM()), Training()
    notice = slowness(with_changed("damp")(5), [link], plan)
    assert "1,048,576 edges" in notice and "6.7 s a step" in notice and "strong_edges" in notice
    assert "move your cancel" in slowness(with_changed("cancel")(5), [link], plan)
    for fast in (at.UnfoldedGaBP(5), with_changed("damp")(5, strong_edges=16), at.UnfoldedEP()):
        assert slowness(fast, [link], plan) is None
    test = {"snr_db": [10], "frames": 2, "baselines": []}
    short = {"steps": 1, "validation_frames": 2, "show_untrained": False, "evaluation": test}
    at.train(Damped(2), small_link(), out=tmp_path, **short)
    assert "Damped changes damp" in capsys.readouterr().out
