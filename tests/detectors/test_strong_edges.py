"""GaBP on each column's strongest edges."""

import json
import warnings
from pathlib import Path

import pytest
import reference
import torch
from helpers import (
    ALL_OPTIONS,
    MODULATIONS,
    TINY,
    assert_near,
    perturbed,
    random_problem,
    read_rows,
    small_link,
)
from hypothesis import given
from hypothesis import strategies as st

import afbm_torch as at
from afbm_torch.link.effective import EffectiveChannel
from afbm_torch.tensors import power

SHORT = at.ChannelModel(max_delay=4)
LINKS = {
    "hermite": lambda: small_link(),
    "phydyas": lambda: small_link(prototype="phydyas", symbols=4),
    "phydyas-time": lambda: small_link(domain="time", prototype="phydyas", symbols=2),
    "shared-delays": lambda: small_link(profile="tdl-c", max_delay=None),
    "ofdm-time": lambda: at.Link(at.OFDM(20, 3, 5), SHORT, domain="time"),
    "otfs-time": lambda: at.Link(at.OTFS(9, 5), SHORT, domain="time"),
    "afdm-time": lambda: at.Link(at.AFDM(45), SHORT, domain="time"),
}
every_link = pytest.mark.parametrize("make", LINKS.values(), ids=LINKS)
pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")


def outcomes(link, backend, count):
    frames = link.frames(range(3))
    y, noise_var = frames.observe(torch.tensor([5.0, 12, 18]))
    options = ALL_OPTIONS | {"strong_edges": count, "backend": backend}
    detector = perturbed(at.UnfoldedGaBP(4, 0.6, link.constellation.name, **options))
    llr = detector.layer_llrs(y, frames.H, noise_var)
    torch.nn.functional.softplus(llr * (1 - 2.0 * frames.bits)).mean().backward()
    return [llr, *(parameter.grad for parameter in detector.parameters())]


@pytest.mark.parametrize("modulation", MODULATIONS)
@pytest.mark.parametrize("count", [0, 1, 5])
def test_the_stages_equal_the_literal_equations(modulation, count):
    y, H, _ = random_problem(1, 14, 9, modulation, 0.05, torch.complex128)
    detector = perturbed(
        at.UnfoldedGaBP(4, 0.6, modulation, split_damping=True, strong_edges=count)
    )
    schedule = [values.tolist() for values in detector.schedule().values()]
    expected = reference.strong_gabp(y[0].numpy(), H[0].numpy(), 0.05, count, *schedule, modulation)
    assert_near(detector(y, H, 0.05)[0], expected, 1e-6)


@given(st.integers(1, 12), st.integers(1, 12), st.integers(0, 3), st.sampled_from(MODULATIONS))
def test_with_every_edge_strong_it_is_exact(n, m, spare, modulation):
    y, H, _ = random_problem(2, n, m, modulation, dtype=torch.complex128)
    strong, exact = (
        perturbed(at.UnfoldedGaBP(3, 0.7, modulation, **ALL_OPTIONS, strong_edges=count))(y, H, 0.1)
        for count in (n + spare, None)
    )
    assert_near(strong, exact, 1e-8)


@every_link
def test_a_links_edges_and_energies_are_those_of_its_matrix(make):
    H = make().frames(range(2), dtype=torch.complex128).H
    dense, (rows, values, row_energy) = H.dense(), H.strong_edges(6)
    assert_near(values, dense.gather(1, rows) * (values != 0), 1e-9)
    assert_near(row_energy, power(dense).sum(2), 1e-9)
    assert_near(power(H.strong_edges(H.shape[1]).values).sum(1), H.column_energy, 1e-9)


@every_link
@pytest.mark.parametrize("count", [0, 5, 300])
def test_the_kernel_equals_the_stages_in_values_and_gradients(make, count):
    for fused, plain in zip(*(outcomes(make(), b, count) for b in ("fused", "torch")), strict=True):
        assert_near(fused, plain, 2e-4)


@pytest.mark.parametrize("modulation", ["16qam", "64qam"])
def test_the_kernel_serves_every_modulation(modulation):
    both = (outcomes(small_link(modulation), backend, 16) for backend in ("fused", "torch"))
    for fused, plain in zip(*both, strict=True):
        assert_near(fused, plain, 2e-4)


