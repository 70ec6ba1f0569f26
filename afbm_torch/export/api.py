"""`at.export_detector`, which `afbm export` calls too."""

import copy
import os
from pathlib import Path
from typing import TypeVar

from torch import nn

from afbm_torch.detectors.antennas import with_antennas
from afbm_torch.detectors.calling import evaluating, uncompiled
from afbm_torch.errors import require
from afbm_torch.export.onnx.writer import write_onnx
from afbm_torch.export.program import write_program
from afbm_torch.export.schedule import write_json, write_matlab
from afbm_torch.io.locks import claimed_file
from afbm_torch.link.link import Link
from afbm_torch.receivers.base import Receiver
from afbm_torch.storage.detector_file import trained_antennas

_WRITERS = {".onnx": write_onnx, ".mat": write_matlab, ".json": write_json}
_SUFFIXES = (".pt2", *_WRITERS)
Part = TypeVar("Part", bound=nn.Module)


def export_detector(
    detector: nn.Module,
    path: str | os.PathLike[str],
    *,
    link: Link | None = None,
    estimate_noise: bool = False,
    overwrite: bool = False,
) -> str:
    """Write a detector or a receiver for use outside afbm_torch.

    A .pt2 or .onnx file is compared with the original on other frames before it is written. The
    export is for the `antennas` that a detector states, or else for those of its stored link.

    Args:
        detector: A detector or a receiver, as `load_detector` and `load_receiver` give them.
        path: Its extension chooses the format: .pt2, .onnx, .mat or .json.
        link: For .pt2. It takes the place of a receiver's own. A detector needs it only if it fits
            one size of H alone.
        estimate_noise: For a receiver's .pt2, which then takes the samples without σ².
        overwrite: Replace the file if it exists.

    Returns:
        A sentence or two on what was written.

    Examples:
        >>> at.export_detector(at.load_detector("hermite-qpsk"), "detector.json")
        'Wrote detector.json...'
    """
    path = Path(path)
    suffix = path.suffix.lower()
    require(suffix in _SUFFIXES, f"The file must end in one of {', '.join(_SUFFIXES)}, not {path}.")
    require(isinstance(detector, nn.Module), "Pass a detector, as at.load_detector gives it.")
    require(
        suffix != ".onnx" or not isinstance(uncompiled(detector), Receiver),
        "A receiver has no ONNX form. Export it as .pt2, or its parameters as .mat or .json.",
    )
    own = uncompiled(detector)
    require(
        not estimate_noise or (suffix == ".pt2" and isinstance(own, Receiver)),
        "estimate_noise applies only to a receiver's .pt2 file. Remove it.",
    )
    require(link is None or suffix == ".pt2", "link applies only to a .pt2 file. Remove it.")
    require(isinstance(link, Link | None), "link must be an at.Link.")
    link = link or (own.link if isinstance(own, Receiver) else None)
    antennas = link.antennas.rx if link else trained_antennas(own)
    own, link = _on_cpu(own), link and _on_cpu(link)
    with claimed_file(path, overwrite), evaluating([own]), with_antennas(own, antennas):
        if suffix == ".pt2":
            report = write_program(own, path, link, estimate_noise)
        else:
            report = _WRITERS[suffix](own, path)
    if antennas == 1 or isinstance(own, Receiver):
        return report
    return f"{report}\nIt takes the rows of {antennas} antennas, one antenna after another."


def _on_cpu(part: Part) -> Part:
    is_there = all(one.device.type == "cpu" for one in (*part.parameters(), *part.buffers()))
    return part if is_there else copy.deepcopy(part).cpu()
