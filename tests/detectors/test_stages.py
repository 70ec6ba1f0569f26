"""Changing a detector, and running it on other operators, devices and compilers."""

from functools import partial

import pytest
import torch
from helpers import (
    ALL_OPTIONS,
    DETECTORS,
    assert_near,
    perturbed,
    random_problem,
    small_link,
)

import afbm_torch as at
from afbm_torch.detectors.problem import normalised
from afbm_torch.operators.base import DenseOperator

STAGES = {
    at.UnfoldedGaBP: "start cancel messages combine extrinsic denoise damp misfit frame_features",
    at.EP: "start extrinsic denoise next_prior damp",
    at.UnfoldedEP: "start solve efficiency extrinsic trust denoise next_prior damp warm_start",
}


def built(cls):
    options = ALL_OPTIONS if issubclass(cls, at.UnfoldedGaBP) else {}
    return perturbed(cls(3, modulation="16qam", **options))


def shrunk(value):
    return type(value)(*map(shrunk, value)) if isinstance(value, tuple) else 0.8 * value


def observed(modulation="16qam", **options):
    frames = small_link(modulation).frames(range(2), **options)
    y, noise_var = frames.observe(14)
    return y, frames.H, noise_var


@pytest.mark.parametrize(
    ("base", "stage"), [(base, stage) for base, names in STAGES.items() for stage in names.split()]
)
def test_each_overridden_stage_is_in_force(base, stage):
    def overriding(change):
        def method(self, *inputs):
            return change(getattr(base, stage)(self, *inputs))

        return built(type("Mine", (base,), {stage: method}))

    inputs = observed()
    with torch.no_grad():
        original = built(base)(*inputs)
        assert_near(overriding(lambda value: value)(*inputs), original, 1e-4)
        assert (overriding(shrunk)(*inputs) - original).abs().max() > 1e-3
    assert overriding(shrunk).label == "Mine"
    assert getattr(base, stage).__doc__


@pytest.mark.parametrize(
    ("base", "methods", "cause"),
    [
        (at.GaBP, {"damp": lambda s, old, new, c: tuple(new)}, "gave a tuple. Return at.Gaussian"),
        (at.EP, {"damp": lambda s, old, new: at.Gaussian(*new)}, "Return at.Belief"),
        (
            at.GaBP,
            {"damp": lambda s, o, new, c: at.Gaussian(new.mean, new.mean)},
            "a real variance",
        ),
        (at.GaBP, {"schedule": lambda s: {"damping": torch.ones(19)}}, "steers nothing"),
        (at.Detector, {"beliefs": lambda s, p: [at.Gaussian(p.y, p.y.real)]}, "Return at.Belief"),
        (at.Detector, {"beliefs": lambda s, p: at.Belief(p.y, p.y.real)}, "must return a list"),
        (at.Detector, {"beliefs": lambda s, p: [at.Belief(p.y, p.noise)]}, "fields of shape"),
    ],
)
def test_a_slip_in_a_stage_is_named(base, methods, cause):
    y, H, _ = random_problem(2, 4, 4)
    with pytest.raises(ValueError, match=cause):
        type("Mine", (base,), methods)()(y, H, 0.1)


def test_a_misspelt_stage_warns():
    with pytest.warns(UserWarning, match="Did you mean damp"):
        type("Mine", (at.GaBP,), {"dampen": lambda self, old, new, control: new})


def test_groups_of_frames_give_the_whole_batchs_llrs(monkeypatch):
    y, H, _ = random_problem(5, 6, 4, "16qam", dtype=torch.complex128)
    detector, noise_var = built(at.UnfoldedGaBP), torch.linspace(0.1, 0.5, 5)
    whole = detector.layer_llrs(y, H, noise_var)
    monkeypatch.setattr("afbm_torch.detectors.gabp.eager.CACHED_EDGES", 2 * 6 * 4)
    assert_near(detector.layer_llrs(y, H, noise_var), whole, 1e-12)


