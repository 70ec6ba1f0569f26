"""The detector file: safetensors weights, with the detector's settings and its links as metadata.

Version 1 held one `link` section, and no `attributes`, `signature` or `snr_db`. Before version 3,
every joint receiver worked on a grid of lags. Before version 4, the names of antenna correlations
were the downlink's.
"""

import json
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from afbm_torch import __version__
from afbm_torch.detectors.antennas import set_antennas, stated_antennas
from afbm_torch.detectors.calling import uncompiled
from afbm_torch.errors import InputError, require, suggest
from afbm_torch.io.atomic import write_bytes
from afbm_torch.io.versions import require_version
from afbm_torch.link.front_end import require_snr_range
from afbm_torch.link.link import Link
from afbm_torch.receivers.base import Receiver
from afbm_torch.receivers.joint import JointReceiver
from afbm_torch.receivers.learned import adopt_design
from afbm_torch.resources import shipped_files
from afbm_torch.settings import config
from afbm_torch.settings.classes import Allowed
from afbm_torch.settings.components import DETECTORS, build_detector, describe
from afbm_torch.settings.former_correlations import with_former_correlations
from afbm_torch.settings.former_weights import config_name
from afbm_torch.settings.layers import Layer, lookup
from afbm_torch.settings.links import (
    Links,
    build_named_links,
    labelled,
    link_sections,
    stored_links,
)
from afbm_torch.storage import fidelity
from afbm_torch.storage.seen_channels import note_sections
from afbm_torch.tensors import seeded

FORMAT = "afbm_torch.detector"
FORMAT_VERSION = 4
FILE_NAME = "detector.safetensors"
BEST_NAME = "best.safetensors"
START_NAME = "start.safetensors"
Source = str | os.PathLike[str]


class ChangedClassWarning(UserWarning):
    """Stored weights meet a class that is not what it was."""


@dataclass(frozen=True)
class DetectorFile:
    path: Path
    settings: dict[str, Any]
    links: Layer
    """`link` or `links` as in a config; empty if it was stored without."""
    weights: dict[str, Tensor]
    attributes: dict[str, Any]
    """Plain attributes that building from `settings` does not give."""
    signature: list[float]
    """How a user's class behaved when it was stored; empty if that is not known."""
    snr_db: list[float] = field(default_factory=list)
    """The range that it was trained at; empty if that is not known."""

    @property
    def shipped_name(self) -> str | None:
        shipped = shipped_files("checkpoints", ".safetensors")
        return next((name for name, path in shipped.items() if path == self.path), None)

    def run_config(self) -> Layer:
        """The config of the run that made it, where that is shipped or lies beside it."""
        if name := self.shipped_name:
            return config.shipped_config(config_name(name))
        beside = self.path.with_name(config.FILE_NAME)
        is_of_run = beside.is_file() and self.path.name in (FILE_NAME, BEST_NAME)
        return config.read_config(beside) if is_of_run else {}

    def restore_attributes(self, detector: nn.Module) -> None:
        adopt_design(detector, self.weights)
        fidelity.restore_attributes(detector, self.attributes)
        if self.weights and self.links and self.path.name != START_NAME:
            note_sections(detector, link_sections(self.links))

    def build(self, allowed: Allowed) -> nn.Module:
        try:
            with seeded(0):
                detector = build_detector(self.settings, None, allowed)
            self.restore_attributes(detector)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error
        differing = dict(_shapes(detector.state_dict()).items() ^ _shapes(self.weights).items())
        require(
            not differing,
            f"The weights in {self.path} do not fit its settings: {type(detector).__name__} "
            f"differs in {', '.join(sorted(differing)[:3])}. Load it with the class as it was when "
            "stored, or save it again.",
        )
        require(_finite(self.weights), f"The weights in {self.path} are not finite. Save it again.")
        detector.load_state_dict(self.weights)
        if not fidelity.behaves_as(detector, self.signature):
            warnings.warn(
                f"{type(detector).__name__} gives other LLRs than when {self.path} was stored, so "
                "its code has changed since. Restore that code, or train it again.",
                ChangedClassWarning,
                stacklevel=3,
            )
        _origins[detector] = self
        return detector.eval()

    def write(self, path: Path) -> None:
        metadata = {
            "format": FORMAT,
            "format_version": str(FORMAT_VERSION),
            "afbm_torch_version": __version__,
            "detector": json.dumps(self.settings),
            "attributes": json.dumps(self.attributes),
            "signature": json.dumps(self.signature),
            "snr_db": json.dumps(self.snr_db),
            "link": json.dumps(self.links.get("links") or self.links.get("link")),
        }
        write_bytes(path, save(self.weights, metadata))


