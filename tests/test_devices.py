"""Whole commands on a GPU, or without one on the stand-in of `elsewhere.py`; and their batches."""

import multiprocessing
import os
import signal
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

import elsewhere
import numpy as np
import pytest
import torch
from helpers import TINY, antenna_link, assert_near, read_rows, small_link, weights
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import nn

import afbm_torch as at
from afbm_torch import processes
from afbm_torch.evaluation.batches import Batches
from afbm_torch.evaluation.case import Case
from afbm_torch.io.yaml_files import read_yaml
from afbm_torch.link.ahead import Workers, worker_count
from afbm_torch.link.draws import Order, Recipe, drawn_ahead
from afbm_torch.receivers.known_channel import as_receiver
from afbm_torch.settings import budget
from afbm_torch.storage.record import Record
from afbm_torch.training import run
from afbm_torch.training.data import FrameData, MixedIn
from afbm_torch.training.settings import RunSettings

HAS_GPU = torch.cuda.is_available()
CPU, CUDA = torch.device("cpu"), torch.device("cuda")
pytestmark = [
    pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning"),
    pytest.mark.filterwarnings("ignore::afbm_torch.evaluation.training_range.TrainingRangeWarning"),
]
needs_fork = pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs Linux")
SMALL = ["--link.waveform.type", "afdm", "--link.waveform.size", 128]
FULL = RuntimeError("CUDA out of memory. Tried to allocate 2.00 GiB")


@pytest.fixture
def on_gpu(afbm, monkeypatch):
    """Run a command with --trainer.accelerator cuda, and check that frames' tensors got there."""
    if not HAS_GPU:
        stand_in_for_cuda(monkeypatch)
    devices, detect = set(), at.Receiver.estimates_from

    def noting(self, given, *more, **named):
        devices.add(given.signal.device.type)
        return detect(self, given, *more, **named)

    monkeypatch.setattr(at.Receiver, "estimates_from", noting)

    def command(*arguments):
        devices.clear()
        with nullcontext() if HAS_GPU else elsewhere.StandIn():
            printed = afbm(*arguments, "--trainer.accelerator", "cuda")
        assert devices != {"cpu"}
        return printed

    return command


def stand_in_for_cuda(patch):
    """Lightning takes it for a CPU, and must not move anything back."""

    def to(module, device):
        if device == elsewhere.DEVICE:
            return elsewhere.moved(module)
        for part in module.modules():
            for name, value in part._parameters.items():
                if isinstance(value, elsewhere.Elsewhere):
                    part._parameters[name] = nn.Parameter(value.detach().cpu(), value.requires_grad)
            part._buffers.update({name: value.cpu() for name, value in part._buffers.items()})
        return module

    def copied(tensor, _):
        return tensor.detach().clone().requires_grad_(tensor.requires_grad)

    trainer = run.run_trainer
    patch.setattr(processes, "device", lambda name: CPU if name == "cpu" else elsewhere.DEVICE)
    patch.setattr(nn.Module, "to", to)
    patch.setattr(nn.Module, "cpu", lambda module: to(module, CPU))
    patch.setattr(elsewhere.Elsewhere, "__deepcopy__", copied, raising=False)
    patch.setattr(run, "run_trainer", lambda plan, _, *rest: trainer(plan, "cpu", *rest))
    patch.setattr("afbm_torch.training.data.Batch.to", lambda batch, *_, **__: batch)
    patch.setattr(torch, "autocast", lambda *_, **__: nullcontext())
    patch.setattr("lightning.pytorch.strategies.strategy._optimizer_to_device", lambda *_: None)
    patch.setattr(SingleDeviceStrategy, "model_to_device", lambda _: None)


@pytest.fixture
def drawn_here(monkeypatch):
    """Gives even a CPU two workers, and lists the orders that this process draws itself."""
    orders, draw = [], Recipe.draw
    monkeypatch.setattr("afbm_torch.link.ahead.worker_count", lambda _: 2)
    monkeypatch.setattr(Recipe, "draw", lambda self, one: orders.append(one) or draw(self, one))
    yield orders
    assert not multiprocessing.active_children() and not drawn_ahead


