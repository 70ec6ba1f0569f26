"""OAMP, MRC, OAMP-Net2 and DFT-s-OFDM. test_detectors.py holds them to what all detectors do."""

import ast
import inspect
from pathlib import Path

import numpy as np
import pytest
import reference
import torch
from helpers import MODULATIONS, assert_near, perturbed, random_problem, small_link

import afbm_torch as at
from afbm_torch.detectors.ep.oamp import OAMPTrials
from afbm_torch.evaluation.sweep import _FIRST_DAMPING


@pytest.mark.parametrize("modulation", MODULATIONS)
@pytest.mark.parametrize("shape", [(14, 9), (9, 9), (7, 9)])
def test_oamp_net_equals_the_papers_matrices(modulation, shape):
    y, H, _ = random_problem(1, *shape, modulation, 0.05, torch.complex128)
    detector = perturbed(at.OAMPNet(3, modulation))
    learned = {name: values.tolist() for name, values in detector.schedule().items()}
    expected = reference.oamp_net(y[0].numpy(), H[0].numpy(), 0.05, learned, modulation)
    assert_near(detector(y, H, 0.05)[0], expected, 1e-6)


@pytest.mark.parametrize(
    ("example", "imported", "underscored"),
    [
        (at.OAMPNet, {"torch", "afbm_torch"}, {"__init__"}),
        (at.NeuralGaBP, {"typing", "torch", "afbm_torch"}, {"__init__", "_fields"}),
    ],
)
def test_an_example_uses_the_public_api_alone(example, imported, underscored):
    source = Path(inspect.getfile(example)).read_text("utf-8")
    nodes = list(ast.walk(ast.parse(source)))
    modules = {a.name for n in nodes if isinstance(n, ast.Import) for a in n.names}
    modules |= {n.module for n in nodes if isinstance(n, ast.ImportFrom)}
    assert modules == imported
    used = [node for node in nodes if isinstance(node, ast.Attribute)]
    assert {n.attr for n in used if getattr(n.value, "id", "") == "at"} <= set(at.__all__)
    assert {n.attr for n in used if n.attr.startswith("_")} == underscored


def test_oamp_net_trains_and_is_stored(afbm):
    test = ["--snr", 14, "--frames", 64, "--baselines", "--training.show_untrained", "true"]
    flags = ["--detector", "oamp_net", "--prototype", "hermite", "--modulation", "16qam"]
    afbm("train", "--config", "smoke", *flags, "--steps", 20, *test, "--out", "run")
    trained, frames = at.load_detector("run"), at.load_link("run").frames(range(64))
    y, noise_var = frames.observe(14)
    losses = [
        torch.nn.functional.softplus(one(y, frames.H, noise_var) * (1 - 2.0 * frames.bits)).mean()
        for one in (trained, at.OAMPNet(trained.layers, "16qam"))
    ]
    assert losses[0] < losses[1]


@pytest.mark.parametrize("name", ["oamp", "mrc"])
def test_a_links_blocks_give_the_literal_result(name):
    frames = small_link("16qam", symbols=5).frames(range(1))
    y, noise_var = frames.observe(14)
    problem = y[0].cdouble().numpy(), frames.H.dense()[0].cdouble().numpy(), noise_var.item()
    start = {"first": frames.H.one_tap_estimate(y, noise_var[:, None])[0].numpy()}
    expected = getattr(reference, name)(*problem, 3, 0.3, "16qam", **start if name == "mrc" else {})
    assert_near(
        getattr(at, name.upper())(3, 0.3, "16qam")(y, frames.H, noise_var)[0], expected, 1e-3
    )


def test_mrcs_start_is_the_mmse_estimate_where_one_tap_is_exact():
    link = at.Link(at.OFDM(16, 3, 4), at.ChannelModel(max_delay=4, max_doppler=0))
    frames = link.frames(range(3))
    (y, noise_var), gains = frames.observe(10), frames.H.dense().diagonal(dim1=1, dim2=2)
    expected = gains.conj() * y / (gains.abs() ** 2 + 0.1)
    assert_near(frames.H.one_tap_estimate(y, noise_var[:, None]), expected, 1e-5)


class FromNothing(at.MRC):
    def first_estimate(self, system, prior):
        return prior.mean


@pytest.mark.parametrize("waveform", [at.OTFS(32, 8), at.AFBM(64, 128, 128, 4)])
def test_mrcs_start_saves_it_iterations(waveform):
    link = at.Link(waveform, at.ChannelModel(max_delay=4, max_doppler=0.5), "16qam", "time")
    frames = link.frames(range(24))
    y, noise_var = frames.observe(24)
    ours, plain = (
        ((cls(2, 0.2, "16qam")(y, frames.H, noise_var) > 0) != frames.bits).sum()
        for cls in (at.MRC, FromNothing)
    )
    assert ours < plain / 2


