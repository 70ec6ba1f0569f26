"""A detector or a receiver as a `torch.export` program, which runs without afbm_torch."""

import io
import json
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.export import ExportedProgram

from afbm_torch.detectors.antennas import stated_antennas
from afbm_torch.detectors.calling import detector_name
from afbm_torch.errors import InputError, require
from afbm_torch.export.exact_step import can_go_either_way, llrs_either_way
from afbm_torch.export.folding import folded_constants
from afbm_torch.export.refusals import REMEDY, root_cause
from afbm_torch.export.sizes import Size, trial_sizes
from afbm_torch.export.tracing import ANY_SIZE, Inputs, Job, agreement, matrices, progress, traced
from afbm_torch.io.atomic import write_bytes
from afbm_torch.link.link import Link
from afbm_torch.receivers.base import Receiver

FORMAT_VERSION = 1
ABOUT = "afbm_torch.json"
_DETECTOR_TOLERANCE = 1e-3
# A receiver's searches and its many rounds magnify rounding.
_RECEIVER_TOLERANCE = 2e-2
_TEST_SNR_DB = 15.0
_ONE_SIZE = " If it fits only one size of H, pass link= to at.export_detector."


class _Form(NamedTuple):
    job: Job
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
        forms = [_receiver_form(module, link, estimate_noise)]
    else:
        forms = [_any_size_form(module), *([_one_size_form(module, link)] if link else [])]
    own = module.for_link(link) if link and isinstance(module, Receiver) else module
    for form in forms:
        try:
            content, deviation = _checked(form, getattr(own, "modulation", None))
        except Exception as error:  # The tracer raises many kinds.
            reason = root_cause(error)
            continue
        write_bytes(path, content)
        agrees = f"Its LLRs agree with the original's in eval mode to {deviation:.0e}."
        return f"Wrote {path}, which takes {form.takes}. {agrees}"
    raise InputError(
        f"{detector_name(module)} cannot be exported: {reason}. {REMEDY}{'' if link else _ONE_SIZE}"
    )


def _any_size_form(detector: nn.Module) -> _Form:
    graph, antennas = _DetectorGraph(detector, for_any_size=True), stated_antennas(detector) or 1
    inputs = partial(matrices, detector)
    job = Job(graph, detector, inputs, trial_sizes(detector), ANY_SIZE, antennas)
    return _Form(job, _DETECTOR_TOLERANCE, "y [B, n], H [B, n, m] and noise_var [B]")


def _one_size_form(detector: nn.Module, link: Link) -> _Form:
    n, m = link.shape
    graph, sizes = _DetectorGraph(detector, for_any_size=False), [Size(B, n, m) for B in (3, 1, 2)]
    job = Job(graph, detector, partial(matrices, detector), sizes, [{0: "B"}] * 3)
    return _Form(job, _DETECTOR_TOLERANCE, f"y [B, {n}], H [B, {n}, {m}] and noise_var [B]")


def _receiver_form(receiver: Receiver, link: Link | None, estimate_noise: bool) -> _Form:
    if link is None:
        raise InputError("The export holds the waveform and the pilot too. Pass link=.")
    require(
        not receiver.for_link(link).decoder_iterations,
        f"{receiver.label} runs a decoder between its rounds, which cannot be exported. Run it "
        "with `afbm detect`, or export a receiver or a link without feedback.",
    )
    receiver.require_link(receiver.label, link)
    count, sizes = 1 if estimate_noise else 2, [Size(B, *link.shape) for B in (3, 1, 4)]

    def inputs(size: Size) -> Inputs:
        frames = link.frames(range(3, 3 + size.frames), stream="validation")
        return tuple(one.contiguous() for one in frames.receive(_TEST_SNR_DB)[:count])

    def original(*given: Tensor) -> Tensor:
        llr: Tensor = receiver(*given, link=link).llr
        return llr

    job = Job(_ReceiverGraph(receiver, link), original, inputs, sizes, [{0: "B"}] * count)
    samples = ", ".join(map(str, inputs(sizes[1])[0].shape[1:]))
    takes = f"r [B, {samples}]" + (" alone" if estimate_noise else " and noise_var [B]")
    return _Form(job, _RECEIVER_TOLERANCE, takes)


def _checked(form: _Form, modulation: object) -> tuple[bytes, float]:
    """The file's content, and its largest deviation as a share of the LLRs' root mean square."""
    about = {"format_version": FORMAT_VERSION, "modulation": modulation, "takes": form.takes}
    with progress("Tracing", steps=3) as start:
        program, cases = traced(form.job)
        start(f"Saving {len(program.graph.nodes):,} operations")
        content = _saved(program, json.dumps(about, default=str))
        start("Checking the file")
        loaded = torch.export.load(io.BytesIO(content)).module()
        return content, agreement(loaded, cases, torch.norm, form.tolerance)


def _saved(program: ExportedProgram, about: str) -> bytes:
    # They would refuse a batch of one frame. The check tries the file where each of them fails.
    getattr(program, "_guards_code", []).clear()
    graph = program.graph
    for node in list(graph.nodes):
        node.meta.pop("stack_trace", None)  # It holds the paths of this machine.
        if node.target is torch.ops.aten._assert_tensor_metadata.default:
            graph.erase_node(node)  # So that it takes either precision.
    graph.eliminate_dead_code()
    file = io.BytesIO()
    torch.export.save(program, file, extra_files={ABOUT: about})
    return file.getvalue()