def numbers(link, indices):
    frames = link.frames(indices, seed=3, stream="train", importance_sampling=True)
    tensors = frames.bits, *frames.paths, frames.noise, frames.weight, frames.uniform
    return [one.tolist() for one in (*tensors, frames.H.column_energy)]


def through_workers(workers, link, batches):
    return workers.ahead(batches, lambda indices: [(link, Order(indices, 3, "train", True))])


@needs_fork
@pytest.mark.parametrize(
    "make",
    [
        lambda: small_link(gain_error=0.1, paths=[1, 3]),
        lambda: antenna_link(),
        lambda: at.MatrixLink(6, 4, correlation=0.5),
    ],
    ids=["errors", "antennas", "matrix"],
)
def test_workers_draw_the_same_numbers(make, drawn_here):
    link, batches = make(), [range(70), [9, 2**40], range(3), range(3, 5)]
    with Workers([link]) as workers:
        found = [numbers(link, indices) for indices in through_workers(workers, link, batches)]
    assert not drawn_here
    assert found == [numbers(link, indices) for indices in batches]


@needs_fork
@pytest.mark.parametrize("event", ["ctrl-c", "sigterm", "another error"])
def test_frames_stay_right_whatever_happens_meanwhile(event, drawn_here):
    link, batches = small_link(), [range(k, k + 2) for k in range(0, 16, 2)]
    with Workers([link]) as workers:
        found = []
        for indices in through_workers(workers, link, batches):
            found.append(numbers(link, indices))
            if indices.start == 6 and event == "another error":
                link.channel.gain_error = 0.5
            elif indices.start == 6:
                for child in multiprocessing.active_children():
                    os.kill(child.pid, signal.SIGINT if event == "ctrl-c" else signal.SIGTERM)
    assert bool(drawn_here) == (event != "ctrl-c")
    assert found[4:] == [numbers(link, indices) for indices in batches[4:]]


def test_a_users_channel_is_drawn_by_the_main_process(drawn_here):
    @dataclass
    class Counted(at.ChannelModel):
        draws: int = 0

        def __post_init__(self):
            super().__init__(max_delay=3)

        def draw(self, *given):
            self.draws += 1
            return super().draw(*given)

    link = at.Link(at.AFDM(32), Counted())
    with Workers([link]) as workers:
        for indices in through_workers(workers, link, [range(2), range(2, 5)]):
            numbers(link, indices)
    assert link.channel.draws == 5


@needs_fork
def test_only_a_gpu_gets_workers_and_one_core_stays_free(monkeypatch):
    for cores, expected in [(1, 0), (2, 1), (64, 8)]:
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, cores=cores: range(cores))
        assert (worker_count(CPU), worker_count(CUDA)) == (0, expected)


def test_drawn_numbers_reach_the_device_without_a_wait():
    with elsewhere.Counting() as count:
        elsewhere.moved(small_link(gain_error=0.1)).frames(range(3))
    assert any(place.startswith("channels.") for place in count.operations)
    assert not any(place.startswith("link.draws") for place in count.waits)


@needs_fork
def test_a_run_with_workers_resumes_to_the_weights_of_one_without(afbm, request):
    flags = *TINY, "--training.other_links", "[{waveform: {type: matrix, rows: 8, columns: 4}}]"
    afbm("train", *flags, "--steps", 5, "--out", "plain")
    drawn_here = request.getfixturevalue("drawn_here")
    afbm("train", *flags, "--steps", 2, "--out", "ahead")
    afbm("train", "--out", "ahead", "--resume", "--steps", 5)
    assert torch.equal(weights("plain"), weights("ahead"))
    assert read_rows("plain/results.csv") == read_rows("ahead/results.csv")
    assert {order.stream for order in drawn_here} == {"validation"}  # For signatures.


