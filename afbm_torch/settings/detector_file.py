"""The detector file: safetensors weights, with the detector's settings and its link as metadata."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from afbm_torch import __version__
from afbm_torch.errors import InputError, require, suggest
from afbm_torch.io.atomic import write_bytes
from afbm_torch.link.link import Link
from afbm_torch.resources import shipped_files
from afbm_torch.settings.components import DETECTORS, Allowed, build_detector, describe
from afbm_torch.settings.config import require_version
from afbm_torch.settings.links import build_links, describe_links

FORMAT = "afbm_torch.detector"
FORMAT_VERSION = 1
FILE_NAME = "detector.safetensors"
Source = str | os.PathLike[str]


@dataclass(frozen=True)
class DetectorFile:
    path: Path
    settings: dict[str, Any]
    link: dict[str, Any] | None
    weights: dict[str, Tensor]

    def build(self, allowed: Allowed) -> nn.Module:
        try:
            detector = build_detector(self.settings, None, allowed)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error
        expected = {name: value.shape for name, value in detector.state_dict().items()}
        require(
            expected == {name: value.shape for name, value in self.weights.items()}
            and all(value.double().isfinite().all() for value in self.weights.values()),
            f"The weights in {self.path} are not finite or do not fit its settings. Save it again.",
        )
        detector.load_state_dict(self.weights)
        return detector.eval()


def save_detector(
    detector: nn.Module, path: Source, link: Link | Sequence[Link] | None = None
) -> None:
    """Store a detector, with the link that it was trained on if one is given."""
    links = [link] if isinstance(link, Link) else link
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "afbm_torch_version": __version__,
        "detector": json.dumps(describe(detector, DETECTORS)),
        "link": json.dumps(describe_links(links) if links else None),
    }
    state = detector.state_dict().items()
    weights = {name: value.cpu().resolve_conj().contiguous().clone() for name, value in state}
    write_bytes(Path(path), save(weights, metadata))


def load_detector(source: Source, *, classes: Allowed = ()) -> nn.Module:
    """Load a detector file, a run's folder or a shipped detector such as "hermite-qpsk".

    A file that holds a class of your own loads only if that class is among `classes`.
    """
    return read_detector_file(source).build(classes)


def load_link(source: Source, *, index: int = 0, classes: Allowed = ()) -> Link:
    """The link that a stored detector was trained on; `index` picks among several filters."""
    stored = read_detector_file(source)
    require(stored.link, f"{stored.path} was saved without a link. Build one with Link(...).")
    links = build_links(stored.link, classes)
    require(0 <= index < len(links), f"index must be from 0 to {len(links) - 1}, not {index}.")
    return links[index]


def read_detector_file(source: Source) -> DetectorFile:
    path = _locate(source)
    try:
        with safe_open(path, framework="pt") as file:
            metadata = file.metadata() or {}
            require(
                metadata.get("format") == FORMAT,
                f"{path} is not an afbm_torch detector. Name a run's {FILE_NAME}.",
            )
            require_version(metadata.get("format_version"), FORMAT_VERSION, path)
            weights = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        settings, link = json.loads(metadata["detector"]), json.loads(metadata["link"])
    except (SafetensorError, OSError, KeyError, json.JSONDecodeError) as error:
        raise InputError(
            f"{path} is truncated or is not a detector file ({error}). Name a run's {FILE_NAME}, "
            "or copy the file again."
        ) from error
    return DetectorFile(path, settings, link, weights)


def _locate(source: Source) -> Path:
    path, shipped = Path(source), shipped_files("checkpoints", ".safetensors")
    for candidate in (path, path / FILE_NAME):
        if candidate.is_file():
            return candidate
    if str(source).lower() in shipped:
        return shipped[str(source).lower()]
    require(not path.is_dir(), f"{path} holds no {FILE_NAME}. Finish its training with --resume.")
    raise InputError(
        f"{source} is not a detector file, a run's folder or a shipped detector. "
        + suggest(str(source), shipped)
    )
