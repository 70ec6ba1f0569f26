"""One row of `gpu.py`'s table. A time counts only once its output agrees with the CPU's.

A detector's time is the best of several calls on frames that are already on the device. A training
step's is the mean over steps of a real `afbm train`, with the making of its frames.
"""

import copy
import io
import json
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import speed
import torch
from literal import literal_gabp
from ruamel.yaml import YAML
from torch import Tensor
from torch.nn.functional import softplus
from torch.optim.optimizer import register_optimizer_step_post_hook

import afbm_torch as at
from afbm_torch import cli
from afbm_torch.detectors.problem import checked_problem
from afbm_torch.evaluation.batches import USUAL_BATCH, Batches
from afbm_torch.kernels import choice

SNR_DB, CHECKED_FRAMES = 14, 2
Job = Callable[[], Tensor]
MakeJob = Callable[[torch.nn.Module, at.Link, at.Frames], Job]


class Row:
    """Writes each finding at once, as the process is ended at its `deadline`."""

    def __init__(self, device: str, largest_batch: str, deadline: str, findings: str) -> None:
        self.device = speed.DEVICE = torch.device(device)
        self.largest_batch, self.deadline = int(largest_batch), float(deadline)
        self._findings = Path(findings)

    def note(self, kind: str, **fields: object) -> None:
        with self._findings.open("a") as file:
            print(json.dumps({"kind": kind} | fields), file=file)

    def time(self, kind: str, job: Job, batch: int, **fields: object) -> None:
        milliseconds = 1e3 * speed.best_times(job, turns=2)[0] / batch
        self.note(kind, batch=batch, ms=milliseconds, **fields)

    def batches(self, *sizes: int, reserve: float) -> Iterator[int]:
        """As long as `reserve` seconds are left. The table says which were not tried."""
        for size in (size for size in sizes if size <= self.largest_batch):
            if time.time() < self.deadline - reserve:
                yield size
            else:
                self.note("note", text=f"no time for a batch of {size}")

    @contextmanager
    def attempt(self, what: str, kind: str = "failure") -> Iterator[None]:
        try:
            yield
        except torch.OutOfMemoryError:
            self.note("note", text=f"no memory for {what}")
        except (Exception, SystemExit) as error:
            traceback.print_exc()
            self.note(kind, text=f"{what}: {(str(error) or repr(error)).splitlines()[0][:90]}")


def frames_of(link: at.Link, batch: int) -> at.Frames:
    """The checked frames come last, where a wrong offset would show."""
    return link.frames(list(reversed(range(batch))))


def deviation(found: Tensor, expected: Tensor, tolerance: float) -> float:
    count = min(len(found), len(expected))
    return speed.require_agreement(found[-count:].cpu(), expected[-count:].cpu(), tolerance)


def default_batch(link: at.Link, run: Callable[[int], object], most: int) -> int:
    """What a long sweep would take."""
    batches = Batches(link, min(USUAL_BATCH, most), is_own_choice=True)
    return batches.filling(lambda frames: run(len(frames)), most).size


def detection(
    row: Row, make: MakeJob, module: torch.nn.Module, link: at.Link, *sizes: int, tolerance: float
) -> Tensor:
    """Moves `module` and `link` to the device, and returns the CPU's LLRs."""
    expected = make(module.eval(), link, frames_of(link, CHECKED_FRAMES))()
    module, link = speed.placed(module), speed.placed(link)

    def measure(kind: str, batch: int) -> None:
        with row.attempt(f"a batch of {batch}"):
            job = make(module, link, frames_of(link, batch))
            row.time(kind, job, batch, deviation=deviation(job(), expected, tolerance))

    measure("time", 1)
    usual = default_batch(
        link, lambda n: make(module, link, frames_of(link, n))(), row.largest_batch
    )
    measure("default", usual)
    for batch in row.batches(*(size for size in sizes if size != usual), reserve=12):
        measure("time", batch)
    return expected


def graphs(row: Row, detector: at.Detector, link: at.Link, expected: Tensor) -> None:
    """From the checked input on, as the checks read values. A failed capture spoils the device."""
    for batch in row.batches(1, 16, reserve=3) if row.device.type == "cuda" else ():
        with row.attempt(f"a CUDA graph of {batch}", kind="note"):
            frames = frames_of(link, batch)
            y, noise_var = frames.observe(SNR_DB)
            problem, graph = checked_problem(y, frames.H, noise_var), torch.cuda.CUDAGraph()
            detector.final_llr(problem, detector.beliefs(problem)[-1])
            with torch.cuda.graph(graph):
                llr = detector.final_llr(problem, detector.beliefs(problem)[-1])
            graph.replay()
            row.time("graph", graph.replay, batch, deviation=deviation(llr, expected, 2e-3))


def given_matrix(detector: Callable[..., Tensor], link: at.Link, frames: at.Frames) -> Job:
    y, noise_var = frames.observe(SNR_DB)
    return partial(detector, y, frames.H.dense(), noise_var)


@torch.no_grad()
def gabp(row: Row) -> None:
    detector, link = at.GaBP(speed.ITERATIONS), at.Link(at.AFBM())
    expected = detection(row, given_matrix, detector, link, 16, 128, tolerance=2e-3)
    alpha = torch.ones(speed.ITERATIONS, device=row.device)
    eager = partial(literal_gabp, damping=alpha[1:] / 2, alpha=alpha)
    for batch in row.batches(1, 8, 64, reserve=5):
        with row.attempt(f"eager torch on {batch}"):
            job = given_matrix(eager, link, frames_of(link, batch))
            deviation(job(), expected, 2e-3)
            row.time("rival", job, batch, name="Eager torch")
    graphs(row, detector, link, expected)