def test_a_stage_that_keeps_state_gets_the_right_gradient():
    class Momentum(at.UnfoldedGaBP):
        def damp(self, old, new, control):
            damped = super().damp(old, new, control)
            before, self.before = self.before if control.layer else old.mean, old.mean
            return at.Gaussian(damped.mean + 0.3 * (old.mean - before), damped.variance)

    y, H, _ = random_problem(1, 6, 4, dtype=torch.complex128)
    assert torch.autograd.gradcheck(lambda y: Momentum(4)(y, H, 0.3), y.requires_grad_())


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_users_schedule_is_in_force(backend):
    class Fixed(at.UnfoldedGaBP):
        def schedule(self):
            betas = torch.full((3,), 0.9)
            return super().schedule() | {"mean_damping": betas, "variance_damping": betas}

    inputs = observed("qpsk")
    assert_near(Fixed(4, backend=backend)(*inputs), at.GaBP(4, 0.9)(*inputs), 1e-5)


@pytest.mark.parametrize("name", ["gabp", "unfolded-gabp", "unfolded-ep", "strong", "guarded-ep"])
def test_the_stages_make_no_tensor_on_a_fixed_device(name):
    y, H = (torch.empty(n, dtype=torch.complex64, device="meta") for n in ((2, 6), (2, 6, 4)))
    detector = DETECTORS[name]().to("meta")
    beliefs = detector.beliefs(normalised(y, DenseOperator(H), y.real[:, 0]))
    assert detector.constellation.llr(*beliefs[-1]).device.type == "meta"


# Compiling takes seconds for each layer and step, so these have one of each kind.
SHALLOW = DETECTORS | {
    "ep": lambda: at.EP(2, modulation="16qam"),
    "gabp": lambda: at.GaBP(2, modulation="16qam"),
    "unfolded-gabp": lambda: perturbed(at.UnfoldedGaBP(2, 0.5, "16qam", **ALL_OPTIONS)),
    "unfolded-ep": lambda: perturbed(at.UnfoldedEP(2, 1, "16qam", group_size=8)),
    "strong": lambda: perturbed(at.UnfoldedGaBP(2, 0.5, "16qam", strong_edges=4)),
}


@pytest.mark.parametrize("make", SHALLOW.values(), ids=SHALLOW)
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_compiled_detectors_give_the_same_llrs_and_gradients(make):
    torch.compiler.reset()
    detector = make()
    compiled = torch.compile(detector, backend="aot_eager")
    y, H, _ = random_problem(2, 14, 9, "16qam", dtype=torch.complex128)
    # Each kind of input is compiled anew, and `Problem` hands all detectors the same operator.
    for inputs in [observed(), (y, H, 0.1)][: 2 if make is SHALLOW["unfolded-gabp"] else 1]:
        llrs = [one(*inputs) for one in (compiled, detector)]
        assert_near(*llrs, 1e-3)
        if parameters := list(detector.parameters()):
            # An exact solve has no use for the weights of the iterative one.
            gradient = partial(torch.autograd.grad, inputs=parameters, materialize_grads=True)
            gradients = (gradient(llr.tanh().sum()) for llr in llrs)
            assert_near(*(torch.cat([g.flatten() for g in one]) for one in gradients), 1e-3)


def test_a_gradient_reaches_every_weight_of_the_safeguards():
    """`doubt` acts only after exact solves, and `annealing` and `error_weight` only without."""
    y, H, _ = random_problem(4, 9, 9, "16qam", noise_var=0.03)
    reached = set()
    for exact_up_to in (0, 9):
        detector = at.UnfoldedEP(3, 2, "16qam", safeguards=True, exact_up_to=exact_up_to)
        detector.layer_llrs(y, H, 0.03).tanh().sum().backward()
        gradients = {k: w.grad for k, w in detector.weights.items() if w.grad is not None}
        assert all(gradient.isfinite().all() for gradient in gradients.values())
        reached |= {name for name, gradient in gradients.items() if gradient.all()}
    assert (
        reached == set(detector.weights) > {"annealing", "error_weight", "spread_weight", "doubt"}
    )
