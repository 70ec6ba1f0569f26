"""A GPU gives what the CPU gives. Without one, most tests take the stand-in of `elsewhere.py`."""

import copy
from contextlib import nullcontext

import elsewhere
import pytest
import scipy.io
import torch
from helpers import (
    DETECTORS,
    TINY,
    WAVEFORMS,
    antenna_link,
    assert_near,
    perturbed,
    pilot_link,
    read_rows,
    small_link,
    weights,
)

import afbm_torch as at

HAS_GPU = torch.cuda.is_available()
needs_gpu = pytest.mark.skipif(not HAS_GPU, reason="needs a GPU")
pytestmark = [
    pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning"),
    pytest.mark.filterwarnings("ignore::afbm_torch.evaluation.training_range.TrainingRangeWarning"),
]
SMALL = at.AFBM(24, 48, 40, 8)
OFFSETS = {"exact_delays": True, "timing_offset": [-1, 1], "carrier_offset_hz": [-900, 900]}
LINKS = {
    **{
        f"{waveform.label}-{index}": lambda waveform=waveform: at.Link(
            copy.deepcopy(waveform), at.ChannelModel(max_delay=2, max_doppler=0.5), "16qam"
        )
        for index, waveform in enumerate(WAVEFORMS)
    },
    "affine": lambda: small_link("16qam", "affine"),
    "offsets": lambda: pilot_link("16qam", **OFFSETS),
    "errors": lambda: small_link("16qam", gain_error=0.01, doppler_error=0.01),
    "jakes": lambda: at.Link(
        at.AFBM(symbols=2), at.ChannelModel("tdl-c", sinusoids=4, fractional_delays=True), "16qam"
    ),
    "neighbours": lambda: at.Link(
        at.OFDM(16, 3, 4), at.ChannelModel(max_delay=2, fractional_delays=True), "16qam"
    ),
    "amplifier": lambda: at.Link(copy.deepcopy(SMALL), None, "16qam", amplifier=at.Amplifier()),
    "coded": lambda: at.Link(copy.deepcopy(SMALL), None, "16qam", code_rate=0.5),
    "antennas": lambda: antenna_link(2, 2, 3, channel={"fractional_delays": True}),
    "matrix": lambda: at.MatrixLink(12, 8, "16qam"),
}
MORE_DETECTORS = {
    "oamp": lambda: at.OAMP(3, modulation="16qam"),
    "neural": lambda: perturbed(at.NeuralGaBP(3, "16qam")),
    "mrc": lambda: at.MRC(3, modulation="16qam"),
    "oamp-net": lambda: at.OAMPNet(2, modulation="16qam"),
}
RECEIVERS = {
    "ep": lambda: perturbed(at.JointReceiver(2)),
    "gabp": lambda: perturbed(at.JointReceiver(2, "gabp")),
    "grid": lambda: perturbed(at.JointReceiver(2, off_grid=False)),
}


def on_device():
    return nullcontext() if HAS_GPU else elsewhere.StandIn()


def moved(module):
    return module.cuda() if HAS_GPU else elsewhere.moved(module)


def gradient(module, llr):
    found = torch.autograd.grad(llr.tanh().sum(), list(module.parameters()), materialize_grads=True)
    return torch.cat([one.flatten().cpu() for one in found])


def assert_same(run, *parts, tolerance=2e-3):
    """`run(*parts)` gives LLRs. The first part is the one that learns."""
    twins = copy.deepcopy(parts)
    on_cpu = run(*parts)
    with on_device():
        on_gpu = run(*map(moved, twins))
        assert on_gpu.device.type != "cpu"
        assert_near(on_gpu.cpu(), on_cpu, tolerance)
        # Torch's own backward pass does not go through the stand-in.
        if HAS_GPU and on_cpu.requires_grad and list(parts[0].parameters()):
            assert_near(gradient(twins[0], on_gpu), gradient(parts[0], on_cpu), 10 * tolerance)


def detected(detector, link):
    frames = link.frames(range(3))
    y, noise_var = frames.observe(14)
    return detector(y, frames.H, noise_var)


def test_the_stand_in_refuses_a_stray_tensor():
    with elsewhere.StandIn():
        there = torch.ones(2, device=elsewhere.DEVICE) * torch.tensor(2.0)
        assert there.device == elsewhere.DEVICE and there.cpu().numpy().tolist() == [2, 2]
        with pytest.raises(RuntimeError, match="stray CPU tensor"):
            there + torch.ones(2)
        with pytest.raises(TypeError, match="NumPy"):
            there.numpy()