@torch.no_grad()
def ep(row: Row) -> None:
    detector, link = at.load_detector("hermite-16qam-ep"), at.load_link("hermite-16qam-ep")
    make = partial(speed.from_paths, snr_db=SNR_DB)
    expected = detection(row, make, detector, link, 256, 4096, tolerance=2e-3)
    if not (has_sionna := find_spec("sionna")):
        row.note("note", text="Sionna is not installed")
    for batch in row.batches(1, 8, 32, reserve=10) if has_sionna else ():
        with row.attempt(f"Sionna on {batch}"):
            from sionna.phy.mimo import EPDetector

            frames = frames_of(link, batch)
            y, noise_var = frames.observe(SNR_DB)
            white = noise_var[:, None, None] * torch.eye(y.shape[1]).to(y)
            job = partial(EPDetector("bit", 4, device=str(y.device)), y, frames.H.dense(), white)
            deviation(job().sign(), expected.sign(), 0.4)  # Two algorithms: 96 % of the bits.
            row.time("rival", job, batch, name="Sionna's EP")
    graphs(row, detector, link, expected)


def from_samples(receiver: torch.nn.Module, link: at.Link, frames: at.Frames) -> Job:
    r, noise_var = frames.receive(SNR_DB)
    return lambda: receiver(r, noise_var, link=link).llr


@torch.no_grad()
def joint(row: Row) -> None:
    receiver, link = at.load_receiver("general-joint"), at.load_link("general-joint")
    detection(row, from_samples, receiver, link, 256, 4096, tolerance=1e-2)
    row.note("note", text="no CUDA graph can hold its `eigh`")


class Enough(Exception):
    """Ends a training whose steps have been timed."""


def training_step(row: Row, kind: str, flags: list[str], seconds: float) -> None:
    """Only the later half of the steps counts: earlier ones compile, and find frames in stock."""
    ends: list[float] = []

    def after_step(*_: object) -> None:
        if row.device.type == "cuda":
            torch.cuda.synchronize()
        ends.append(time.perf_counter())
        if (len(ends) >= 6 and ends[-1] - ends[1] > seconds) or len(ends) == 1000:
            raise Enough

    with tempfile.TemporaryDirectory() as folder:
        flags = [*flags, "--out", f"{folder}/run", "--trainer.accelerator", row.device.type]
        flags += ["--steps", "2000", "--training.validate_every", "2000"]
        flags += ["--training.validation_frames", "1", "--training.show_untrained", "false"]
        hook = register_optimizer_step_post_hook(after_step)
        with hook, suppress(Enough), redirect_stdout(io.StringIO()):
            status = cli.main(["train", *flags])
            if kind == "default":
                raise SystemExit(f"afbm train ended with status {status}")
            return row.note("note", text="afbm train refused the large batch")
        used = YAML(typ="safe").load(Path(folder, "run", "config.yaml"))["training"]
    batch = used["batch_size"] * (1 + used["other_frames"] * bool(used["other_links"]))
    later = ends[len(ends) // 2 :]
    row.note(kind, batch=batch, ms=1e3 * (later[-1] - later[0]) / (len(later) - 1) / batch)


def training(
    row: Row, make: MakeJob, module: torch.nn.Module, link: at.Link, flags: str, large: int
) -> None:
    def gradient(module: torch.nn.Module, link: at.Link) -> Tensor:
        frames = frames_of(link, 1)
        loss = softplus(make(module.train(), link, frames)() * (1 - 2.0 * frames.bits)).mean()
        slopes = torch.autograd.grad(loss, list(module.parameters()), materialize_grads=True)
        return torch.cat([slope.flatten() for slope in slopes])

    found = gradient(*map(speed.placed, copy.deepcopy((module, link))))
    row.note("check", deviation=deviation(found, gradient(module, link), 5e-2))
    if row.largest_batch >= large:  # Otherwise the default might exceed it.
        with row.attempt("the default batch"):
            training_step(row, "default", flags.split(), seconds=4)
    for batch in row.batches(min(large, row.largest_batch), reserve=15):
        with row.attempt(f"a batch of {batch}"):
            training_step(row, "time", [*flags.split(), "--training.batch_size", str(batch)], 4)


def gabp_training(row: Row, edges: int | None, large: int) -> None:
    flags = "--prototype hermite --detector.layers 5 --training.other_links [] "
    flags += f"--detector.strong_edges {edges or 'null'}"
    make, detector = partial(speed.from_paths, snr_db=8), at.UnfoldedGaBP(5, strong_edges=edges)
    training(row, make, detector, at.Link(at.AFBM()), flags, large)


def gabp_step(row: Row) -> None:
    gabp_training(row, None, 256)


def strong_step(row: Row) -> None:
    gabp_training(row, 16, 1024)


def joint_step(row: Row) -> None:
    name = "general-joint"
    training(row, from_samples, at.load_receiver(name), at.load_link(name), f"--from {name}", 64)


ROWS = {row.__name__: row for row in (gabp, gabp_step, strong_step, ep, joint, joint_step)}

if __name__ == "__main__":
    # The CPU's side is then the torch code, which needs no minute of compiling.
    choice._BY_DEVICE.clear()
    ROWS[sys.argv[1]](Row(*sys.argv[2:]))
