"""A run's settings: layered from defaults, files and flags, then checked and built."""

import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from afbm_torch.errors import require, require_integer, suggest
from afbm_torch.io.versions import require_version
from afbm_torch.io.yaml_files import parse_scalar, read_yaml
from afbm_torch.link.link import Link
from afbm_torch.receivers.calling import is_receiver
from afbm_torch.resources import shipped_files
from afbm_torch.settings.building import build
from afbm_torch.settings.classes import Allowed
from afbm_torch.settings.components import DETECTORS, build_detector, describe
from afbm_torch.settings.grid import Over, as_layer, checked_over
from afbm_torch.settings.layers import Layer, lookup, nested, stacked
from afbm_torch.settings.links import build_named_links, link_sections, links_layer, stored_links
from afbm_torch.settings.sections import Evaluation, Trainer, Training, with_default_baselines
from afbm_torch.tensors import seeded

FORMAT_VERSION = 3
FILE_NAME = "config.yaml"
OVER_FLAGS = "over_flags"
"""In a sweep of trainings: the flags beside `--over`, with which each swept value is given."""

_SECTIONS = (
    *("format_version", "seed", "link", "links"),
    *("detector", "training", "evaluation", "trainer"),
)


@dataclass
class Config:
    seed: int
    named_links: dict[str, Link]
    detector: nn.Module
    training: Training
    evaluation: Evaluation
    trainer: Trainer

    def __post_init__(self) -> None:
        self.training.other_links = [
            section for entry in self.training.other_links for section in _listed_links(entry)
        ]

    @property
    def links(self) -> list[Link]:
        return list(self.named_links.values())

    @property
    def training_seed(self) -> int:
        return self.seed if self.training.seed is None else self.training.seed

    def other_links(self, allowed: Allowed) -> dict[str, Link]:
        """Those that are only trained on. They send the modulation of the run's own."""
        modulation = {"modulation": self.links[0].constellation.name}
        sections = [nested(one) | modulation for one in self.training.other_links]  # type: ignore[arg-type]
        with seeded(self.seed):
            return build_named_links(sections, allowed)

    def resolved(self) -> Layer:
        """Every setting, in a form that gives the same run again."""
        detector = describe(self.detector, DETECTORS)
        detector.pop("modulation", None)
        return {
            "format_version": FORMAT_VERSION,
            "seed": self.seed,
            **links_layer(self.named_links),
            "detector": detector,
            "training": asdict(self.training),
            "evaluation": asdict(self.evaluation),
            "trainer": asdict(self.trainer),
        }


def build_config(
    layers: Iterable[Layer], allowed: Allowed = (), for_receiver: bool = False
) -> Config:
    """Later layers win. All of them lie over configs/default.yaml."""
    settings = stacked([read_config(shipped_files("configs", ".yaml")["default"]), *layers])
    require("over" not in settings, "over applies only to evaluate and train. Remove it.")
    for key in settings:
        require(key in _SECTIONS, f"Unknown key {key}. {suggest(key, _SECTIONS)}")
    seed = parse_scalar(str(settings.get("seed", 0)))
    require_integer("seed", seed, 0)
    training = build(Training, settings.get("training"), "training")
    trainer = build(Trainer, settings.get("trainer"), "trainer")
    with seeded(seed):  # For a user's class that starts from random weights.
        links = build_named_links(link_sections(settings), allowed)
        if training.seed not in (None, seed):
            torch.default_generator.manual_seed(training.seed)
        modulation = next(iter(links.values())).constellation.name
        detector = build_detector(settings.get("detector"), modulation, allowed)
    given = with_default_baselines(
        settings.get("evaluation"), for_receiver or is_receiver(detector)
    )
    evaluation = build(Evaluation, given, "evaluation")
    return Config(seed, links, detector, training, evaluation, trainer)


def _listed_links(entry: Layer | str) -> list[Any]:
    """An entry of `training.other_links` is a link's section, or a config that has some."""
    if not isinstance(entry, str):
        return [entry]
    settings = stacked([read_config(entry)])
    require("links" in settings or "link" in settings, f"{entry} has no `links`. List some there.")
    return link_sections(settings)


def without_over(layers: Iterable[Layer]) -> tuple[list[Layer], Over]:
    """The layers without the key `over`, and the last one's value for it."""
    layers = list(layers)
    given = [layer["over"] for layer in layers if "over" in layer]
    rest = [{k: v for k, v in layer.items() if k not in ("over", OVER_FLAGS)} for layer in layers]
    return rest, checked_over(given[-1] if given else None)


def read_config(source: str | os.PathLike[str]) -> Layer:
    """A YAML file, or a shipped config by name. Files that it names are sought beside it first."""
    path, shipped = Path(source), shipped_files("configs", ".yaml")
    if not path.is_file():
        name = path.name.removesuffix(".yaml")
        require(
            name in shipped and str(path.parent) in (".", "configs"),
            f"There is no config file {source}, nor a shipped one of that name. "
            + suggest(name, shipped),
        )
        path = shipped[name]
    layer = nested(read_yaml(path))
    if require_version(layer.get("format_version", FORMAT_VERSION), FORMAT_VERSION, path) < 3:
        layer = stored_links(layer)
    if isinstance(layer.get("links"), list):
        layer["links"] = [nested(one) if isinstance(one, dict) else one for one in layer["links"]]

    def located(value: Any) -> Any:
        if isinstance(value, list):
            return [located(item) for item in value]
        if not isinstance(value, str) or "." not in value:
            return value
        # A .mat or .npz file may be followed by :VARIABLE.
        names = (value, value.rpartition(":")[0] or value)
        beside = any((path.parent / name).is_file() for name in names)
        return str(path.parent / value) if beside else value

    places: list[tuple[Any, str]] = [
        (layer.get("training"), "start_from"),
        (layer.get("training"), "other_links"),
        (layer.get("evaluation"), "true_channel_detector"),
    ]
    for link in _link_sections(layer):
        places += [(lookup(link, "waveform"), "prototype"), (lookup(link, "channel"), "profile")]
    for section, key in places:
        if lookup(section, key) is not None:
            section[key] = located(section[key])
    return layer


def named_classes(layers: Iterable[Layer]) -> list[str]:
    """The paths of classes and functions in the configs and flags that the user chose to pass."""
    parts: list[Any] = []
    layers = list(layers)
    swept = [pair for layer in layers for pair in checked_over(layer.get("over")).items()]
    for layer in layers + [as_layer({key: value}) for key, values in swept for value in values]:
        parts += [layer.get("detector")]
        parts += [lookup(layer, "training", key) for key in ("loss", "optimizer")]
        for link in _link_sections(layer):
            parts += [lookup(link, key) for key in ("waveform", "channel", "amplifier")]
        for key in ("callbacks", "loggers"):
            given = lookup(layer, "trainer", key)
            parts += given if isinstance(given, list) else [given]
    names = (part if isinstance(part, str) else lookup(part, "type") for part in parts)
    return [str(name) for name in names if name]


def _link_sections(layer: Layer) -> list[Any]:
    lists = layer.get("links"), lookup(layer, "training", "other_links")
    return [layer.get("link"), *(one for some in lists if isinstance(some, list) for one in some)]