@pytest.mark.parametrize(
    "detector", [at.UnfoldedGaBP(1), at.JointReceiver(1)], ids=["gabp", "joint"]
)
@pytest.mark.parametrize("others", [[], "mixed-in"])
def test_a_step_on_a_gpu_has_few_large_parts(detector, others):
    given = {"training": {"other_links": [others] * bool(others)}}
    plan, usual = (
        RunSettings.of(given | {"trainer": {"accelerator": name}}, detector, {}).training
        for name in ("cuda", "cpu")
    )
    links = {f"link-{size}": at.MatrixLink(size, 2) for size in range(2, 9)}
    turns = {"frames_per_turn": plan.frames_per_turn, "unknown_noise": plan.unknown_noise}
    data, seen = FrameData(links, plan.batch_size, **turns), set()
    data.mixed_in = MixedIn(FrameData(links, **turns), plan.other_frames, 1) if others else None
    for _, batch in zip(range(7), data.train_dataloader(), strict=False):
        sizes = [len(order.indices) for _, order in batch.orders()]
        assert len(sizes) <= 4 and min(sizes) >= plan.batch_size / 4
        seen |= {link for link, _ in batch.orders()}
    assert len(seen) == 7 and plan.batch_size >= 4 * usual.batch_size >= 32


def test_a_gpus_defaults_leave_stored_and_given_settings_alone():
    def plan(**settings):
        found = RunSettings.of(
            settings | {"trainer": {"accelerator": "cuda"}}, at.UnfoldedGaBP(1), {}
        )
        return found.training.batch_size, found.training.frames_per_turn

    assert plan() == plan(format_version=5, training={"defaults_for": "gpu"}) == (128, 32)
    assert plan(format_version=2) == plan(training={"defaults_for": "cpu"}) == (16, 1)
    assert plan(training={"batch_size": 40}) == (40, 10)
    assert plan(training={"frames_per_turn": 2}) == (128, 2)


def test_a_run_moves_between_the_devices(afbm, on_gpu):
    flags = *TINY, "--training.frames_per_turn", 2
    afbm("train", *flags, "--steps", 3, "--out", "cpu")
    assert "on the GPU, with 8 frames" in on_gpu("train", *flags, "--steps", 1, "--out", "both")
    afbm("train", "--out", "both", "--resume", "--steps", 2, "--trainer.accelerator", "cpu")
    on_gpu("train", "--out", "both", "--resume", "--steps", 3)
    assert_near(weights("both"), weights("cpu"), 1e-2)
    assert read_yaml(Path("both/config.yaml"))["training"]["defaults_for"] == "gpu"


def test_a_transmitter_is_learned_on_the_device(afbm, on_gpu):
    flags = [*TINY, "--detector", "unfolded_ep", "--pilot-share", 0.2, "--steps", 1]
    flags += [f"--training.learn_{part}" for part in ("chirps", "constellation", "pilot")]
    flags += ["--training.papr_weight", 0.01, "--training.validation_frames", 2]
    on_gpu("train", *flags, "--out", "run")
    moved = at.load_link("run").constellation.points - at.constellation("qpsk").points
    assert 1e-4 < moved.abs().max() < 0.02


def test_a_sweep_moves_between_the_devices(afbm, on_gpu):
    flags = "hermite-qpsk", *SMALL, "--snr", 6, "--baselines", "gabp_tuned", "mf_bound"
    flags += "--evaluation.tuning_frames", 4
    afbm("evaluate", *flags, "--frames", 12, "--out", "cpu")
    on_gpu("evaluate", *flags, "--frames", 4, "--out", "both")
    afbm("evaluate", *flags, "--frames", 8, "--out", "both")
    on_gpu("evaluate", *flags, "--frames", 12, "--out", "both")
    cpu, both = (
        [float(row["ber"]) for row in read_rows(f"{f}/results.csv")] for f in ("cpu", "both")
    )
    assert min(cpu) > 0 and both == pytest.approx(cpu, rel=0.03)


