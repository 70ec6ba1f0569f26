"""Writing the graph: by our recorder where that can follow the stages, or else by torch's."""

import copy
import logging
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from afbm_torch.detectors.antennas import stated_antennas
from afbm_torch.detectors.base import Detector, overrides
from afbm_torch.detectors.calling import example_frames
from afbm_torch.detectors.ep.safeguards import SafeguardedStages
from afbm_torch.detectors.linear import ExactDetector
from afbm_torch.detectors.problem import normalised
from afbm_torch.errors import InputError, require
from afbm_torch.export.exact_step import MOST_EXACT, can_go_either_way, llrs_either_way
from afbm_torch.export.onnx.real_pairs import RealPairs
from afbm_torch.export.onnx.recorder import Input, recorded
from afbm_torch.export.refusals import quiet_tracer, root_cause
from afbm_torch.export.sizes import Size, trial_sizes
from afbm_torch.io.atomic import write_bytes
from afbm_torch.operators.base import DenseOperator
from afbm_torch.resources import optional_module

FORMAT_VERSION = 1
OPSET = 20
MAX_EXPORTED_LAYERS = 300
_SLOW_DEPTH = 24
_INPUTS = ("y", "H", "noise_var")
_TOLERANCE = 1e-3
# Primes, so that no two lengths in the graph agree at both by chance. No data has these sizes.
_RECORDED_SIZES = Size(13, 1013, 541), Size(29, 2027, 1543)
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
    for name in ("onnxruntime", "onnx", "onnxscript"):
        optional_module(name, "onnx", "ONNX export")
    try:
        content, deviation = _checked(detector, _recorded(detector))
        obstacle = None if deviation < _TOLERANCE else "it may take a length for a constant"
    except Exception as error:  # A user's stage may do what only torch's exporter follows.
        obstacle = root_cause(error)
    if obstacle is not None:
        warnings.warn(
            f"The quick export cannot follow {detector.label} ({obstacle}), so torch's exporter "
            "takes over. That can take minutes.",
            stacklevel=1,
        )
        content, deviation = _by_torch(detector)
    write_bytes(path, content)
    agreement = f"In onnxruntime it agrees with torch to {deviation:.0e} of the largest LLR."
    return f"Wrote {path}.{left_out} {agreement}"


def _recorded(detector: Detector) -> Any:
    antennas = stated_antennas(detector) or 1
    (B, n, m), (other_B, other_n, other_m) = (size.on(antennas) for size in _RECORDED_SIZES)
    inputs = {
        "y": Input(("B", "n", 2), ((B, n, 2), (other_B, other_n, 2))),
        "H": Input(("B", "n", "m", 2), ((B, n, m, 2), (other_B, other_n, other_m, 2))),
        "noise_var": Input(("B",), ((B,), (other_B,))),
    }
    # Any state that a stage keeps then lands on the twin.
    return recorded(_RealGraph(copy.copy(detector)), inputs, OPSET)


def _by_torch(detector: Detector) -> tuple[bytes, float]:
    try:
        content, deviation = _checked(detector, _traced(detector, trial_sizes(detector)[0]))
    except Exception as error:  # The tracer and the runtime raise many kinds.
        reason = root_cause(error)
        raise InputError(
            f"{detector.label} cannot be exported to ONNX: {reason}. Keep Python's `if` and "
            "`.item()` away from tensors in its stages, or export it as .pt2."
        ) from error
    require(
        deviation < _TOLERANCE,
        f"The ONNX graph differs from the detector by {deviation:.1e}, so it was not written. "
        "Use the versions in constraints.txt, and no random numbers in a stage.",
    )
    return content, deviation


def _checked(detector: Detector, model: Any) -> tuple[bytes, float]:
    """The file's content, and its largest deviation from the detector."""
    import onnxruntime

    for key, value in (("format_version", FORMAT_VERSION), ("modulation", detector.modulation)):
        model.metadata_props.add(key=key, value=str(value))
    content, options = model.SerializeToString(), onnxruntime.SessionOptions()
    options.log_severity_level = _ONLY_FATAL
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    deviations = [_deviation(detector, session, size) for size in trial_sizes(detector)[1:]]
    return content, float(np.max(deviations))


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


def _deviation(detector: Detector, session: Any, size: Size) -> float:
    y, H, noise_var = example_frames(detector, *size)
    inputs = {name: x.numpy() for name, x in zip(_INPUTS, _as_real(y, H, noise_var), strict=True)}
    (llr,) = session.run(None, inputs)
    expected = detector(y.to(torch.complex64), H.to(torch.complex64), noise_var).numpy()
    return float(np.abs(llr - expected).max() / np.abs(expected).max())


def _as_real(y: Tensor, H: Tensor, noise_var: Tensor) -> tuple[Tensor, ...]:
    return torch.view_as_real(y).float(), torch.view_as_real(H).float(), noise_var.float()


def _traced(detector: Detector, size: Size) -> Any:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    inputs = _as_real(*example_frames(detector, *size))
    sizes = {0: "B", 1: "n"}, {0: "B", 1: "n", 2: "m"}, {0: "B"}
    free = tuple(dict.fromkeys(axes, torch.export.Dim.DYNAMIC) for axes in sizes)
    with quiet_tracer():
        program = torch.onnx.export(
            torch.export.export(_RealGraph(detector).eval(), inputs, dynamic_shapes=free),
            input_names=_INPUTS,
            output_names=["llr"],
            dynamic_shapes=sizes,
            opset_version=OPSET,
            # On a deep graph this takes minutes, and a runtime optimises what it loads anyway.
            optimize=_depth(detector) <= _SLOW_DEPTH,
            external_data=False,
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    graph = model.graph
    # The exporter notes the source paths of this machine on every node.
    for part in (
        graph,
        *graph.node,
        *graph.value_info,
        *graph.input,
        *graph.output,
        *graph.initializer,
    ):
        del part.metadata_props[:]
    return model