_origins: WeakKeyDictionary[nn.Module, DetectorFile] = WeakKeyDictionary()


def origin(detector: object) -> DetectorFile | None:
    """The file that `detector` was loaded from, unless its weights have changed since."""
    module = uncompiled(detector)
    stored = _origins.get(module) if isinstance(module, nn.Module) else None
    if stored is None or not same_weights(module.state_dict(), stored.weights):
        return None
    if stored.snr_db:
        return stored
    return replace(stored, snr_db=_snr_range(lookup(stored.run_config(), "training", "snr_db")))


def trained_antennas(detector: object) -> int:
    """The receive antennas that it states, or else those of its first stored link."""
    stored = _origins.get(detector) if isinstance(detector, nn.Module) else None
    first = link_sections(stored.links)[0] if stored and stored.links else {}
    return stated_antennas(detector) or lookup(first, "rx_antennas") or 1


def inherit_origin(twin: nn.Module, detector: nn.Module) -> None:
    if detector in _origins:
        _origins[twin] = _origins[detector]


def same_weights(first: dict[str, Tensor], second: dict[str, Tensor]) -> bool:
    return first.keys() == second.keys() and all(
        torch.equal(first[name].cpu(), second[name].cpu()) for name in first
    )


def save_detector(
    detector: nn.Module,
    path: Source,
    link: Links | None = None,
    *,
    snr_db: float | Sequence[float] | None = None,
) -> None:
    """Store a detector or a receiver as a .safetensors file.

    The file holds the constructor's arguments, the weights, and any number, text, list or dict that
    the module has. The detector and its links are first rebuilt from those, and refused unless they
    behave the same on a few frames.

    Args:
        detector: One of ours, or any module of yours whose constructor takes only plain values.
        path: The file to write.
        link: The link or links that it was trained on. A receiver's own is stored by default.
        snr_db: The range of SNRs that it was trained on, in dB.

    Examples:
        >>> at.save_detector(at.UnfoldedGaBP(3), "mine.safetensors", at.Link(at.AFBM()))
        >>> at.load_detector("mine.safetensors").layers
        3
    """
    if link is None and isinstance(uncompiled(detector), Receiver):
        link = uncompiled(detector).link
    replace(stored_form(detector, link, Path(path)), snr_db=_snr_range(snr_db)).write(Path(path))


def stored_form(detector: nn.Module, link: Links | None, path: Path) -> DetectorFile:
    """What `save_detector` writes, once it has passed the checks."""
    require(isinstance(detector, nn.Module), "Only a torch.nn.Module can be stored as a detector.")
    detector, links = uncompiled(detector), labelled(link) if link else {}
    name, settings = type(detector).__name__, describe(detector, DETECTORS)
    state = detector.state_dict().items()
    weights = {key: value.cpu().resolve_conj().contiguous().clone() for key, value in state}
    require(
        _finite(weights),
        f"{name} has weights that are not finite, so it was not stored. Lower the learning rate.",
    )
    refusal, remedy = f"{name} cannot be stored", fidelity.REMEDY
    try:
        with seeded(0):
            loaded = build_detector(settings, None, [type(one) for one in detector.modules()])
    except (InputError, TypeError) as error:
        raise InputError(f"{refusal}, as it cannot be built again ({error}). {remedy}") from error
    adopt_design(loaded, weights)
    require(
        _shapes(loaded.state_dict()) == _shapes(weights),
        f"{refusal}: built again, it has weights of other names or shapes. {remedy}",
    )
    fresh, own = fidelity.plain_attributes(loaded), fidelity.plain_attributes(detector)
    attributes = json.loads(
        json.dumps({k: v for k, v in own.items() if (k, v) not in fresh.items()})
    )
    fidelity.restore_attributes(loaded, attributes)
    loaded.load_state_dict(weights)
    fidelity.require_same_detector(detector, loaded, next(iter(links.values()), None))
    layer = fidelity.faithful_layer(links) if links else {}
    signature = fidelity.detector_signature(loaded.cpu())
    return DetectorFile(path, settings, layer, weights, attributes, signature)


