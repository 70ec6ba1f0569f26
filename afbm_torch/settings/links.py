"""Links to and from the `link` section. Several prototypes in it make several links."""

from collections.abc import Sequence
from typing import Any

from afbm_torch.channels.model import ChannelModel
from afbm_torch.errors import require, suggest
from afbm_torch.link.link import Link
from afbm_torch.settings.components import (
    WAVEFORMS,
    Allowed,
    build,
    describe,
    find_class,
    plain_values,
    section,
)

_KEYS = ("waveform", "channel", "modulation", "domain")


def build_links(settings: object, allowed: Allowed = ()) -> list[Link]:
    given = section(settings, "link")
    for key in given:
        require(key in _KEYS, f"Unknown key link.{key}. {suggest(key, _KEYS)}")
    waveform = section(given.get("waveform"), "link.waveform")
    cls = find_class(waveform.pop("type", "afbm"), WAVEFORMS, allowed)
    prototypes = waveform.get("prototype")
    variants = [waveform]
    if isinstance(prototypes, list) and any(isinstance(p, str | list) for p in prototypes):
        variants = [waveform | {"prototype": prototype} for prototype in prototypes]
    channel = build(ChannelModel, given.get("channel"), "link.channel")
    modulation, domain = str(given.get("modulation", "qpsk")), given.get("domain")
    return [Link(build(cls, v, "link.waveform"), channel, modulation, domain) for v in variants]


def describe_links(links: Sequence[Link]) -> dict[str, Any]:
    """The section for links that differ only in their prototype. Files' contents are inlined."""
    waveforms = [describe(link.waveform, WAVEFORMS) for link in links]
    if len(links) > 1:
        waveforms[0]["prototype"] = [waveform["prototype"] for waveform in waveforms]
    return {
        "waveform": waveforms[0],
        "channel": plain_values(links[0].channel.arguments(), "The channel"),
        "modulation": links[0].constellation.name,
        "domain": links[0].domain,
    }
