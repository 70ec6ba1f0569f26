"""A detector or a receiver as a `torch.export` program, which runs without afbm_torch."""

import io
import json
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.export import Dim

from afbm_torch.detectors.calling import detector_name, example_frames
from afbm_torch.errors import InputError, require
from afbm_torch.export.exact_step import can_go_either_way, llrs_either_way
from afbm_torch.export.folding import folded_constants
from afbm_torch.export.refusals import quiet_tracer, root_cause
from afbm_torch.export.sizes import trial_sizes
from afbm_torch.io.atomic import write_bytes
from afbm_torch.link.link import Link
from afbm_torch.receivers.base import Receiver

FORMAT_VERSION = 1
ABOUT = "afbm_torch.json"
_DETECTOR_TOLERANCE = 1e-3
# A receiver's searches and its many rounds magnify rounding.
_RECEIVER_TOLERANCE = 2e-2
_TEST_SNR_DB = 15.0
_QUICK_ROUNDS = 2
_ONE_SIZE = " If it fits only one size of H, pass link= to at.export_detector."

Inputs = tuple[Tensor, ...]


class _Job(NamedTuple):
    graph: nn.Module
    original: Callable[..., Tensor]
    """What the graph must equal."""
    examples: Sequence[Inputs]
    """It is traced on the first, and checked on the others."""
    free_axes: Sequence[Sequence[int]]
    """Those of each input that may have any length."""
    tolerance: float
    takes: str
    """The inputs, in words."""


class _DetectorGraph(nn.Module):
    def __init__(self, detector: nn.Module, for_any_size: bool) -> None:
        super().__init__()
        self.detector, self.for_any_size = detector, for_any_size

    def forward(self, y: Tensor, H: Tensor, noise_var: Tensor) -> Tensor:
        inputs = y.to(torch.complex64), H.to(torch.complex64), noise_var
        if self.for_any_size and can_go_either_way(self.detector):
            return llrs_either_way(self.detector, lambda twin: twin(*inputs))
        llr: Tensor = self.detector(*inputs)
        return llr


class _ReceiverGraph(nn.Module):
    def __init__(self, receiver: Receiver, link: Link) -> None:
        super().__init__()
        self.receiver, self.link = receiver, (link,)  # In a tuple, it is no part of the graph.

    def forward(self, r: Tensor, noise_var: Tensor | None = None) -> Tensor:
        with folded_constants():
            llr: Tensor = self.receiver(r.to(torch.complex64), noise_var, link=self.link[0]).llr
        return llr


@torch.no_grad()
def write_program(module: nn.Module, path: Path, link: Link | None, estimate_noise: bool) -> str:
    """Export, check what loads on other frames and batch sizes, and only then write it."""
    if isinstance(module, Receiver):
        jobs = [_receiver_job(module, link, estimate_noise)]
    else:
        jobs = [_any_size_job(module), *([_one_size_job(module, link)] if link else [])]
    for job in jobs:
        try:
            content = _traced(job, getattr(module, "modulation", None))
            deviation = _deviation(job, content)
        except Exception as error:  # The tracer raises many kinds.
            reason = root_cause(error)
            continue
        if deviation < job.tolerance:
            write_bytes(path, content)
            agreement = f"Its LLRs agree with the original's to {deviation:.0e}."
            return f"Wrote {path}, which takes {job.takes}. {agreement}"
        reason = f"its LLRs would differ by {deviation:.1e}"
    raise InputError(
        f"{detector_name(module)} cannot be exported: {reason}. In its stages, write x.shape[0] "
        "for len(x), use torch.where in place of an `if` or `.item()` on a tensor, and draw no "
        f"random numbers.{'' if link else _ONE_SIZE}"
    )


def _any_size_job(detector: nn.Module) -> _Job:
    examples = [_matrices(detector, *size) for size in trial_sizes(detector)]
    free_axes, takes = ([0, 1], [0, 1, 2], [0]), "y [B, n], H [B, n, m] and noise_var [B]"
    graph = _DetectorGraph(detector, for_any_size=True)
    return _Job(graph, detector, examples, free_axes, _DETECTOR_TOLERANCE, takes)


def _one_size_job(detector: nn.Module, link: Link) -> _Job:
    n, m = link.shape
    examples = [_matrices(detector, frames, n, m) for frames in (3, 1, 2)]
    takes = f"y [B, {n}], H [B, {n}, {m}] and noise_var [B]"
    graph = _DetectorGraph(detector, for_any_size=False)
    return _Job(graph, detector, examples, [[0]] * 3, _DETECTOR_TOLERANCE, takes)


def _matrices(detector: nn.Module, *sizes: int) -> Inputs:
    y, H, noise_var = example_frames(detector, *sizes)
    return y.to(torch.complex64), H.to(torch.complex64), noise_var.float()


def _receiver_job(receiver: Receiver, link: Link | None, estimate_noise: bool) -> _Job:
    if link is None:
        raise InputError("The export holds the waveform and the pilot too. Pass link=.")
    require(
        not receiver.decoder_iterations,
        f"{receiver.label} runs a decoder between its rounds, which cannot be exported. Run it "
        "with `afbm detect`, or export a receiver without feedback.",
    )
    receiver.require_link(receiver.label, link)
    if getattr(receiver, "rounds", 0) > _QUICK_ROUNDS:
        warnings.warn(f"Tracing {receiver.rounds} rounds will take minutes.", stacklevel=1)
    batches = (link.frames(own, stream="validation") for own in ([0, 1, 2], [3], [4, 5, 6, 7]))
    examples = [frames.receive(_TEST_SNR_DB)[: 1 if estimate_noise else 2] for frames in batches]
    sizes = ", ".join(map(str, examples[0][0].shape[1:]))
    return _Job(
        graph=_ReceiverGraph(receiver, link),
        original=lambda *inputs: receiver(*inputs, link=link).llr,
        examples=[tuple(one.contiguous() for one in inputs) for inputs in examples],
        free_axes=[[0]] * len(examples[0]),
        tolerance=_RECEIVER_TOLERANCE,
        takes=f"r [B, {sizes}]" + (" alone" if estimate_noise else " and noise_var [B]"),
    )


def _traced(job: _Job, modulation: object) -> bytes:
    free = tuple(dict.fromkeys(axes, Dim.DYNAMIC) for axes in job.free_axes)
    with quiet_tracer():
        program = torch.export.export(job.graph, job.examples[0], dynamic_shapes=free)
    # The tracer assumes that a length such as m // 32 is never 1. The check shows that it may be.
    guards = getattr(program, "_guards_code", [])
    guards[:] = [guard for guard in guards if not ("//" in guard and "!=" in guard)]
    graph = program.graph
    for node in list(graph.nodes):
        node.meta.pop("stack_trace", None)  # It holds the paths of this machine.
        if node.target is torch.ops.aten._assert_tensor_metadata.default:
            graph.erase_node(node)  # So that it takes either precision.
    graph.eliminate_dead_code()
    about = {"format_version": FORMAT_VERSION, "modulation": modulation, "takes": job.takes}
    file = io.BytesIO()
    torch.export.save(program, file, extra_files={ABOUT: json.dumps(about, default=str)})
    return file.getvalue()


def _deviation(job: _Job, content: bytes) -> float:
    """The largest over the batches, as a share of the LLRs' root mean square."""
    loaded = torch.export.load(io.BytesIO(content)).module()
    pairs = ((loaded(*inputs), job.original(*inputs)) for inputs in job.examples[1:])
    shares = [(found - right).norm() / right.norm().clamp(min=1e-30) for found, right in pairs]
    return float(torch.stack(shares).max())
