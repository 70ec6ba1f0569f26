"""A GPU gives what the CPU gives. Without one, most tests take the stand-in of `elsewhere.py`."""

import copy
import runpy
from contextlib import nullcontext
from functools import partial

import elsewhere
import pytest
import scipy.io
import torch
from helpers import (
    DETECTORS,
    LOPSIDED,
    ROOT,
    TINY,
    WAVEFORMS,
    antenna_link,
    assert_near,
    perturbed,
    pilot_link,
    random_problem,
    read_rows,
    small_link,
    weights,
)
from torch.utils.checkpoint import checkpoint

import afbm_torch as at
from afbm_torch.link.fast import EstimatedChannel, of_pairs
from afbm_torch.operators.block_cholesky import multiply

HAS_GPU = torch.cuda.is_available()
needs_gpu = pytest.mark.skipif(not HAS_GPU, reason="needs a GPU")
pytestmark = [
    pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning"),
    pytest.mark.filterwarnings("ignore::afbm_torch.evaluation.training_range.TrainingRangeWarning"),
]
SMALL = at.AFBM(24, 48, 40, 8)
OFFSETS = {"exact_delays": True, "timing_offset": [-1, 1], "carrier_offset_hz": [-900, 900]}
HARDWARE = {
    "tx_hardware": [at.PhaseNoise(900), at.DCOffset(), at.Amplifier()],
    "rx_hardware": [at.Tone(), at.PhaseNoise(900, False), at.IQImbalance(1, 5), at.Converter(16)],
}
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
    "hardware": lambda: antenna_link(2, 1, 2, **copy.deepcopy(HARDWARE)),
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


@pytest.fixture(autouse=True)
def recomputed_on_the_device(monkeypatch):
    """A layer that the backward pass runs again needs the stand-in too. Saved tensors lose it."""
    check = "default" if HAS_GPU else "none"
    within = partial(
        checkpoint, context_fn=lambda: (nullcontext(), on_device()), determinism_check=check
    )
    monkeypatch.setattr("afbm_torch.detectors.gabp.eager.checkpoint", within)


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
        if on_cpu.requires_grad and list(parts[0].parameters()):
            assert_near(gradient(twins[0], on_gpu), gradient(parts[0], on_cpu), 10 * tolerance)


def detected(detector, link):
    frames = link.frames(range(3))
    y, noise_var = frames.observe(14)
    return detector(y, frames.H, noise_var)


def test_any_points_are_sent_and_received_on_a_device():
    def received(receiver, link):
        frames = link.frames(range(2))
        prior = torch.ones_like(frames.bits) / 2
        y, noise_var = frames.observe(14)
        given = at.MRC(1, modulation=LOPSIDED)(y, frames.H, noise_var, prior_llr=prior)
        return given + receiver(*frames.receive(20), link=link).llr

    receiver = perturbed(at.JointReceiver(2, modulation=LOPSIDED, layers=2))
    assert_same(received, receiver, pilot_link(LOPSIDED, symbols=3))


def test_the_stand_in_refuses_a_stray_tensor():
    with elsewhere.StandIn():
        there = torch.ones(2, device=elsewhere.DEVICE) * torch.tensor(2.0)
        assert there.device == elsewhere.DEVICE and there.cpu().numpy().tolist() == [2, 2]
        with pytest.raises(RuntimeError, match="stray CPU tensor"):
            there + torch.ones(2)
        with pytest.raises(TypeError, match="NumPy"):
            there.numpy()


def test_the_counter_sees_each_kind_of_wait():
    with elsewhere.StandIn():
        x = torch.arange(4.0, device=elsewhere.DEVICE)
    for function, expected in [
        (lambda: (x[1:].view(3, 1) + 1).exp(), (2, 0, 0)),
        (lambda: torch.ones(2).sum().item(), (3, 0, 0)),
        (lambda: torch.ones(4).to(x.device, non_blocking=True), (1, 0, 0)),
        (lambda: torch.linalg.eigh(x.view(2, 2)), (None, 0, 1)),
        (lambda: (bool(x[0]), x.tolist(), x.cpu(), torch.equal(x, x)), (None, 4, 0)),
        (lambda: (x.unique(), x[x > 1], x.nonzero()), (None, 3, 0)),
        (lambda: (torch.ones(4).to(x), x.new_tensor([1.0]), x[[0, 2]]), (None, 3, 0)),
    ]:
        with elsewhere.Counting() as count:
            function()
        assert (count.waits.total(), count.linalg.total()) == expected[1:]
        assert expected[0] in (None, count.operations.total())


