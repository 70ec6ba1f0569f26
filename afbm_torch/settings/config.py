"""Config files, and the links and the detector that their layers describe."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import nn

from afbm_torch.errors import require, require_integer, suggest
from afbm_torch.io.versions import require_version
from afbm_torch.io.yaml_files import parse_scalar, read_yaml
from afbm_torch.link.link import Link
from afbm_torch.resources import shipped_files
from afbm_torch.settings.classes import Allowed
from afbm_torch.settings.components import DETECTOR, build_detector
from afbm_torch.settings.former_correlations import with_former_correlations
from afbm_torch.settings.former_weights import with_former_start
from afbm_torch.settings.layers import Layer, Part, lookup, nested
from afbm_torch.settings.link_layers import (
    HARDWARE_KEYS,
    LINK,
    changed_entries,
    new_entries,
    unnamed,
)
from afbm_torch.settings.links import build_named_links, link_sections, stored_links
from afbm_torch.settings.sweep_points import Over, as_layer, checked_over
from afbm_torch.tensors import seeded

FORMAT_VERSION = 5
"""Version 3 refuses keys of no effect, version 4 has today's defaults for training and receivers,
and version 5 has the uplink's antenna correlations and today's weights under the shipped names."""
FILE_NAME = "config.yaml"
OVER_FLAGS = "over_flags"
"""In a sweep of trainings: the flags beside `--over`, with which each swept value is given."""

_SECTIONS = (
    *("format_version", "seed", "link", "links"),
    *("detector", "training", "evaluation", "sensing", "trainer"),
)


def _voided_in_training(earlier: Layer, later: Layer) -> list[str]:
    return [key for key in earlier if key.startswith("other_") and later.get("other_links") == []]


_TRAINING = Part(_voided_in_training, {"optimizer": Part(default_type="adam", takes_name=True)})
_CONFIG = Part(parts={"link": LINK, "detector": DETECTOR, "training": _TRAINING})


def stacked(layers: Iterable[Layer]) -> Layer:
    """Later layers win. Entries of `links` lie over the `link` so far, and under later ones."""
    settings: Layer = {}
    for layer in layers:
        settings = _CONFIG.merged(settings, layer)
        link, entries = settings.get("link"), settings.get("links")
        if layer.get("links") is not None:
            settings["links"] = new_entries(entries, link)
        elif entries:
            settings["links"] = changed_entries(entries, layer.get("link"), link)
    return settings


def over_stored(stored: Layer, layers: list[Layer]) -> list[Layer]:
    """`layers` over a stored detector's settings. Of several links, they change the first alone.

    Laid over them all, they would leave links that their names misdescribe, or that cannot exist.
    """
    given = stacked(layers)
    link = given.get("link")
    changes_link = isinstance(link, dict) and set(link) - {"modulation"}
    if stored.get("links") and changes_link and not given.get("links"):
        first = unnamed(stored["links"][0])
        stored = {key: value for key, value in stored.items() if key != "links"} | {"link": first}
    return [stored, *layers]


def over_defaults(layers: Iterable[Layer]) -> Layer:
    """The settings that `layers` give over configs/default.yaml. Later layers win."""
    settings = stacked([shipped_config("default"), *layers])
    require("over" not in settings, "over applies only to evaluate and train. Remove it.")
    for key in settings:
        require(key in _SECTIONS, f"Unknown key {key}. {suggest(key, _SECTIONS)}")
    if (
        settings.get("format_version", FORMAT_VERSION) < 4
        and lookup(settings, "detector", "type") == "joint"
    ):
        settings["detector"] = {"off_grid": False} | settings["detector"]
    return settings


def seed_of(settings: Layer) -> int:
    seed = parse_scalar(str(settings.get("seed", 0)))
    require_integer("seed", seed, 0)
    return int(seed)


def links_of(settings: Layer, allowed: Allowed = ()) -> dict[str, Link]:
    with seeded(seed_of(settings)):  # For a user's class that starts from random weights.
        return build_named_links(link_sections(settings), allowed)


def links_and_detector(settings: Layer, allowed: Allowed = ()) -> tuple[dict[str, Link], nn.Module]:
    """Random starting weights of the detector follow `training.seed`."""
    seed, own = seed_of(settings), parse_scalar(str(lookup(settings, "training", "seed")))
    require_integer("training.seed", own or 0, 0)
    with seeded(seed):
        links = build_named_links(link_sections(settings), allowed)
        if own not in (None, seed):
            torch.default_generator.manual_seed(own)
        modulation = next(iter(links.values())).constellation.modulation
        return links, build_detector(settings.get("detector"), modulation, allowed)


def shipped_config(name: str) -> Layer:
    return read_config(shipped_files("configs", ".yaml")[name])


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
    if "format_version" in layer:
        layer["format_version"] = require_version(layer["format_version"], FORMAT_VERSION, path)
    if layer.get("format_version", FORMAT_VERSION) < 3:
        layer = stored_links(layer)
    if layer.get("format_version", FORMAT_VERSION) < 5:
        layer = with_former_start(with_former_correlations(layer))
        if isinstance(layer.get(OVER_FLAGS), dict):
            layer[OVER_FLAGS] = with_former_start(layer[OVER_FLAGS])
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
        metrics = lookup(layer, "evaluation", "metrics")
        parts += metrics.values() if isinstance(metrics, dict) else []
        for link in _link_sections(layer):
            parts += [lookup(link, key) for key in ("waveform", "channel", "amplifier")]
            for given in (lookup(link, key) for key in HARDWARE_KEYS):
                listed = [given, *given.values()] if isinstance(given, dict) else given
                parts += listed if isinstance(listed, list) else [listed]
        for key in ("callbacks", "loggers"):
            given = lookup(layer, "trainer", key)
            parts += given if isinstance(given, list) else [given]
    names = (part if isinstance(part, str) else lookup(part, "type") for part in parts)
    return [str(name) for name in names if name]


def _link_sections(layer: Layer) -> list[Any]:
    lists = layer.get("links"), lookup(layer, "training", "other_links")
    return [layer.get("link"), *(one for some in lists if isinstance(some, list) for one in some)]
