"""Sweeps, training, files and exports on links with several users and antennas."""

import shutil
import subprocess

import numpy as np
import pytest
import scipy.io
import torch
from helpers import (
    ALL_OPTIONS,
    ROOT,
    TINY,
    antenna_link,
    assert_near,
    onnx_llrs,
    perturbed,
    read_rows,
)

import afbm_torch as at

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SMALL = ["--config", "smoke", "--prototype", "hermite", "--users", 2, "--rx-antennas", 3]


@pytest.mark.parametrize("code_rate", [None, 0.5])
def test_a_sweep_counts_each_user_and_resumes(tmp_path, code_rate):
    link = antenna_link(user_powers_db=[0, -6], code_rate=code_rate)
    plan = {"snr_db": [9], "baselines": ["lmmse", "mf_bound"], "progress": False, "out": tmp_path}
    at.evaluate(link=link, frames=16, **plan)
    row, bound = at.evaluate(link=link, frames=32, **plan).rows
    frames = link.frames(range(32))
    llr = at.LMMSE("16qam")(frames.observe(9)[0], frames.H, 10**-0.9)
    wrong = (
        (link.code.decode(llr) > 0) != frames.information if code_rate else (llr > 0) != frames.bits
    )
    wrong = wrong.reshape(32, 2, -1).double()
    for name, rates in (("ber", wrong.mean((0, 2))), ("bler", wrong.amax(2).mean(0))):
        found = [row[f"{name}_user1"], row[f"{name}_user2"], row[name]]
        assert found == pytest.approx([*rates.tolist(), rates.mean().item()])
    assert row["throughput"] == pytest.approx((1 - row["bler"]) * link.spectral_efficiency)
    assert row["ebn0_db"] == pytest.approx(9 - 10 * np.log10(4 * (code_rate or 1)))
    assert bound["ber_user1"] < bound["ber_user2"] < row["ber_user2"]


@pytest.mark.costs
def test_a_sweep_runs_over_users_and_antennas(afbm):
    swept = ["--over", "users", 1, 2, "--over", "rx_antennas", 1, 3, "--baselines", "gabp", "lmmse"]
    flags = ["--modulation", "16qam", "--snr", 8, "--frames", 16, "--out", "sweep"]
    assert "BER of user 2" in afbm("evaluate", *SMALL[:4], *swept, *flags)
    rows = [row for row in read_rows("sweep/results.csv") if row["detector"] == "lmmse"]
    ber = {(row["link.users"], row["link.rx_antennas"]): float(row["ber"]) for row in rows}
    assert ber["1", "3"] < ber["2", "3"] < ber["1", "1"] < ber["2", "1"]
    assert [bool(row["ber_user2"]) for row in rows] == [row["link.users"] == "2" for row in rows]
    assert all(int(row["flops"]) > 0 for row in read_rows("sweep/summary.csv"))
    afbm("plot", "sweep", "--figure", "ber_user2", "--out", "user.tex")


def test_a_trained_detector_keeps_its_link_and_detects_a_generated_file(afbm):
    link = [*SMALL[4:], "--correlation", "medium", "--link.user_powers_db", 0, -3]
    afbm("train", *TINY, *link, "--steps", 4, "--out", "run")
    own = at.load_link("run")
    assert (own.antennas.pairs, own.user_powers_db, own.channel.correlation) == (
        6,
        [0, -3],
        "medium",
    )
    afbm("generate", "run", "--frames", 3, "--snr", 8, "--out", "frames.npz")
    frames = own.frames(range(3))
    y, noise_var = frames.observe(8)
    np.savez("theirs.npz", y=y, H=frames.H.dense(), noise_var=noise_var)
    expected = at.load_detector("run", antennas=3)(y, frames.H.dense(), noise_var)
    for name in ("frames", "theirs"):
        assert "3 antennas" in afbm("detect", "run", f"{name}.npz", "--out", f"{name}-llr.npz")
        assert_near(np.load(f"{name}-llr.npz")["llr"], expected, 1e-4)
    assert "--antennas" in afbm(
        "detect", "gabp", "theirs.npz", "--antennas", 5, "--out", "x.npz", fails=True
    )


def test_a_receiver_trains_and_detects_samples_in_any_order_of_axes(afbm):
    link = ["--pilot-share", 0.4, "--code-rate", 0.5, "--link.waveform.symbols", 6]
    receiver = ["--detector.type", "joint", "--detector.rounds", 3, "--steps", 1]
    few = ["--training.batch_size", 2, "--training.validation_frames", 2, "--frames", 2]
    afbm("train", *SMALL, *link, *receiver, *few, "--snr", 15, "--baselines", "--out", "run")
    afbm("generate", "run", "--frames", 4, "--snr", 18, "--out", "frames.npz")
    assert "hold in 4 of 4" in afbm("detect", "run", "frames.npz", "--out", "found.npz")
    sent, found = np.load("frames.npz"), np.load("found.npz")
    assert np.array_equal(found["information"], sent["information"])
    assert found["failed"].shape == found["parity_ok"].shape == (4, 2)
    assert np.array_equal(found["lags"], sent["lags"])
    assert found["taps"].shape == sent["taps"].shape == (4, 3, 2, *sent["taps"].shape[3:])
    assert np.linalg.norm(found["taps"] - sent["taps"]) < 0.4 * np.linalg.norm(sent["taps"])
    scipy.io.savemat("matlab.mat", {"r": sent["r"].T, "noise_var": sent["noise_var"]})
    afbm("detect", "run", "matlab.mat", "--out", "again.npz")
    assert np.array_equal(np.load("again.npz")["llr"], found["llr"])
    afbm("export", "run", "--out", "receiver.mat")
    assert scipy.io.loadmat("receiver.mat")["test_r"].shape == sent["r"].shape[1:]