@pytest.mark.parametrize("make_link", LINKS.values(), ids=LINKS)
@pytest.mark.parametrize("name", ["lmmse", "unfolded-gabp", "unfolded-ep"])
def test_every_link(make_link, name):
    if make_link is LINKS["coded"] and not HAS_GPU:
        pytest.skip("Sionna takes only a real device")
    assert_same(detected, DETECTORS[name](), make_link())


@pytest.mark.parametrize("name", DETECTORS | MORE_DETECTORS)
@pytest.mark.parametrize("domain", ["filtered", "time"])
def test_every_detector(name, domain):
    assert_same(detected, (DETECTORS | MORE_DETECTORS)[name](), small_link("16qam", domain))


@pytest.mark.parametrize("make", RECEIVERS.values(), ids=RECEIVERS)
@pytest.mark.parametrize("channel", [{}, OFFSETS], ids=["whole", "offsets"])
@pytest.mark.parametrize("is_told", [True, False])
def test_every_receiver(make, channel, is_told):
    def received(receiver, link):
        r, noise_var = link.frames(range(3)).receive(14)
        return receiver(r, noise_var if is_told else None, link=link).llr

    assert_same(received, make(), pilot_link(share=0.4, **channel), tolerance=1e-2)


def test_several_antennas():
    assert_same(detected, DETECTORS["strong"](), antenna_link())

    def received(receiver, link):
        return receiver(*link.frames(range(2)).receive(10), link=link).llr

    link = antenna_link(modulation="qpsk", waveform=copy.deepcopy(SMALL), pilot_share=0.4)
    assert_same(received, RECEIVERS["ep"](), link, tolerance=1e-2)


def test_the_radar_and_its_bound():
    def sensed(link):
        frames = link.frames(range(4))
        (r, noise_var), sent = frames.receive(10), link.transmit(frames.bits)
        least = at.cramer_rao(link, sent, frames.paths, noise_var)
        return [*at.find_paths(link, r, sent, noise_var), *least]

    link, twin = (at.Link(at.AFBM(), at.Scene()) for _ in range(2))
    expected = sensed(link)
    with on_device():
        for on_gpu, on_cpu in zip(sensed(moved(twin)), expected, strict=True):
            assert on_gpu.device.type != "cpu"
            assert_near(on_gpu.cpu(), on_cpu, 2e-3)


@needs_gpu
@pytest.mark.parametrize(
    "command",
    [
        "hermite-qpsk --snr 8 --baselines gabp_tuned lmmse mf_bound mrc --tuning-frames 4",
        "hermite-16qam-ep --snr 16 --baselines ep --evaluation.importance_sampling true",
        "general-qpsk-joint --snr 10 --baselines true_channel",
        "hermite-qpsk-coded --snr 4 --baselines",
    ],
    ids=lambda command: command.split()[0],
)
@pytest.mark.costs
def test_a_sweep_counts_the_same_errors(afbm, command):
    command = command.replace("--tuning-frames", "--evaluation.tuning_frames").split()
    rates = []
    for device in ("cpu", "cuda"):
        afbm("evaluate", *command, "--frames", 8, "--trainer.accelerator", device, "--out", device)
        rates.append([float(row["ber"]) for row in read_rows(f"{device}/results.csv")])
    assert min(rates[0]) > 0
    assert rates[1] == pytest.approx(rates[0], rel=0.03)


@needs_gpu
@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--detector.type unfolded_ep",
        "--detector.strong_edges 4",
        "--detector.type joint --detector.rounds 2 --pilot-share 0.4 --steps 4",
    ],
    ids=["gabp", "ep", "strong", "joint"],
)
@pytest.mark.renders
def test_training_finds_the_same_weights_and_they_load_on_the_cpu(afbm, flags):
    for device in ("cpu", "cuda"):
        afbm("train", *TINY, *flags.split(), "--trainer.accelerator", device, "--out", device)
    load = at.load_receiver if "joint" in flags else at.load_detector
    cpu, gpu = (
        torch.cat([p.detach().flatten() for p in load(run).parameters()]) for run in ("cpu", "cuda")
    )
    assert cpu.any() and (gpu - cpu).norm() < 0.1 * cpu.norm()


@needs_gpu
def test_training_in_python_leaves_a_detector_that_exports(tmp_path):
    detector, test = at.UnfoldedGaBP(2), {"snr_db": [10], "frames": 8, "baselines": []}
    plan = {"steps": 4, "validation_frames": 8, "trainer": {"accelerator": "cuda"}}
    at.train(detector, small_link(), out=tmp_path / "run", evaluation=test, **plan)
    at.export_detector(detector, tmp_path / "schedule.mat")
    exported = scipy.io.loadmat(tmp_path / "schedule.mat")
    assert_near(exported["alpha"].ravel(), detector.schedule()["alpha"].cpu(), 1e-6)
    assert weights(tmp_path / "run").any()
