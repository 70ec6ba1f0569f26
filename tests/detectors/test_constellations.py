"""BPSK, 8-PSK, 256-QAM and a user's points, from the mapper to the commands."""

import math

import numpy as np
import pytest
import reference
import torch
from helpers import LOPSIDED, ROOT, assert_near, perturbed, random_problem, small_link

import afbm_torch as at

OTHERS = ["bpsk", "8psk", "256qam", LOPSIDED]
every_other = pytest.mark.parametrize("modulation", OTHERS, ids=lambda one: str(one)[:6])
AFDM = ["--link.waveform.type", "afdm", "--link.waveform.size", 32, "--link.channel.max_delay", 2]


def normal(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


@every_other
def test_the_points_and_their_figures_are_the_formulas(modulation):
    (labels, expected), points = reference.qam(modulation), at.constellation(modulation)
    assert_near(points.map(torch.tensor(labels), torch.complex128), expected, 1e-14)
    distances = np.abs(expected[:, None] - expected)
    assert points.spacing == pytest.approx(np.sort(distances)[:, 1].mean())
    assert points.fourth_moment == pytest.approx(np.mean(expected**4))
    z = normal(40, dtype=torch.complex128)
    assert_near(points.nearest(z), expected[np.abs(z.numpy()[:, None] - expected).argmin(1)], 1e-14)
    assert at.constellation(points.tolist()).points.tolist() == points.points.tolist()


@every_other
@pytest.mark.parametrize("has_prior", [False, True])
def test_detectors_equal_the_dense_reference(modulation, has_prior):
    y, H, bits = random_problem(1, 9, 6, modulation, 0.2, torch.complex128)
    prior = normal(*bits.shape) if has_prior else None
    problem = y[0].numpy(), H[0].numpy(), 0.2
    known = modulation, prior[0].numpy() if has_prior else None
    for detector, expected in [
        (at.LMMSE(modulation), reference.lmmse(*problem, *known)),
        (at.EP(3, 0.3, modulation), reference.ep(*problem, 3, 0.3, *known)),
        (at.OAMP(3, 0.5, modulation), reference.oamp(*problem, 3, 0.5, *known)),
        (at.GaBP(3, 0.5, modulation), reference.gabp(*problem, [0.5] * 3, [1] * 3, *known)),
    ]:
        assert_near(detector(y, H, 0.2, prior_llr=prior)[0], expected, 1e-5)


@pytest.mark.parametrize("modulation", ["qpsk", "8psk", "64qam"])
def test_the_evidence_is_the_sum_over_all_points(modulation):
    points = at.constellation(modulation)
    U, P = torch.complex(*normal(2, 5).double()), torch.linspace(0, 30, 5).double()
    a = points.points[:, None]
    expected = (2 * (a.conj() * U).real - a.abs() ** 2 * P).logsumexp(0)
    assert_near(points.evidence(U, P), expected, 1e-6)
    assert_near(points.posterior(U, P)[2], expected, 1e-6)


def test_qam_point_by_point_gives_what_its_axes_give():
    own = at.Constellation.of_points(3 * at.constellation("16qam").points)
    frames = small_link("16qam").frames(range(2), dtype=torch.complex128)
    (y, noise_var), prior = frames.observe(12), normal(*frames.bits.shape)
    assert torch.allclose(small_link(own).frames(range(2)).signal.cdouble(), frames.signal, 0, 1e-5)
    for make in (
        lambda points: at.UnfoldedEP(3, 2, points, safeguards=True),
        lambda points: at.UnfoldedGaBP(3, 0.5, points, strong_edges=4),
        lambda points: at.MRC(2, modulation=points),
    ):
        by_point, by_axis = (perturbed(make(points)).eval() for points in (own, "16qam"))
        for given in ({}, {"prior_llr": prior}):
            inputs = y, frames.H, noise_var
            assert_near(by_point(*inputs, **given), by_axis(*inputs, **given), 1e-6)


def test_the_kernel_denoises_256qam_and_leaves_other_points_to_torch():
    y, H, _ = random_problem(2, 24, 8, "256qam", 0.003)
    found = []
    for backend in ("fused", "torch"):
        detector = at.UnfoldedGaBP(4, 0.5, "256qam", backend=backend)
        llr = detector(y, H, 0.003)
        found.append((llr, torch.autograd.grad(llr.tanh().sum(), detector.weights["alpha"])[0]))
    for fused, plain in zip(*found, strict=True):
        assert_near(fused, plain, 1e-3)
    with pytest.raises(at.InputError, match="only square QAM"):
        at.GaBP(2, modulation="8psk", backend="fused")(y, H, 0.1)


def test_sionna_maps_and_demaps_alike():
    mapping = pytest.importorskip("sionna.phy.mapping")
    own, y = at.constellation(LOPSIDED), normal(5, dtype=torch.complex64)
    theirs = mapping.Constellation("custom", 3, points=own.points.cfloat())
    expected = mapping.Demapper("app", constellation=theirs)(y, 0.3).reshape(5, 3)
    assert_near(own.llr(y / 0.3, torch.full((5,), 1 / 0.3)), expected, 1e-5)
    assert_near(at.constellation("256qam").points, mapping.Constellation("qam", 8).points, 1e-6)


def test_bpsk_and_its_bound_have_the_closed_form_on_awgn():
    link = at.Link(at.OFDM(64, 4, 0), at.ChannelModel("awgn"), "bpsk")
    test = {"snr_db": [0], "frames": 64, "baselines": ["mf_bound"], "progress": False}
    rates = [row["ber"] for row in at.evaluate(at.LMMSE("bpsk"), link, **test).rows]
    assert rates == pytest.approx([math.erfc(1) / 2] * 2, rel=0.08)


@pytest.mark.parametrize(("modulation", "snr_db"), [("bpsk", 12), (LOPSIDED, 22)], ids=["1", "3"])
def test_receivers_decode_an_odd_number_of_bits(modulation, snr_db):
    pytest.importorskip("sionna.phy")
    channel = at.ChannelModel(paths=2, max_delay=1, max_doppler=0.2)
    link = at.Link(at.AFDM(128), channel, modulation, pilot_share=0.5, code_rate=0.4)
    frames = link.frames(range(2))
    for receiver in (
        at.JointReceiver(3, modulation=modulation, layers=3, feedback=2),
        at.JointReceiver(3, modulation=modulation, layers=3, off_grid=False),
        at.PilotReceiver(modulation=modulation),
    ):
        with torch.no_grad():
            llr = receiver(*frames.receive(snr_db), link=link).llr
        assert torch.equal(link.code.decode(llr) > 0, frames.information.bool())


def test_own_points_are_stored_and_told_from_others(tmp_path):
    detector, path = at.UnfoldedEP(2, 2, LOPSIDED), tmp_path / "own.safetensors"
    at.save_detector(detector, path, small_link(LOPSIDED))
    loaded, link = at.load_detector(path), at.load_link(path)
    assert loaded.constellation == link.constellation == detector.constellation
    with pytest.raises(at.InputError, match=r"built for 8-point \(\w+\), but the link sends 8-p"):
        at.evaluate(loaded, small_link(LOPSIDED[::-1]), progress=False)
    with pytest.raises(at.InputError, match=r"two axes.*\.pt2"):
        at.export_detector(loaded, tmp_path / "own.json")


def test_generated_frames_name_their_points(afbm):
    stored = ROOT / "tests" / "data" / "version_2" / "frames-of-own-points.npz"
    points = "[[1, 0], [0, 1], [-1, 0], [0, -2]]"
    afbm("generate", *AFDM, "--modulation", points, "--frames", 2, "--snr", 40, "--out", "own.mat")
    for name, file in (("a", "own.mat"), ("b", stored)):
        assert "BER 0.0000e+00" in afbm("detect", "lmmse", file, "--out", f"{name}.npz")
    afbm("detect", "lmmse", "own.mat", "--modulation", points, "--out", "c.npz")
    out = "--out", "no.npz"
    assert "sent with 4-point" in afbm("detect", "hermite-qpsk", "own.mat", *out, fails=True)
    refusal = afbm("detect", "lmmse", "own.mat", "--labels", "matlab", *out, fails=True)
    assert "only to square QAM" in refusal


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        ([1, 2, 3], r"shape \[3\]"),
        ([1], r"shape \[1\]"),
        (list(range(512)), r"shape \[512\]"),
        ([[1, 2], [3]], "no list of numbers"),
        (["a", "b"], "no list of numbers"),
        ([1, math.inf], "not all finite"),
        ([0, 0], "are the same"),
    ],
)
def test_bad_points_are_refused(points, cause):
    with pytest.raises(at.InputError, match=cause):
        at.Constellation.of_points(points)


def test_a_stage_that_needs_two_axes_is_told_so():
    with pytest.raises(at.InputError, match="two axes of square QAM, which 8psk lacks"):
        at.constellation("8psk").awgn_ber(torch.ones(1))
