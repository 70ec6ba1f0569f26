"""Writing the graph with torch's exporter."""

import copy
import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.export import ExportedProgram

from afbm_torch.detectors.antennas import stated_antennas
from afbm_torch.detectors.base import Detector, overrides
from afbm_torch.detectors.ep.safeguards import SafeguardedStages
from afbm_torch.detectors.linear import ExactDetector
from afbm_torch.detectors.problem import normalised
from afbm_torch.errors import InputError, require
from afbm_torch.export.exact_step import MOST_EXACT, can_go_either_way, llrs_either_way
from afbm_torch.export.onnx.real_pairs import RealPairs
from afbm_torch.export.refusals import REMEDY, quiet_tracer, root_cause
from afbm_torch.export.sizes import Size, trial_sizes
from afbm_torch.export.tracing import ANY_SIZE, Inputs, Job, agreement, matrices, progress, traced
from afbm_torch.io.atomic import write_bytes
from afbm_torch.operators.base import DenseOperator
from afbm_torch.resources import optional_module

FORMAT_VERSION = 1
OPSET = 20
MAX_EXPORTED_LAYERS = 300
_INPUTS = ("y", "H", "noise_var")
_TOLERANCE = 1e-3
_ONLY_FATAL = 4


class _RealGraph(nn.Module):
    def __init__(self, detector: Detector) -> None:
        super().__init__()
        self.detector = detector

    def forward(self, y: Tensor, H: Tensor, noise_var: Tensor) -> Tensor:
        # Dividing by the peak first keeps the squares of a tiny or huge H in range.
        peak = H.abs().amax((1, 2, 3))
        peak = peak.where(peak > 0, 1)
        y, H = y / peak[:, None, None], H / peak[:, None, None, None]
        with RealPairs():
            y, H = torch.view_as_complex(y), torch.view_as_complex(H)
            problem = normalised(y, DenseOperator(H), noise_var / peak / peak)

            def llrs(detector: Detector) -> Tensor:
                return detector.final_llr(problem, detector.beliefs(problem)[-1])

            if can_go_either_way(self.detector):
                return llrs_either_way(self.detector, llrs)
            return llrs(self.detector)


@torch.no_grad()
def write_onnx(module: nn.Module, path: Path) -> str:
    """Export, check the graph in onnxruntime at other sizes, and only then write it."""
    detector, left_out = _traceable(module), ""
    if getattr(detector, "lmmse_fallback", False):
        detector = copy.copy(detector)
        vars(detector)["lmmse_fallback"] = False
        left_out = (
            " ONNX has no solver, so the graph leaves out lmmse_fallback. A .pt2 file has it."
        )
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    for name in ("onnxruntime", "onnx", "onnx_ir", "onnxscript"):
        optional_module(name, "onnx", "ONNX export")
    try:
        content, deviation = _checked(detector)
    except Exception as error:  # The tracer and the exporter raise many kinds.
        raise InputError(
            f"{detector.label} cannot be exported to ONNX: {root_cause(error)}. {REMEDY} A .pt2 "
            "file can hold more functions, or be for one size of H."
        ) from error
    write_bytes(path, content)
    agrees = f"In onnxruntime it agrees with torch's eval mode to {deviation:.0e} of the top LLR."
    return f"Wrote {path}.{left_out} {agrees}"


def _checked(detector: Detector) -> tuple[bytes, float]:
    """The file's content, and its largest deviation from the detector."""
    with progress("Tracing", steps=3) as start:
        program, cases = traced(_job(detector))
        _shorten(program)
        start(f"Translating {len(program.graph.nodes):,} operations")
        model = _translated(program)
        for key, value in (("format_version", FORMAT_VERSION), ("modulation", detector.modulation)):
            model.metadata_props.add(key=key, value=str(value))
        content = model.SerializeToString()
        start("Checking the graph")
        return content, agreement(_in_runtime(content), cases, lambda x: x.abs().max(), _TOLERANCE)


