"""Which of a file's channels a detector has met in training, so that it is not tested on them.

A split takes training and validation from the start of the file. So a detector notes, by the file's
digest, the share up to which it has seen it. The note is a plain attribute, which is stored with
the detector and follows it through every fine-tuning.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from torch import nn

from afbm_torch.channels.from_file import SPLIT, ChannelFile
from afbm_torch.detectors.calling import uncompiled
from afbm_torch.errors import require
from afbm_torch.link.link import Link
from afbm_torch.settings.layers import lookup

_ATTRIBUTE = "seen_channels"


def note_sections(detector: nn.Module, sections: Iterable[Any]) -> None:
    """`sections` are the settings of the links that it is or was trained on."""
    seen = dict(_seen(detector))
    for channel in (lookup(section, "channel") for section in sections):
        if digest := lookup(channel, "stored", "digest"):
            seen[digest] = max(seen.get(digest, 0), 1 - channel.get("split", SPLIT)[2])
    if seen:
        setattr(uncompiled(detector), _ATTRIBUTE, seen)


def note_links(detector: nn.Module, links: Iterable[Link]) -> None:
    note_sections(detector, ({"channel": one.arguments()} for one in _files(links)))


def require_unseen(name: str, detector: object, link: Link) -> None:
    for settings in (one.arguments() for one in _files([link])):
        seen, test = _seen(detector).get(settings["stored"]["digest"], 0), settings["split"][2]
        require(
            seen + test < 1 + 1e-6,
            f"{name} was trained and validated on the first {100 * seen:.4g} % of "
            f"{settings['profile']}, and this split tests on the last {100 * test:.4g} %. Give "
            f"the test a share of at most {1 - seen:.4g}, or use other channels.",
        )


def _seen(detector: object) -> Mapping[str, float]:
    return getattr(uncompiled(detector), _ATTRIBUTE, {})


def _files(links: Iterable[Link]) -> list[ChannelFile]:
    return [link.channel for link in links if isinstance(link.channel, ChannelFile)]