def test_oamp_is_as_good_as_the_form_that_ma_and_ping_give():
    y, H, bits = random_problem(200, 32, 32, "16qam", 0.01)
    ours, theirs = (
        ((detector(y, H, 0.01) > 0) != bits).sum()
        for detector in (at.OAMP(10, 0.7, "16qam"), at.OAMPNet(10, "16qam"))
    )
    assert 0 < ours <= theirs


def test_mrc_without_decisions_converges_to_lmmse():
    class Watched(FromNothing):  # MRC's own start is the LMMSE estimate already.
        def sweep(self, *inputs):
            combined, self.estimates = super().sweep(*inputs)
            return combined, self.estimates

    (y, H, _), detector = random_problem(3, 24, 8, dtype=torch.complex128), Watched(100, 1e-9)
    assert torch.equal(detector(y, H, 0.5) > 0, at.LMMSE()(y, H, 0.5) > 0)
    expected = torch.linalg.solve(H.mH @ H + 0.5 * torch.eye(8), H.mH @ y[..., None])
    assert_near(detector.estimates, expected[..., 0], 1e-6)


def test_the_baselines_are_tuned_and_beat_lmmse():
    settings = {"snr_db": [10], "frames": 256, "tuning_frames": 64, "batch_size": 64}
    settings |= {"oamp_iterations": 4, "mrc_iterations": 6, "progress": False}
    link = small_link()
    oamp, mrc, lmmse = at.evaluate(link=link, baselines=["oamp", "mrc", "lmmse"], **settings).rows
    assert (oamp["layers"], mrc["layers"]) == (4, 6)
    assert _FIRST_DAMPING not in (oamp["damping"], mrc["damping"])
    assert max(oamp["ber"], mrc["ber"]) < lmmse["ber"]
    again = [at.OAMP(4, oamp["damping"]), at.MRC(6, mrc["damping"])]
    rows = at.evaluate(again, link, baselines=[], **settings).rows
    assert [row["ber"] for row in rows] == [oamp["ber"], mrc["ber"]]


def test_dfts_ofdm_is_3gpps_precoding_on_adjacent_subcarriers():
    used, size = 6, 16
    subcarriers = np.arange(used) - used // 2
    tones = np.exp(2j * np.pi * np.outer(np.arange(size), subcarriers) / size) / size**0.5
    expected = np.kron(np.eye(2), tones @ reference.dft(used))
    assert_near(at.DFTsOFDM(used, 2, 4, size).matrix(torch.complex128), expected, 1e-12)


def test_the_oversampled_papr_of_dfts_ofdm_is_below_ofdms():
    spread, plain = (at.papr_db(wave, oversampling=4) for wave in (at.DFTsOFDM(), at.OFDM()))
    assert 2 < plain.quantile(0.99) - spread.quantile(0.99) < 4
    assert_near(spread, at.papr_db(at.DFTsOFDM(fft_size=256)), 1e-9)


@pytest.mark.parametrize("snr_db", [10, 38])
def test_oamp_is_the_same_by_eigenvectors_as_by_banded_solves(snr_db, monkeypatch):
    frames, detector = small_link("16qam").frames(range(4)), at.OAMP(4, 0.6, "16qam")
    y, noise_var = frames.observe(snr_db)
    by_spectrum = detector(y, frames.H, noise_var)
    assert "spectrum" in vars(frames.H)
    monkeypatch.setattr("afbm_torch.detectors.ep.oamp.MOST_FOR_SPECTRUM", 0)
    assert_near(by_spectrum, detector(y, frames.H, noise_var), 1e-3)


@pytest.mark.parametrize("snr_db", [12, 50], ids=["by the spectrum", "in double precision"])
@pytest.mark.parametrize("iterations", [1, 4])
def test_trials_of_oamp_equal_one_run_for_each_damping(snr_db, iterations):
    frames, dampings = small_link("16qam").frames(range(3)), [0.2, 0.65, 1.0]
    y, noise_var = frames.observe(snr_db)
    trials = OAMPTrials(at.OAMP(iterations, modulation="16qam"), dampings)
    for llr, damping in zip(trials.layer_llrs(y, frames.H, noise_var), dampings, strict=True):
        assert_near(llr, at.OAMP(iterations, damping, "16qam")(y, frames.H, noise_var), 1e-4)