def _job(detector: Detector) -> Job:
    def inputs(size: Size) -> Inputs:
        y, H, noise_var = matrices(detector, size)
        return torch.view_as_real(y), torch.view_as_real(H), noise_var

    def original(y: Tensor, H: Tensor, noise_var: Tensor) -> Tensor:
        llr: Tensor = detector(torch.view_as_complex(y), torch.view_as_complex(H), noise_var)
        return llr

    # Any state that a stage keeps while it is traced lands on the twin.
    graph, antennas = _RealGraph(copy.copy(detector)).eval(), stated_antennas(detector) or 1
    return Job(graph, original, inputs, trial_sizes(detector), ANY_SIZE, antennas)


def _shorten(program: ExportedProgram) -> None:
    """Drop what is unused or does nothing. The exporter is as slow on that as on the rest."""
    for node in program.graph.nodes:
        if _does_nothing(node):
            node.replace_all_uses_with(node.args[0])
    program.graph.eliminate_dead_code()
    program.graph_module.recompile()


def _does_nothing(node: Any) -> bool:
    """The `:` of x[:, None], or a reshape to the same shape."""
    if node.target is torch.ops.aten.reshape.default:
        # As text, because comparing free lengths would add a guard.
        return str(node.meta["val"].shape) == str(node.args[0].meta["val"].shape)
    return node.target is torch.ops.aten.slice.Tensor and node.args[2:] == (0, sys.maxsize)


def _translated(program: ExportedProgram) -> Any:
    from onnx_ir.passes import Sequential, common

    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with quiet_tracer():
        exported = torch.onnx.export(
            program,
            input_names=_INPUTS,
            output_names=["llr"],
            dynamic_shapes=tuple(ANY_SIZE),
            opset_version=OPSET,
            optimize=False,  # It takes minutes, and a runtime optimises what it loads anyway.
            verbose=False,
        )
    assert exported is not None
    Sequential(
        common.CommonSubexpressionEliminationPass(),
        common.RemoveUnusedNodesPass(),
        common.ClearMetadataAndDocStringPass(),  # Each node has the source paths of this machine.
    )(exported.model)
    return exported.model_proto


def _in_runtime(content: bytes) -> Callable[..., Tensor]:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = _ONLY_FATAL
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])

    def run(*inputs: Tensor) -> Tensor:
        (llr,) = session.run(None, dict(zip(_INPUTS, (x.numpy() for x in inputs), strict=True)))
        return torch.from_numpy(llr)

    return run


def _traceable(detector: nn.Module) -> Detector:
    refusal = f"{type(detector).__name__} cannot be exported to ONNX"
    if not isinstance(detector, Detector) or any(
        overrides(detector, Detector, name) for name in ("forward", "layer_llrs")
    ):
        raise InputError(
            f"{refusal}: only the `beliefs` of an at.Detector are traced. Move its code there, or "
            "export it as .pt2."
        )
    require(
        not isinstance(detector, ExactDetector),
        f"{refusal}: it solves a linear system, for which ONNX has no operator. Export it as .pt2.",
    )
    if isinstance(detector, SafeguardedStages) and detector.exact_up_to:
        require(
            can_go_either_way(detector),
            f"{refusal}: the graph can hold only our own exact step, for up to {MOST_EXACT} "
            "symbols. Lower its exact_up_to, or set that to 0.",
        )
    depth = _depth(detector)
    require(
        depth <= MAX_EXPORTED_LAYERS,
        f"{refusal}: it unrolls to {depth} layers or solver steps, and the limit is "
        f"{MAX_EXPORTED_LAYERS}. Use fewer, or export it as .mat or .json.",
    )
    return detector


def _depth(detector: Detector) -> int:
    layers, steps = getattr(detector, "layers", 1), getattr(detector, "steps", 1)
    if isinstance(detector, SafeguardedStages) and (detector.antennas or 1) > 1:
        steps += detector.antenna_steps
    return layers * steps if isinstance(layers, int) and isinstance(steps, int) else 1
