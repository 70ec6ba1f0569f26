"""A run's settings: layered from defaults, files and flags, then checked and built."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from afbm_torch.errors import InputError, require, require_integer, suggest
from afbm_torch.io.yaml_files import parse_scalar, read_yaml
from afbm_torch.link.link import Link
from afbm_torch.resources import shipped_files
from afbm_torch.settings.components import DETECTORS, Allowed, build, build_detector, describe
from afbm_torch.settings.links import build_links, describe_links
from afbm_torch.settings.sections import Evaluation, Trainer, Training

FORMAT_VERSION = 1
Layer = dict[str, Any]

_SECTIONS = ("format_version", "seed", "link", "detector", "training", "evaluation", "trainer")
# A new value for a key on the left voids what lower layers said about those on the right.
_SUPERSEDES = {
    "profile": ("paths", "max_delay", "delay_spread_ns"),
    "speed_kmh": ("max_doppler",),
    "max_doppler": ("speed_kmh",),
    "doppler_unit": ("max_doppler",),
}
_DEFAULT_TYPES = {"waveform": "afbm", "detector": "unfolded_gabp"}


@dataclass
class Config:
    seed: int
    links: list[Link]
    detector: nn.Module
    training: Training
    evaluation: Evaluation
    trainer: Trainer

    def resolved(self) -> Layer:
        """Every setting, in a form that gives the same run again."""
        detector = describe(self.detector, DETECTORS)
        detector.pop("modulation", None)
        return {
            "format_version": FORMAT_VERSION,
            "seed": self.seed,
            "link": describe_links(self.links),
            "detector": detector,
            "training": asdict(self.training),
            "evaluation": asdict(self.evaluation),
            "trainer": asdict(self.trainer),
        }


def build_config(layers: Iterable[Layer], allowed: Allowed = ()) -> Config:
    """Later layers win. All of them lie over configs/default.yaml."""
    settings = read_config(shipped_files("configs", ".yaml")["default"])
    for layer in layers:
        settings = merged(settings, layer)
    for key in settings:
        require(key in _SECTIONS, f"Unknown key {key}. {suggest(key, _SECTIONS)}")
    seed = parse_scalar(str(settings.get("seed", 0)))
    require_integer("seed", seed, 0)
    training = build(Training, settings.get("training"), "training")
    evaluation = build(Evaluation, settings.get("evaluation"), "evaluation")
    trainer = build(Trainer, settings.get("trainer"), "trainer")
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)  # For a user's class that starts from random weights.
        links = build_links(settings.get("link"), allowed)
        detector = build_detector(settings.get("detector"), links[0].constellation.name, allowed)
    return Config(seed, links, detector, training, evaluation, trainer)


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
    layer = _nested(read_yaml(path))
    require_version(layer.get("format_version", FORMAT_VERSION), FORMAT_VERSION, path)

    def located(value: Any) -> Any:
        if isinstance(value, list):
            return [located(item) for item in value]
        beside = isinstance(value, str) and "." in value and (path.parent / value).is_file()
        return str(path.parent / value) if beside else value

    for part, key in (("waveform", "prototype"), ("channel", "profile")):
        if lookup(layer, "link", part, key) is not None:
            layer["link"][part][key] = located(layer["link"][part][key])
    return layer


def require_version(version: object, newest: int, path: Path) -> None:
    require(str(version).isdecimal() and int(str(version)), f"{path} has no valid format version.")
    require(
        int(str(version)) <= newest,
        f"{path} has format version {version}, and this afbm_torch reads up to {newest}. "
        "Upgrade afbm_torch.",
    )


def _nested(mapping: Layer) -> Layer:
    """Unfold keys such as `training.steps`."""
    layer = {key: value for key, value in mapping.items() if "." not in key}
    for key in mapping.keys() - layer.keys():
        require(lookup(layer, *key.split(".")) is None, f"{key} is given twice. Keep one.")
        assign(layer, key, mapping[key])
    return layer


def assign(layer: Layer, dotted_key: str, value: object) -> None:
    *sections, key = dotted_key.split(".")
    for name in sections:
        layer = layer.setdefault(name, {})
        if not isinstance(layer, dict):
            raise InputError(f"{dotted_key} clashes with the value given for {name}. Keep one.")
    layer[key] = value


def lookup(layer: Any, *keys: str) -> Any:
    for key in keys:
        layer = layer.get(key) if isinstance(layer, Mapping) else None
    return layer


def named_classes(layers: Iterable[Layer]) -> list[str]:
    """The class paths in the configs and flags that the user chose to pass."""
    places = (("detector", "type"), ("link", "waveform", "type"))
    return [str(name) for layer in layers for keys in places if (name := lookup(layer, *keys))]


def merged(lower: Layer, upper: Layer) -> Layer:
    result = dict(lower)
    for key, value in upper.items():
        if value is not None and value != lower.get(key):
            for voided in _SUPERSEDES.get(key, ()):
                result.pop(voided, None)
    if str(upper.get("profile")).lower() == "awgn":
        result.pop("max_doppler", None)
        result.pop("speed_kmh", None)
    if _changes_type("waveform", lower, upper):
        result.pop("domain", None)
    for key, value in upper.items():
        below = lower.get(key)
        if isinstance(below, dict) and key != "profile" and not _changes_type(key, lower, upper):
            if value is None:
                continue
            value = merged(below, value) if isinstance(value, dict) else value
        result[key] = value
    return result


def _changes_type(key: str, lower: Layer, upper: Layer) -> bool:
    new, old = lookup(upper, key, "type"), lookup(lower, key, "type") or _DEFAULT_TYPES.get(key)
    return new is not None and str(new).lower() != str(old).lower()


def differences(old: Any, new: Any, where: str = "") -> dict[str, str]:
    """The dotted keys whose values differ, each with a short account of the change."""
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        found: dict[str, str] = {}
        for key in dict.fromkeys([*old, *new]):
            found |= differences(old.get(key), new.get(key), f"{where}.{key}".lstrip("."))
        return found
    return {} if old == new else {where: f"{where} (was {old!s:.40}, now {new!s:.40})"}