@pytest.mark.parametrize(
    ("name", "flags"),
    [("hermite-qpsk", []), ("general-qpsk-joint", SMALL)],
    ids=["detector", "receiver"],
)
def test_generate_and_detect_write_what_the_cpu_writes(afbm, on_gpu, name, flags):
    for place, command in (("cpu", afbm), ("gpu", on_gpu)):
        command("generate", name, *SMALL, "--frames", 2, "--out", f"{place}.npz")
        command("detect", name, "cpu.npz", *flags, "--out", f"{place}-llr.npz")
    for suffix in (".npz", "-llr.npz"):
        with np.load(f"cpu{suffix}") as cpu, np.load(f"gpu{suffix}") as gpu:
            assert cpu.keys() == gpu.keys() and np.array_equal(cpu["bits"], gpu["bits"])
            for key in cpu.keys() & {"y", "H", "r", "taps", "llr"}:
                assert_near(gpu[key], cpu[key], 1e-2)


def test_a_stream_is_decoded_on_the_device(afbm, on_gpu):
    flags = "--link.waveform.type", "afdm", "--link.waveform.size", 512
    afbm("transmit", "general-qpsk-joint", *flags, "--frames", 1, "--out", "sent.sigmf-meta")
    flags += "--out", "found.npz"
    assert "BER 0.0000e+00" in on_gpu("detect", "general-qpsk-joint", "sent.sigmf-meta", *flags)


def test_sensing_finds_what_the_cpu_finds(afbm, on_gpu):
    afbm("generate", *SMALL, "--link.channel.type", "scene", "--frames", 1, "--out", "echo.npz")
    radio = "--carrier-hz", 4e9, "--sample-rate-hz", 3.84e6
    for place, command in (("cpu", afbm), ("gpu", on_gpu)):
        command("sense", "echo.npz", *radio, "--out", f"{place}-file")
        command("sense", *SMALL, "--snr", 20, "--frames", 2, "--methods", "cfar", "--out", place)
    for table, column in [("-file/targets.csv", "range_m"), ("/sensing.csv", "range_rmse_m")]:
        cpu, gpu = ([float(row[column]) for row in read_rows(f + table)] for f in ("cpu", "gpu"))
        assert cpu and gpu == pytest.approx(cpu, rel=1e-2)


@pytest.mark.parametrize("command", ["train", "evaluate", "sense", "generate", "detect a b.npz"])
def test_a_missing_gpu_is_named(afbm, monkeypatch, command):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    flags = "--trainer.accelerator", "cuda", "--out", "out.npz"
    assert "needs a GPU" in afbm(*command.split(), *flags, fails=True)
    assert not any(Path().iterdir())


