"""Links and receivers that exist already, under changed settings."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from torch import nn

from afbm_torch.arguments import all_parameters
from afbm_torch.errors import InputError, require, suggest
from afbm_torch.link.link import Link
from afbm_torch.receivers.base import Receiver
from afbm_torch.receivers.known_channel import as_receiver, unwrapped
from afbm_torch.settings import config
from afbm_torch.settings.classes import Allowed, listed
from afbm_torch.settings.components import DETECTOR, DETECTORS, build_detector, describe, own_class
from afbm_torch.settings.layers import Layer
from afbm_torch.settings.link_layers import LINK
from afbm_torch.settings.links import build_named_links, describe_link, labelled, link_classes
from afbm_torch.settings.sweep_points import alone_or_over, with_change
from afbm_torch.storage import fidelity
from afbm_torch.storage.detector_file import inherit_origin
from afbm_torch.tensors import seeded


class ConfiguredLinks(dict[str, Link]):
    """A command's links, with the layers of settings that they were built from."""

    def __init__(self, layers: list[Layer], allowed: Allowed, swept: Layer) -> None:
        """The last layer holds the flags. They may need a `swept` key to make sense."""
        self._layers, self._allowed = layers, allowed
        try:
            self.settings = config.over_defaults(layers)
            links = config.links_of(self.settings, allowed)
        except InputError:  # As doppler_unit needs max_doppler.
            self.settings = self._with_flags(swept)
            links = config.links_of(self.settings, allowed)
        super().__init__(links)

    def with_change(self, change: Layer) -> dict[str, Link]:
        """The links that the command would have with `change` to `link` among its flags."""
        return config.links_of(self._with_flags({"link": change}), self._allowed)

    def _with_flags(self, change: Layer) -> Layer:
        *lower, flags = self._layers
        return config.over_defaults([*lower, with_change(flags, change)])


def varied_links(links: Mapping[str, Link], change: Layer, allowed: Allowed) -> dict[str, Link]:
    """`change` is laid over each, as a config's `link` section would be."""
    if not change:
        return dict(links)
    build = partial(_described_again, links, change, allowed)
    if isinstance(links, ConfiguredLinks):
        build = partial(alone_or_over, partial(links.with_change, change), build)
    device = next(iter(links.values())).waveform.device
    return {name: link.to(device) for name, link in build().items()}


def _described_again(links: Mapping[str, Link], change: Layer, allowed: Allowed) -> dict[str, Link]:
    fidelity.faithful_layer(links)
    has_own_names = list(links) != list(labelled(list(links.values())))
    waveform = change.get("waveform") or {}

    def built(combine: Callable[[Layer, Layer], Layer]) -> dict[str, Link]:
        sections = []
        for name, link in links.items():
            section = describe_link(link)
            if section.get("domain") == link.waveform.default_domain:
                del section["domain"]  # So it follows the waveform.
            section = combine(section, change)
            if section.get("domain") is None and link.domain != link.waveform.default_domain:
                section["domain"] = link.domain
            section |= {"name": name} if has_own_names else {}
            # The links of two filters become one where the change sets the filter or the waveform.
            if section not in sections or not waveform.keys() & {"type", "prototype"}:
                sections.append(section)
        with seeded(0):
            return build_named_links(sections, [*link_classes(links.values()), *listed(allowed)])

    # A link's description holds its waveform's defaults, which must not pass to another type.
    alone = partial(built, LINK.merged if "type" in waveform else with_change)
    return alone_or_over(alone, partial(built, LINK.merged))


def varied_receivers(receivers: Mapping[str, Receiver], change: Layer) -> dict[str, Receiver]:
    """Each takes the keys of `change` that are its arguments, and keeps its weights."""
    detectors = {name: unwrapped(receiver) for name, receiver in receivers.items()}
    arguments = {
        name: all_parameters(own_class(one)) if isinstance(one, nn.Module) else {}
        for name, one in detectors.items()
    }
    known = list(dict.fromkeys(key for own in arguments.values() for key in own))
    for key in change:
        require(key != "type", "detector.type cannot be swept. Name several detectors instead.")
        require(
            key in known,
            f"No detector of this sweep has the setting {key}. "
            + (suggest(key, known) if known else "Name one, or add --detector gabp."),
        )
    found = dict(receivers)
    for name, detector in detectors.items():
        if own := {key: value for key, value in change.items() if key in arguments[name]}:
            found[name] = as_receiver(_with_weights(name, detector, own))
    return found


def rebuilt(detector: nn.Module, change: Layer, seed: int) -> nn.Module:
    """A new one of its class and settings, as `change` leaves them."""
    settings = describe(detector, DETECTORS)

    def built(combine: Callable[[Layer, Layer], Layer]) -> nn.Module:
        with seeded(seed):
            return build_detector(combine(settings, change), None, [own_class(detector)])

    alone = partial(built, DETECTOR.merged if "type" in change else with_change)
    return alone_or_over(alone, partial(built, DETECTOR.merged))


def _with_weights(name: str, detector: nn.Module, change: Layer) -> nn.Module:
    twin, fresh = rebuilt(detector, change, 0), rebuilt(detector, {}, 0)
    as_built: Mapping[str, Any] = fidelity.plain_attributes(fresh)
    own = fidelity.plain_attributes(detector).items()
    set_later = {k: v for k, v in own if (k, v) not in as_built.items() and k not in change}
    fidelity.restore_attributes(twin, copy.deepcopy(set_later))
    try:
        twin.load_state_dict(detector.state_dict())
    except RuntimeError as error:
        raise InputError(
            f"The weights of {name} do not fit another {' or '.join(change)}. Train one for each "
            "value with `afbm train --over`; layers.csv has the BER after each layer."
        ) from error
    inherit_origin(twin, detector)
    return twin.to(next((weights.device for weights in detector.parameters()), "cpu"))
