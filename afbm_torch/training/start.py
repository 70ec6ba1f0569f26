"""What a run starts from: a command's settings, and any stored weights."""

from pathlib import Path

from torch import nn

from afbm_torch.arguments import all_parameters
from afbm_torch.detectors.calling import detector_name, uncompiled
from afbm_torch.errors import require
from afbm_torch.evaluation.sampling import AUTO
from afbm_torch.link.link import Link
from afbm_torch.receivers.learned import adopt_design
from afbm_torch.settings import config
from afbm_torch.settings.classes import Allowed, find_class
from afbm_torch.settings.components import DETECTORS, build_detector, describe, own_class
from afbm_torch.settings.former_weights import former_name
from afbm_torch.settings.layers import Layer, lookup
from afbm_torch.storage.detector_file import (
    START_NAME,
    DetectorFile,
    Source,
    read_detector_file,
    same_weights,
)
from afbm_torch.tensors import seeded
from afbm_torch.training.settings import (
    RunSettings,
    defaults_for,
    samples_every_link,
    training_defaults,
)

# What a detector was trained to be good at, as opposed to how it got there.
_OBJECTIVE = {
    "training": (
        "snr_db",
        "snr_weight",
        "loss_exponent",
        "importance_sampling",
        "validation_snr_db",
        "channel_weight",
        "unknown_noise",
        "frames_per_turn",
    ),
    "evaluation": ("snr_db",),
}


def configured_run(
    layers: list[Layer], allowed: Allowed
) -> tuple[nn.Module, dict[str, Link], RunSettings]:
    """The detector, links and settings that a command's configs and flags describe."""
    given = config.stacked(layers)
    if source := lookup(given, "training", "start_from"):
        layers = _layers_over_start(str(source), layers, allowed)
    else:
        layers = [{"detector": training_defaults(given).get("detector", {})}, *layers]
    settings = config.over_defaults(layers)
    links, detector = config.links_and_detector(settings, allowed)
    return detector, links, RunSettings.of(settings, detector, links)


def stored_layer(source: Source, given: Layer) -> Layer:
    """What lies under the `given` settings: the detector, links and objective of `source`."""
    stored = read_detector_file(source)
    detector = dict(stored.settings)
    modulation = detector.pop("modulation", "qpsk")
    layer = {"detector": detector} | (stored.links or {"link": {"modulation": modulation}})
    if earlier := stored.run_config():
        for section, keys in _OBJECTIVE.items():
            found = {key: lookup(earlier, section, key) for key in keys}
            layer[section] = {key: value for key, value in found.items() if value is not None}
        if "gpu" in (defaults_for(earlier), defaults_for(given)):  # Its turns follow its batch.
            layer["training"].pop("frames_per_turn", None)
        # Its sampling may not pay on the new run's links.
        if layer["training"].get("importance_sampling") and not samples_every_link(given):
            layer["training"]["importance_sampling"] = AUTO
    return layer


def _layers_over_start(source: Source, layers: list[Layer], allowed: Allowed) -> list[Layer]:
    """`layers` over `stored_layer`. A subclass that they name keeps the stored one's arguments."""
    given = config.stacked(layers)
    stored, chosen = stored_layer(source, given), lookup(given, "detector", "type")
    rounds, former = stored["detector"].get("rounds"), former_name(source)
    require(
        not former or lookup(given, "detector", "rounds") in (None, rounds),
        f"{source} now has the weights of general-joint, with {rounds} rounds. Remove your "
        f"detector's settings, or start from {former}.",
    )
    base = DETECTORS.get(stored["detector"].get("type"))
    if chosen and base:
        cls = find_class(chosen, DETECTORS, allowed, nn.Module)
        if issubclass(cls, base):
            taken = {k: v for k, v in stored["detector"].items() if k in all_parameters(cls)}
            stored["detector"] = taken | {"type": chosen}
    return config.over_stored(stored, layers)


def load_start(detector: nn.Module, stored: DetectorFile) -> None:
    """Every stored weight must find its place. A subclass's further weights stay as they are."""
    detector = uncompiled(detector)
    adopt_design(detector, stored.weights)
    own = detector.state_dict()
    misfits = [k for k, v in stored.weights.items() if k not in own or own[k].shape != v.shape]
    settings = ", ".join(f"{key}: {value}" for key, value in stored.settings.items())
    shown = ", ".join(misfits[:3]) + " and more" * (len(misfits) > 3)
    former = former_name(stored.shipped_name)
    require(
        not misfits,
        f"The weights {shown} of {stored.shipped_name or stored.path} do not fit "
        f"{detector_name(detector)}. Keep its settings ({settings})"
        + (f", or start from {former}." if former else "."),
    )
    stored.restore_attributes(detector)
    detector.load_state_dict(stored.weights, strict=False)


def first_detector(detector: nn.Module, seed: int, folder: Path, source: str | None) -> nn.Module:
    """The detector as it was before the first step of the run in `folder`."""
    with seeded(seed):
        first = build_detector(describe(detector, DETECTORS), None, [own_class(detector)])
    adopt_design(first, uncompiled(detector).state_dict())
    if source:
        load_start(first, read_detector_file(folder / source if source == START_NAME else source))
    return first.eval()


def is_as_built(detector: nn.Module, stored: DetectorFile, seed: int) -> bool:
    """Whether its settings alone give `detector`, whose stored form is `stored`."""
    with seeded(seed):
        fresh = build_detector(stored.settings, None, [type(uncompiled(detector))]).state_dict()
    return not stored.attributes and same_weights(fresh, stored.weights)
