"""What the .pt2 and the ONNX export share: the trace, the cases to try it on, and the progress."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram
from tqdm import tqdm

from afbm_torch.detectors.calling import example_frames
from afbm_torch.errors import InputError, require
from afbm_torch.export.guards import Axes, sizes_past_guards
from afbm_torch.export.refusals import quiet_tracer, root_cause
from afbm_torch.export.sizes import Size

ANY_SIZE: Axes = {0: "B", 1: "n"}, {0: "B", 1: "n", 2: "m"}, {0: "B"}
"""The free axes of y, H and noise_var."""

Inputs = tuple[Tensor, ...]


class Job(NamedTuple):
    graph: nn.Module
    original: Callable[..., Tensor]
    """What the graph must equal."""
    inputs: Callable[[Size], Inputs]
    sizes: Sequence[Size]
    """It is traced at the first, and checked at the others."""
    free_axes: Axes
    antennas: int = 1
    """The rows and the columns are multiples of this."""


class Case(NamedTuple):
    size: Size
    inputs: Inputs
    llr: Tensor
    """The original's."""


def matrices(detector: object, size: Size) -> Inputs:
    y, H, noise_var = example_frames(detector, *size)
    return y.to(torch.complex64), H.to(torch.complex64), noise_var.float()


def traced(job: Job) -> tuple[ExportedProgram, Iterator[Case]]:
    """The program, and the cases that it must get right before it may drop its guards."""
    settings: Any = import_module("torch.fx.experimental._config")
    example = job.inputs(job.sizes[0])
    free = tuple(dict.fromkeys(axes, Dim.AUTO) for axes in job.free_axes)
    # By default the tracer assumes that no length is 1, and records no guard for that. Where only
    # B is free that does no harm, since a single frame is always among the cases.
    with quiet_tracer(), settings.patch(backed_size_oblivious=job.free_axes == ANY_SIZE):
        program = torch.export.export(job.graph, example, dynamic_shapes=free, strict=False)
    doubtful = sizes_past_guards(program, job.free_axes, job.sizes[0], job.antennas)
    return program, _cases(job, sorted(doubtful - set(job.sizes)))


def _cases(job: Job, doubtful: list[Size]) -> Iterator[Case]:
    for size in (*job.sizes[1:], *doubtful):
        inputs = job.inputs(size)
        try:
            llr = job.original(*inputs)
        except Exception:  # A guard may stand for a real limit, as that of x[:, 3] does.
            if size not in doubtful:
                raise
            continue
        if size not in doubtful or llr.isfinite().all():
            yield Case(size, inputs, llr)


def agreement(
    run: Callable[..., Tensor],
    cases: Iterator[Case],
    norm: Callable[[Tensor], Tensor],
    tolerance: float,
) -> float:
    """The largest relative deviation of a graph's LLRs. One beyond the tolerance is refused."""
    deviations = []
    for size, inputs, llr in cases:
        try:
            deviation = float(norm(run(*inputs) - llr) / norm(llr).clamp(min=1e-30))
        except Exception as error:  # Each runtime has its own kinds.
            raise InputError(f"at {size}, the graph would fail: {root_cause(error)}") from None
        require(deviation < tolerance, f"at {size}, its LLRs would differ by {deviation:.1e}")
        deviations.append(deviation)
    return max(deviations)


@contextmanager
def progress(first: str, steps: int) -> Iterator[Callable[[str], None]]:
    """Gives a function that starts the next step. Torch's are long and silent, so a clock runs."""
    layout, done = "{desc} (step {n} of {total}) [{elapsed}]", threading.Event()
    interval = 1 if sys.stderr.isatty() else 60  # A log keeps every tick.

    def start(step: str) -> None:
        bar.n += 1
        bar.set_description_str(step)

    def tick() -> None:
        while not done.wait(interval):
            bar.refresh()

    with tqdm(desc=first, initial=1, total=steps, bar_format=layout, leave=False) as bar:
        clock = threading.Thread(target=tick)
        clock.start()
        try:
            yield start
        finally:
            done.set()
            clock.join()
