"""`at.export_detector`, which `afbm export` calls too."""

import os
from pathlib import Path

from torch import nn

from afbm_torch.detectors.calling import evaluating, uncompiled
from afbm_torch.errors import require
from afbm_torch.export.onnx_graph import write_onnx
from afbm_torch.export.schedule import write_json, write_matlab
from afbm_torch.io.locks import claimed_file
from afbm_torch.receivers.base import Receiver

_WRITERS = {".onnx": write_onnx, ".mat": write_matlab, ".json": write_json}


def export_detector(
    detector: nn.Module, path: str | os.PathLike[str], *, overwrite: bool = False
) -> str:
    """Write a detector as .onnx, .mat or .json, by the extension of `path`. Returns a report."""
    path = Path(path)
    suffix = path.suffix.lower()
    require(suffix in _WRITERS, f"The file must end in {' or '.join(_WRITERS)}, not {path}.")
    require(isinstance(detector, nn.Module), "Pass a detector, as at.load_detector gives it.")
    require(
        suffix != ".onnx" or not isinstance(uncompiled(detector), Receiver),
        "A receiver has no ONNX form. Export its parameters as .mat or .json.",
    )
    with claimed_file(path, overwrite), evaluating([detector]):
        return _WRITERS[suffix](uncompiled(detector), path)
