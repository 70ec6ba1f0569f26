"""`at.export_detector`, which `afbm export` calls too."""

import os
from pathlib import Path

from torch import nn

from afbm_torch.detectors.antennas import with_antennas
from afbm_torch.detectors.calling import evaluating, uncompiled
from afbm_torch.errors import require
from afbm_torch.export.onnx_graph import write_onnx
from afbm_torch.export.schedule import write_json, write_matlab
from afbm_torch.io.locks import claimed_file
from afbm_torch.receivers.base import Receiver
from afbm_torch.storage.detector_file import trained_antennas

_WRITERS = {".onnx": write_onnx, ".mat": write_matlab, ".json": write_json}


def export_detector(
    detector: nn.Module, path: str | os.PathLike[str], *, overwrite: bool = False
) -> str:
    """Write a detector as .onnx, .mat or .json, by the extension of `path`. Returns a report.

    The export is for the `antennas` that the detector states, or else for those of its stored link.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    require(suffix in _WRITERS, f"The file must end in {' or '.join(_WRITERS)}, not {path}.")
    require(isinstance(detector, nn.Module), "Pass a detector, as at.load_detector gives it.")
    require(
        suffix != ".onnx" or not isinstance(uncompiled(detector), Receiver),
        "A receiver has no ONNX form. Export its parameters as .mat or .json.",
    )
    own = uncompiled(detector)
    antennas = (
        own.link.antennas.rx if isinstance(own, Receiver) and own.link else trained_antennas(own)
    )
    with claimed_file(path, overwrite), evaluating([detector]), with_antennas(own, antennas):
        report = _WRITERS[suffix](own, path)
    if antennas == 1 or isinstance(own, Receiver):
        return report
    return f"{report}\nIt takes the rows of {antennas} antennas, one antenna after another."
