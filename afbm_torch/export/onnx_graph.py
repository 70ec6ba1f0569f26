"""GaBP as an ONNX graph."""

import logging
import os
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from afbm_torch.detectors import gabp_torch
from afbm_torch.detectors.base import normalising_gain, scaled_noise
from afbm_torch.detectors.exact import EP, LMMSE
from afbm_torch.detectors.gabp import GaBP, ScheduledGaBP
from afbm_torch.detectors.unfolded_ep import UnfoldedEP
from afbm_torch.detectors.unfolded_gabp import UnfoldedGaBP
from afbm_torch.errors import InputError, require
from afbm_torch.export.vectors import example_frames
from afbm_torch.io.atomic import write_bytes
from afbm_torch.resources import optional_module

FORMAT_VERSION = 1
_INPUTS = ("y", "H", "noise_var")
_TOLERANCE = 1e-3
_REFUSALS: dict[type, str] = {
    LMMSE: "it solves a linear system, for which ONNX has no operator",
    EP: "it solves linear systems, for which ONNX has no operator",
    UnfoldedEP: "it works on complex tensors, which ONNX lacks. Export it as .mat or .json",
}


class _RealGraph(nn.Module):
    def __init__(self, detector: ScheduledGaBP) -> None:
        super().__init__()
        self.detector = detector

    def forward(self, y: Tensor, H: Tensor, noise_var: Tensor) -> Tensor:
        gain = normalising_gain(H.square().sum((1, 3)).mean(1))
        y, H = y * gain[:, None, None], H * gain[:, None, None, None]
        real, imag = H.unbind(-1)

        def normal(x: Tensor) -> Tensor:
            a, b = x.unbind(-1)
            c, d = a @ real.mT - b @ imag.mT, a @ imag.mT + b @ real.mT
            return torch.stack([c @ real + d @ imag, d @ real - c @ imag], -1)

        points = self.detector.constellation
        recursion = partial(gabp_torch.recursion, y, H, points=points)
        index = torch.arange(H.shape[2], device=H.device)
        beliefs = self.detector.unroll(scaled_noise(noise_var, gain), normal, index, recursion)
        return points.llr(beliefs.weighted_mean[-1], beliefs.precision[-1])


@torch.no_grad()
def write_onnx(detector: nn.Module, path: Path) -> str:
    """Export, check the graph in onnxruntime at other sizes, and only then write it."""
    if not isinstance(detector, ScheduledGaBP) or type(detector) not in (GaBP, UnfoldedGaBP):
        reason = _REFUSALS.get(type(detector), "only GaBP and UnfoldedGaBP have an ONNX form")
        raise InputError(f"{type(detector).__name__} cannot be exported to ONNX: {reason}.")
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    runtime = optional_module("onnxruntime", "onnx", "ONNX export")
    optional_module("onnxscript", "onnx", "ONNX export")
    content = _traced(detector).SerializeToString()
    session = runtime.InferenceSession(content, providers=["CPUExecutionProvider"])
    deviation = 0.0
    for sizes in ((1, 40, 17), (3, 64, 32)):
        inputs = _inputs(detector, *sizes)
        (llr,) = session.run(
            None, {name: x.numpy() for name, x in zip(_INPUTS, inputs, strict=True)}
        )
        expected = detector(*example_frames(detector, *sizes)).numpy()
        deviation = np.maximum(deviation, np.abs(llr - expected).max() / np.abs(expected).max())
    require(
        deviation < _TOLERANCE,
        f"The ONNX graph differs from the detector by {deviation:.1e}, so it was not written. "
        "Use the versions in constraints.txt.",
    )
    write_bytes(path, content)
    return (
        f"Wrote {path}. In onnxruntime it agrees with torch to {deviation:.0e} of the largest LLR."
    )


def _inputs(detector: ScheduledGaBP, *sizes: int) -> tuple[Tensor, ...]:
    y, H, noise_var = example_frames(detector, *sizes)
    return torch.view_as_real(y).float(), torch.view_as_real(H).float(), noise_var.float()


def _traced(detector: ScheduledGaBP) -> Any:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        program = torch.onnx.export(
            _RealGraph(detector).eval(),
            _inputs(detector, 3, 11, 7),
            input_names=_INPUTS,
            output_names=["llr"],
            dynamic_shapes=({0: "B", 1: "n"}, {0: "B", 1: "n", 2: "m"}, {0: "B"}),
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
    for key, value in (("format_version", FORMAT_VERSION), ("modulation", detector.modulation)):
        model.metadata_props.add(key=key, value=str(value))
    return model