@pytest.mark.parametrize("prototype", ["hermite", "phydyas"])
def test_at_the_papers_size_the_search_finds_the_peaks_and_llrs_are_near_exact(prototype):
    frames = at.Link(at.AFBM(prototype=prototype)).frames(range(2))
    best = power(frames.H.dense()).topk(16, 1).values.sum()
    assert 0.995 < power(frames.H.strong_edges(16).values).sum() / best < 1.0001
    y, noise_var = frames.observe(12)
    strong, exact = (at.GaBP(10, strong_edges=k)(y, frames.H, noise_var) for k in (16, None))
    assert (strong - exact).norm() < 0.02 * exact.norm()


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_no_dense_matrix_is_formed_or_visited(backend, monkeypatch):
    for name in ("dense", "_column_blocks"):
        monkeypatch.setattr(EffectiveChannel, name, None)
    monkeypatch.setattr("afbm_torch.kernels.cpu.link.StructuredMatrices", None)
    assert all(outcome.isfinite().all() for outcome in outcomes(small_link(), backend, 8))


def test_gradients_reach_the_channel_through_a_link():
    link = small_link()
    frames = link.frames([0], dtype=torch.complex128)
    y, noise_var = frames.observe(8)

    def llr(gains):
        H = link.effective_channel(frames.paths._replace(gains=gains))
        return at.GaBP(3, strong_edges=4)(y, H, noise_var)

    assert torch.autograd.gradcheck(llr, frames.paths.gains.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("noise_var", [1e3, 1e-10, 0.0])
def test_the_kernel_stays_finite_without_noise_or_channel(noise_var):
    link = small_link("16qam")
    frames = link.frames(range(3))
    scale = torch.tensor([[1], [0], [1e-20]])
    H = link.effective_channel(frames.paths._replace(gains=frames.paths.gains * scale))
    llr = at.GaBP(10, 0.5, "16qam", strong_edges=8)(frames.signal * scale, H, noise_var)
    assert llr.isfinite().all() and llr[1].abs().max() < 1e-3


@pytest.mark.parametrize("stage", ["damp", "denoise", "residual", "strong_cancel", "weak_messages"])
def test_an_overridden_stage_is_in_force(stage):
    def method(self, *inputs):
        value = getattr(at.GaBP, stage)(self, *inputs)
        return type(value)(0.8 * value[0], value[1])

    frames = small_link().frames(range(2))
    y, noise_var = frames.observe(12)
    changed, original = (
        cls(3, strong_edges=4)(y, frames.H, noise_var)
        for cls in (type("Mine", (at.GaBP,), {stage: method}), at.GaBP)
    )
    assert (changed - original).abs().max() > 1e-2


def test_what_it_cannot_do_is_refused():
    y, H, _ = random_problem(1, 6, 4)
    mine = type("Mine", (at.GaBP,), {"cancel": lambda self, graph, replicas: replicas})
    with pytest.raises(ValueError, match="would not call its own cancel"):
        mine(strong_edges=2)(y, H, 0.1)
    with pytest.raises(ValueError, match="needs a single link's operator"):
        at.GaBP(strong_edges=2, backend="fused")(y, H, 0.1)
    for count in (-1, 1.5, True, 10**6):
        with pytest.raises(ValueError, match="strong_edges must be"):
            at.GaBP().strong_edges = count


def test_the_count_is_stored_also_when_it_is_set_later(tmp_path):
    for first, later in ((None, 8), (8, None)):
        detector = at.UnfoldedGaBP(2, strong_edges=first)
        detector.strong_edges = later
        at.save_detector(detector, tmp_path / "d.safetensors")
        assert at.load_detector(tmp_path / "d.safetensors").arguments()["strong_edges"] == later


def test_the_commands_take_the_count_and_leave_the_baseline_exact(afbm):
    afbm("train", *TINY, "--steps", 2, "--strong-edges", 4, "--out", "run")
    assert at.load_detector("run").strong_edges == 4
    sweep = ["--config", "smoke", "--prototype", "hermite", "--snr", 4, "--frames", 8]
    sweep += ["--baselines", "gabp", "--evaluation.gabp_iterations", 20, "--detector", "gabp"]
    afbm("evaluate", *sweep, "--strong-edges", 0, "--out", "sweep")
    strong, exact = read_rows("sweep/results.csv")
    assert strong["bit_errors"] != exact["bit_errors"]
    with warnings.catch_warnings(action="error"):
        afbm("export", "hermite-qpsk", "--strong-edges", 16, "--out", "strong.json")
        afbm("export", "hermite-qpsk", "--out", "exact.json")
    strong, exact = (json.loads(Path(f"{n}.json").read_text("utf-8")) for n in ("strong", "exact"))
    assert (strong["format_version"], strong["strong_edges"]) == (6, 16)
    assert "strong_edges" not in exact
    assert "only to GaBP" in afbm(
        "export", "lmmse", "--strong-edges", 4, "--out", "l.json", fails=True
    )
    assert "Name a detector" in afbm("evaluate", "--strong-edges", 4, fails=True)