def counts(make_call, *parts):
    """The operations, waits and waiting `linalg` calls of a second call, for two batch sizes."""
    found = []
    for copies in (1, 3):
        with elsewhere.StandIn(), torch.no_grad():
            call = make_call([0, 1] * copies, *map(elsewhere.moved, parts))
            call()
        with elsewhere.Counting() as count, torch.no_grad():
            call()
        found.append((count.operations.total(), count.waits.total(), count.linalg.total()))
    assert found[0] == found[1]
    return found[0]


def from_paths(indices, detector, link):
    frames = link.frames(indices)
    y, noise_var = frames.observe(14)
    return lambda: detector.eval()(y, link.effective_channel(frames.paths), noise_var)


@pytest.mark.parametrize(
    ("make", "link", "most"),
    [
        (lambda: at.UnfoldedGaBP(5, strong_edges=16), "hermite-qpsk", 1200),
        (lambda: at.load_detector("hermite-16qam-ep"), "hermite-16qam-ep", 5000),
    ],
    ids=["strong", "ep"],
)
def test_a_call_takes_few_operations_and_waits(make, link, most):
    operations, waits, linalg = counts(from_paths, make(), at.load_link(link))
    assert operations <= most and waits <= 3 and linalg == 0


@pytest.mark.parametrize("name", ["gabp", "unfolded-gabp", "ep", "guarded-ep", "lmmse"])
def test_no_detector_waits_in_its_layers_or_loops_over_frames(name):
    most = 5 if name in ("ep", "lmmse") else 3  # An exact solve chooses and checks its precision.
    assert counts(from_paths, DETECTORS[name](), small_link("16qam"))[1] <= most


LONG_LINKS = {
    "filtered": lambda: small_link(symbols=36),
    "affine": lambda: small_link(domain="affine", symbols=36),
    "advances": lambda: small_link(domain="time", symbols=24, fractional_delays=True),
    "neighbours": lambda: at.Link(
        at.OFDM(16, 14, 2), at.ChannelModel(max_delay=3, fractional_delays=True)
    ),
    "antennas": lambda: antenna_link(2, 1, 2, waveform=at.AFBM(24, 48, 40, 16), domain="time"),
}


@pytest.mark.parametrize("make_link", LONG_LINKS.values(), ids=LONG_LINKS)
def test_a_long_frame_has_the_band_and_the_energies_of_its_dense_matrix(make_link):
    link = make_link()
    dense = link.frames(range(2), dtype=torch.complex128).H.dense()
    x = random_problem(2, dense.shape[2], 1)[0]
    with on_device():
        H = moved(link).frames(range(2)).H
        gram, energy = (
            {place: block.cpu() for place, block in H.gram.items()},
            H.column_energy.cpu(),
        )
    count = dense.shape[2] // gram[0, 0].shape[2]
    assert len(gram) < count**2 / 3
    assert_near(multiply(gram, x), (dense.mH @ (dense @ x.cdouble()[..., None]))[..., 0], 1e-5)
    assert_near(energy, dense.abs().square().sum(1), 1e-5)


@pytest.mark.parametrize("part", ["dense", "gram", "strong_edges"])
@pytest.mark.parametrize("name", ["advances", "antennas"])
def test_a_matrix_is_built_without_a_loop_over_frames_or_a_wait(part, name):
    def built(indices, link):
        H = link.frames(indices).H
        ones = torch.ones(len(indices), device=H.device)
        builds = {"dense": lambda H: H.dense(), "gram": lambda H: H.gram}
        return lambda: builds.get(part, lambda H: H.strong_edges(4, link.antennas.rx))(
            H.times(ones)
        )

    assert counts(built, LONG_LINKS[name]())[1:] == (0, 0)


@pytest.mark.parametrize("name", ["lmmse", "ep"])
def test_an_exact_solve_keeps_its_digits_in_single_precision_at_a_high_snr(name):
    link, detector = small_link("16qam", "time", symbols=24), DETECTORS[name]()
    frames = link.frames(range(2))
    y, noise_var = frames.observe(36)
    expected = detector(y.cdouble(), frames.H.dense(), noise_var)
    with elsewhere.StandIn():
        inputs = y.to(elsewhere.DEVICE), elsewhere.moved(link).frames(range(2)).H, noise_var
    with elsewhere.Counting() as count:
        llr = detector(*inputs).cpu()
    assert_near(llr, expected, 1e-4)
    assert not any(line.startswith("operators.") for line in +count.doubles)