def test_a_training_says_that_it_leaves_a_gpu_unused(afbm, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(run.Run, "_fit", lambda *_: None)
    assert "leaves the GPU unused" in afbm("train", *TINY)


def swept(detector=None, **settings):
    plan = {"snr_db": [4, 14], "frames": 100, "precision": 0.2, "min_frames": 8, "progress": False}
    plan |= {"baselines": [], "tuning_frames": 40} | settings
    rows = at.evaluate(detector or at.GaBP(2), at.MatrixLink(8, 8), **plan).rows
    return [[row.get(key) for key in ("frames", "stopped_by", "damping", "ber")] for row in rows]


def test_the_stops_and_the_tuning_do_not_depend_on_the_batch(tmp_path):
    expected = swept()
    assert {row[1] for row in expected} == {"precision", "frame_limit"}
    assert swept(batch_size=27) == swept(batch_size=500) == expected
    swept(batch_size=3, frames=21, out=tmp_path)
    assert swept(batch_size=50, out=tmp_path) == expected
    tuned = {"baselines": ["gabp_tuned", "oamp"], "snr_db": [9], "frames": 8}
    assert swept(**tuned, batch_size=15) == swept(**tuned, batch_size=500)


def test_nor_do_the_counts_of_a_detector_that_draws_random_numbers(tmp_path):
    def dithered(y, H, noise_var):
        return at.LMMSE()(y + torch.randn_like(y), H, noise_var)

    expected = swept(dithered, batch_size=64, out=tmp_path)
    assert swept(dithered) == swept(dithered, out=tmp_path) == expected


def test_a_record_that_names_a_batch_keeps_its_checks(tmp_path):
    swept(frames=7, out=tmp_path)
    record = Record.load(tmp_path / "sweep.npz")
    record.identity["evaluation"]["batch_size"] = 7
    record.save(tmp_path / "sweep.npz")
    found = swept(out=tmp_path)
    assert found[0][0] % 7 == 0 and found[0][0] % 16 and found == swept(out=tmp_path)


def running_out(monkeypatch, beyond, first_frame=0):
    count = Case.count

    def limited(self, indices, *more, **named):
        if len(indices) > beyond and indices.start >= first_frame:
            raise FULL
        return count(self, indices, *more, **named)

    monkeypatch.setattr(Case, "count", limited)


def test_a_sweep_that_chose_its_batch_goes_on_with_a_smaller_one(monkeypatch):
    expected = swept()
    running_out(monkeypatch, beyond=5, first_frame=16)
    assert swept() == expected


def test_running_out_of_memory_gives_the_remedy_and_keeps_the_counts(afbm, monkeypatch):
    running_out(monkeypatch, beyond=4, first_frame=16)
    flags = "evaluate", *SMALL, "--snr", 6, "--frames", 24, "--baselines", "lmmse", "--out", "own"
    error = afbm(*flags, "--evaluation.batch_size", 8, fails=True)
    assert "Out of memory" in error and "Resume with: afbm evaluate" in error
    assert Record.load(Path("own/sweep.npz")).points["afdm"][0].frames == 16
    afbm(*flags, "--evaluation.batch_size", 4)
    assert read_rows("own/results.csv")[0]["frames"] == "24"


@pytest.fixture
def gpu_of_one_gb(monkeypatch):
    """A link that claims to be on it. Work takes 16 MB."""
    figures = {"mem_get_info": (10**9, 10**9), "max_memory_allocated": 16 * 10**6}
    figures |= dict.fromkeys(["memory_allocated", "memory_reserved", "reset_peak_memory_stats"], 0)
    for name, value in figures.items():
        monkeypatch.setattr(torch.cuda, name, lambda _, value=value: value)
    link = at.Link(at.AFBM(), pilot_share=0.1)
    monkeypatch.setattr(at.AFBM, "device", CUDA)
    return link


def test_a_gpus_batch_fills_half_of_its_free_memory(gpu_of_one_gb):
    own = Batches(gpu_of_one_gb, 16, is_own_choice=True)
    assert [own.filling(len, most).size for most in (10**6, 100)] == [496, 100]
    assert Batches(gpu_of_one_gb, 16).filling(len, 10**6).size == 16


def test_the_memory_check_counts_the_temporaries_of_a_gpus_whole_batch(gpu_of_one_gb):
    in_torch = as_receiver(at.GaBP(backend="torch"))
    budget.require_fit(gpu_of_one_gb, in_torch, 2)
    with pytest.raises(at.InputError, match=r"GPU's memory, and 1\.0 GB is free"):
        budget.require_fit(gpu_of_one_gb, in_torch, 8)


def test_a_receiver_trains_on_more_frames_where_the_taps_have_a_kernel(gpu_of_one_gb, monkeypatch):
    job = gpu_of_one_gb, at.JointReceiver(), 8
    monkeypatch.setattr(budget, "has_gpu_kernels", lambda: True)
    budget.require_fit(*job, training=True)
    monkeypatch.setattr(budget, "has_gpu_kernels", lambda: False)
    with pytest.raises(at.InputError, match="GPU's memory"):
        budget.require_fit(*job, training=True)


def test_a_cpus_batch_shrinks_to_what_is_free(monkeypatch):
    monkeypatch.setattr("afbm_torch.resources.available_memory", lambda: 6 * 10**8)
    link, in_torch = at.Link(at.AFBM()), as_receiver(at.GaBP(backend="torch"))
    assert (
        Batches.modest(link, None, lambda size: budget.require_fit(link, in_torch, size)).size == 4
    )
