"""Telling detectors the receive antennas, which a plain tensor does not show."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import nn

from afbm_torch.detectors.ep.stages import EPStages
from afbm_torch.detectors.gabp.scheduled import ScheduledGaBP
from afbm_torch.errors import require_integer


def stated_antennas(detector: object) -> int | None:
    return next((part.antennas for part in _parts(detector) if part.antennas), None)


def set_antennas(detector: object, count: int) -> None:
    """The exact detectors need not know, and are left as they are."""
    require_integer("antennas", count)
    for part in _parts(detector):
        part.antennas = count


@contextmanager
def with_antennas(detector: object, count: int) -> Iterator[None]:
    """`set_antennas` for a while, on the parts that state no number of their own."""
    open_parts = [part for part in _parts(detector) if part.antennas is None and count > 1]
    for part in open_parts:
        part.antennas = count
    try:
        yield
    finally:
        for part in open_parts:
            part.antennas = None


def _parts(detector: object) -> list[ScheduledGaBP | EPStages]:
    modules = detector.modules() if isinstance(detector, nn.Module) else ()
    return [part for part in modules if isinstance(part, ScheduledGaBP | EPStages)]