@pytest.mark.parametrize("wave", [SMALL, at.OFDM(24, 3, 4), at.AFDM(32)], ids=lambda w: w.label)
@pytest.mark.parametrize("users", [1, 2])
def test_an_estimated_channel_needs_no_wait(wave, users):
    def used(indices, link):
        H = link.frames(indices).H
        pairs, x = getattr(H, "pairs", H), torch.ones(H.shape[::2], device=H.device) + 0j

        def call():
            taps = pairs.taps.of_frames(slice(1)).times(pairs.taps.gains)
            own = of_pairs(EstimatedChannel(pairs.waveform, taps, "time"), link.antennas)
            return own.normal(x), own.column_energy, own.stream_blocks(users) if users > 1 else None

        return call

    model = {"max_delay": 2, "max_doppler": 0.5, "fractional_delays": True}
    link = antenna_link(users, 1, users, channel=model, waveform=copy.deepcopy(wave))
    assert counts(used, link)[1:] == (0, 0)


@pytest.mark.parametrize("spoil", ["y", "noise_var", "H"])
def test_bad_input_is_named_on_a_device(spoil):
    with on_device():
        link, detector = moved(small_link()), moved(at.UnfoldedEP(1, 1))
        frames = link.frames(range(2))
        inputs = dict(zip(("y", "noise_var"), frames.observe(10), strict=True), H=frames.H.dense())
        inputs[spoil] = inputs[spoil] * torch.inf
        with pytest.raises(at.InputError, match=f"^{spoil} "):
            detector(**inputs)


@pytest.mark.parametrize("name", ["strong", "unfolded-ep"])
def test_the_gradient_to_a_waveform(name):
    def run(link, detector):
        return detected(detector, link)

    assert_same(run, small_link("16qam").requires_grad_(), DETECTORS[name]())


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


@pytest.mark.parametrize(
    ("wave", "layout"),
    [
        (at.AFDM(64, max_doppler=1), "embedded"),
        (at.OTFS(16, 4), "embedded"),
        (at.OFDM(24, 8, 2), "dmrs"),
    ],
    ids=["afdm", "otfs", "dmrs"],
)
@pytest.mark.parametrize("name", ["wiener", "peaks", "joint"])
def test_every_layout(wave, layout, name):
    def received(receiver, link):
        r, noise_var = link.frames(range(3)).receive(14)
        return receiver(r, None if name == "wiener" else noise_var, link=link).llr

    channel = at.ChannelModel(paths=2, max_delay=2, max_doppler=0.3)
    link = at.Link(copy.deepcopy(wave), channel, pilot_layout=layout)
    receiver = RECEIVERS["ep"]() if name == "joint" else at.PilotReceiver(name)
    assert_same(received, receiver, link, tolerance=2e-2)


def test_several_antennas():
    assert_same(detected, DETECTORS["strong"](), antenna_link())

    def received(receiver, link):
        return receiver(*link.frames(range(2)).receive(10), link=link).llr

    link = antenna_link(modulation="qpsk", waveform=copy.deepcopy(SMALL), pilot_share=0.4)
    assert_same(received, RECEIVERS["ep"](), link, tolerance=1e-2)


def test_frames_that_stop_early_and_the_networks():
    def received(receiver, link):
        r, noise_var = link.frames(range(3)).receive(20)
        return receiver(r, noise_var, link=link).llr

    options = {"network": 4, "memory": True, "tolerance": 0.01, "any_modulation": True}
    link = antenna_link(modulation="16qam", waveform=copy.deepcopy(SMALL), pilot_share=0.4)
    assert_same(received, perturbed(at.JointReceiver(4, layers=2, **options)), link, tolerance=2e-2)


@pytest.mark.parametrize("make", [RECEIVERS["ep"], at.PilotReceiver], ids=["joint", "pilot"])
def test_the_stages_for_hardware(make):
    def received(receiver, link):
        return receiver(*link.frames(range(2)).receive(10), link=link).llr

    parts = copy.deepcopy({"waveform": SMALL, **HARDWARE})
    link = antenna_link(2, 1, 2, "qpsk", pilot_share=0.4, **parts)
    assert_same(received, make(), link, tolerance=1e-2)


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


@pytest.mark.skipif(HAS_GPU, reason="it would run")
def test_the_benchmark_says_that_there_is_no_gpu():
    main = runpy.run_path(ROOT / "benchmarks" / "gpu.py")["main"]
    with pytest.raises(SystemExit, match="finds no GPU"):
        main([])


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