LAYOUTS = {
    "by user": (lambda r, bits: (r, bits.reshape(3, 2, -1, 2)), True),
    "transposed": (lambda r, bits: (r.T, bits.T), True),
    "transposed by user": (lambda r, bits: (r.T, bits.reshape(3, 2, -1, 2).T), False),
    "a row for each user": (lambda r, bits: (r, bits.reshape(3, 2, -1)), False),
    "a column for each user": (lambda r, bits: (r.T, bits.reshape(3, 2, -1).T), False),
}


@pytest.mark.parametrize(("arrange", "is_read"), LAYOUTS.values(), ids=LAYOUTS)
def test_bits_with_an_axis_of_users_give_the_same_ber_or_are_refused(afbm, arrange, is_read):
    link = antenna_link(rx=4, modulation="qpsk", pilot_share=0.5)
    at.save_detector(at.JointReceiver(2), "r.safetensors", link)
    frames = link.frames(range(3))
    r, noise_var = frames.receive(10)
    llr = at.load_receiver("r.safetensors")(r, noise_var).llr
    r, bits = arrange(r.numpy(), frames.bits.numpy())
    np.savez("own.npz", r=r, bits=bits, noise_var=0.1)
    said = afbm("detect", "r.safetensors", "own.npz", "--out", "x.npz", fails=not is_read)
    ber = ((llr > 0) != frames.bits).double().mean()
    assert (f"BER {ber:.4e}" if is_read else "told apart") in said


EXPORTED = {
    "exact": lambda: at.UnfoldedGaBP(2, 0.6, "16qam", **ALL_OPTIONS),
    "strong": lambda: at.UnfoldedGaBP(3, 0.6, "16qam", strong_edges=3, residual_adaptive=True),
    "ep": lambda: at.UnfoldedEP(2, 1, "16qam", group_size=4, antenna_steps=1),
    "blocks": lambda: at.UnfoldedEP(2, 2, "16qam", group_size=4, stream_blocks=True),
}


@pytest.mark.skipif(not shutil.which("octave"), reason="GNU Octave is not installed")
@pytest.mark.parametrize("make", EXPORTED.values(), ids=EXPORTED)
def test_matlab_runs_the_antennas_of_the_stored_link(afbm, make):
    detector = perturbed(make())
    at.save_detector(detector, "d.safetensors", antenna_link())
    assert "3 antennas" in afbm("export", "d.safetensors", "--out", "d.mat")
    frames = antenna_link(3, waveform=at.AFDM(16), channel={"max_doppler": 0.4}).frames(
        [0], dtype=torch.complex128
    )
    (y, noise_var), H = frames.observe(12), frames.H.dense()
    scipy.io.savemat("frame.mat", {"y": y[0].numpy(), "H": H[0].numpy(), "n": noise_var.numpy()})
    code = "load frame.mat; llr = afbm_detect(load('d.mat'), y, H, n); save -v7 llr.mat llr"
    subprocess.run(["octave", "--no-gui", "--norc", "--quiet", "--eval", code], check=True)
    assert_near(scipy.io.loadmat("llr.mat")["llr"], detector(y, frames.H, noise_var)[0], 1e-5)


@pytest.mark.skipif(not shutil.which("octave"), reason="GNU Octave is not installed")
def test_a_stored_export_with_antennas_runs():
    function, stored = ROOT / "afbm_torch" / "export", ROOT / "tests" / "data" / "version_5"
    code = f"addpath('{function}'); d = load('{stored / 'antennas.mat'}'); "
    code += "assert(afbm_detect(d, d.test_y, d.test_H, d.test_noise_var), d.test_llr, 1e-6)"
    subprocess.run(["octave", "--no-gui", "--norc", "--quiet", "--eval", code], check=True)


@pytest.mark.slow
def test_onnx_runs_vector_nodes(afbm):
    detector = at.GaBP(1)
    at.save_detector(detector, "d.safetensors")
    afbm("export", "d.safetensors", "--antennas", 2, "--out", "d.onnx")

    frames = antenna_link(rx=2, waveform=at.AFDM(16), channel={"max_doppler": 0.4}).frames(range(2))
    y, noise_var = frames.observe(12)
    llr = onnx_llrs("d.onnx", y, frames.H.dense(), noise_var)
    assert_near(llr, detector(y, frames.H, noise_var), 1e-3)


@pytest.mark.parametrize(("frames", "shape"), [(3, (1, 2)), (3, (3, 2)), (2, (2, 2)), (2, (1, 2))])
def test_a_detectors_file_may_hold_each_antennas_noise(afbm, frames, shape):
    drawn, deviations = antenna_link(1, 1, 2).frames(range(frames)), torch.tensor([0.01, 10])
    y = drawn.signal + deviations.repeat_interleave(drawn.noise.shape[1] // 2) * drawn.noise
    noise = np.broadcast_to(deviations.square(), shape)
    np.savez("in.npz", y=y, H=drawn.H.dense(), noise_var=noise, bits=drawn.bits)
    command = (
        "detect",
        "lmmse",
        "in.npz",
        "--modulation",
        "16qam",
        "--antennas",
        2,
        "--out",
        "o.npz",
    )
    if frames == 2 and shape[0] == 1:
        assert "of the frames or of the antennas" in afbm(*command, fails=True)
    else:
        assert "BER 0.0000e+00" in afbm(*command)