def load_detector(
    source: Source, *, classes: Allowed = (), antennas: int | None = None
) -> nn.Module:
    """Load a trained detector. No code from the file is run.

    Args:
        source: A shipped name such as "hermite-qpsk", a run's folder or a .safetensors file.
        classes: Your own classes that the file may name; any other is refused. If a class's code
            has changed since it was stored, loading warns.
        antennas: The receive antennas, if you will pass it a plain `H` with the rows of several.

    Returns:
        The detector, which maps `(y, H, noise_var)` to LLRs.

    Examples:
        >>> at.load_detector("hermite-qpsk").layers
        5
    """
    detector = read_detector_file(source).build(classes)
    require(
        not isinstance(detector, Receiver),
        f"{source} is a receiver, which takes samples and no channel. Use at.load_receiver.",
    )
    if antennas is not None:
        set_antennas(detector, antennas)
    return detector


def load_receiver(source: Source, *, link: Link | None = None, classes: Allowed = ()) -> Receiver:
    """Load a trained receiver. Its weights fit a link of any size and waveform.

    Args:
        source: A shipped name such as "general-joint", a run's folder or a .safetensors file.
        link: The link that it is to decode; by default the first that it was stored with.
        classes: Your own classes that the file may name.

    Returns:
        The receiver, which maps `(r, noise_var)` to an `Estimate`.

    Examples:
        >>> link = at.Link(at.OTFS(), pilot_share=0.1)
        >>> at.load_receiver("general-joint", link=link).link is link
        True
    """
    receiver = read_detector_file(source).build(classes)
    if not isinstance(receiver, Receiver):
        raise InputError(f"{source} is a detector, which needs the channel. Use at.load_detector.")
    receiver.link = link or load_link(source, classes=classes)
    return receiver


def load_link(source: Source, *, index: int = 0, classes: Allowed = ()) -> Link:
    """Load the link that a detector or a receiver was stored with.

    Args:
        source: A shipped name, a run's folder or a .safetensors file.
        index: Picks among several links, from 0.
        classes: Your own waveforms, channel models or amplifiers that the file may name.

    Returns:
        The link, with any learned filter or pilot.

    Examples:
        >>> at.load_link("general-joint").pilot_share
        0.08
    """
    stored = read_detector_file(source)
    require(stored.links, f"{stored.path} was saved without a link. Build one with Link(...).")
    links = list(build_named_links(link_sections(stored.links), classes).values())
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
            version = require_version(metadata.get("format_version"), FORMAT_VERSION, path)
            weights = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        settings, link = {**json.loads(metadata["detector"])}, json.loads(metadata["link"])
        attributes = {**json.loads(metadata.get("attributes", "{}"))}
        signature = list(map(float, json.loads(metadata.get("signature", "[]"))))
        snr_db = list(map(float, json.loads(metadata.get("snr_db", "[]"))))
    except InputError:
        raise
    except (SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is truncated or is not a detector file ({error}). Name a run's {FILE_NAME}, "
            "or copy the file again."
            + " A .ckpt loads with DetectorModule.load_from_checkpoint."
            * (path.suffix == ".ckpt")
        ) from error
    if settings.get("type") == JointReceiver.label:
        settings.setdefault("off_grid", False)
    links = stored_links({"links" if isinstance(link, list) else "link": link} if link else {})
    if version < 4:
        links = with_former_correlations(links)
        if any(name.endswith("weights.relaxation") for name in weights):
            signature = []  # Our own stages of a joint receiver have changed since.
    return DetectorFile(path, settings, links, weights, attributes, signature, snr_db)


def _snr_range(given: Any) -> list[float]:
    if given is None:
        return []
    require_snr_range(ends := np.ravel(given).tolist())
    return list(map(float, ends))


def _shapes(weights: dict[str, Tensor]) -> dict[str, Any]:
    return {name: value.shape for name, value in weights.items()}


def _finite(weights: dict[str, Tensor]) -> bool:
    return all(bool((value * 1.0).isfinite().all()) for value in weights.values())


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
