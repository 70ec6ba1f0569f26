"""A config's `comparison` section. docs/reference/comparisons.md explains each key."""

import itertools
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from afbm_torch.channels.base import CARRIER_HZ
from afbm_torch.errors import require, require_integer, require_positive, suggest
from afbm_torch.evaluation.statistics import has_few_errors
from afbm_torch.settings.building import build, section
from afbm_torch.settings.layers import Layer, lookup

# Each would make the contenders unequal, or is set by the comparison.
_NOT_SHARED = {
    "each contender": ("name", "waveform", "modulation", "domain"),
    "comparison.rates": ("code_rate",),
    "comparison.antennas": ("users", "tx_antennas", "rx_antennas"),
    "comparison.bandwidth_hz": ("channel.sample_rate_hz",),
    "comparison.speeds_kmh": ("channel.speed_kmh",),
    "comparison.carrier_hz": ("channel.carrier_hz",),
}
_TAKEN_COLUMNS = ("gain", "snr", "esn0", "ebn0", "sum", "back_off", "input_back_off", "aclr")


class Scenario(NamedTuple):
    rate: float
    """Each user's, in information bits per second and hertz."""
    speed_kmh: float | None
    users: int = 1
    tx_antennas: int = 1
    rx_antennas: int = 1


@dataclass
class AntennaSection:
    users: int = 1
    tx_antennas: int = 1
    rx_antennas: int = 1


@dataclass
class Contender:
    """From `waveform` on, a list of values is a choice that validation frames settle."""

    name: str
    only: dict[str, Any] = field(default_factory=dict)
    stream: bool = False
    waveform: Any = None
    receiver: Any = None
    modulation: Any = None
    domain: Any = None
    pilot_layout: Any = None
    pilot_share: Any = None
    pilot_sequence: Any = None
    timing_offset: Any = None

    def __post_init__(self) -> None:
        require(
            re.search(r"\w", self.name) and len(self.name) <= 60 and self.name.isprintable(),
            "name must be one line of up to 60 characters, with a letter or a digit.",
        )
        require(self.waveform is not None, "It has no waveform. Add one, as {type: ofdm}.")
        require(self.receiver is not None, "It has no receiver. Add one, such as lmmse.")
        for key in self.only:
            known = Scenario._fields
            require(key in known, f"Unknown key only.{key}. {suggest(key, known)}")

    @property
    def slug(self) -> str:
        return re.sub(r"[^\w.]+", "-", f"{self.name} ".lower()).lstrip("-")

    def runs_in(self, scenario: Scenario) -> bool:
        return all(getattr(scenario, key) in listed(given) for key, given in self.only.items())


@dataclass
class Comparison:
    bandwidth_hz: float
    frame_seconds: float
    rates: list[float]
    contenders: list[Any]
    speeds_kmh: list[float] = field(default_factory=list)
    carrier_hz: float = CARRIER_HZ
    antennas: list[Any] = field(default_factory=lambda: [{}])
    target_bler: float = 0.1
    reference: list[str] = field(default_factory=list)
    further_references: dict[str, str] = field(default_factory=dict)
    frames: int = 384
    validation_frames: int = 16
    most_values: int | None = None
    goodput_snr_db: list[float] = field(default_factory=list)
    goodput_frames: int = 64
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for name in ("bandwidth_hz", "frame_seconds", "carrier_hz"):
            require_positive(name, getattr(self, name))
        require(
            1 <= self.chips <= 10**6,
            f"bandwidth_hz times frame_seconds is {self.chips:,} samples. Give hertz and seconds.",
        )
        for name in ("rates", "contenders", "antennas"):
            require(getattr(self, name), f"{name} is empty. Give at least one.")
        for rate in self.rates:
            require_positive("A rate", rate, 1000)
        require(
            self.speeds_kmh or self.carrier_hz == CARRIER_HZ,
            "carrier_hz has no effect without speeds_kmh. Give a speed, or remove it.",
        )
        require_positive("target_bler", self.target_bler, 0.9)
        require_integer("frames", self.frames)
        require(
            self.frames * self.target_bler >= 1,
            f"{self.frames} frames cannot show a BLER of {self.target_bler:g}. Raise frames, best "
            f"to {40 / self.target_bler:.0f} or more.",
        )
        require_integer("validation_frames", self.validation_frames, 1, 10**4)
        require_integer("most_values", 1 if self.most_values is None else self.most_values)
        require_integer("goodput_frames", self.goodput_frames, 0)
        require(self.goodput_frames != 1, "goodput_frames must be 0, for none, or at least 2.")
        self.antennas = [build(AntennaSection, one, "antennas") for one in self.antennas]
        numbered = enumerate(self.contenders)
        self.contenders = [build(Contender, one, f"contenders[{i}]") for i, one in numbered]
        self._check_names()

    def _check_names(self) -> None:
        names = [one.name for one in self.contenders]
        for first, second in itertools.combinations(self.contenders, 2):
            require(
                first.slug != second.slug,
                f"The contenders {first.name!r} and {second.name!r} would share a folder. Let "
                "their names differ in a letter or a digit.",
            )
        self.reference = self.reference or names[:1]
        for name in (*self.reference, *self.further_references.values()):
            require(name in names, f"No contender is named {name!r}. {suggest(name, names)}")
        for column in self.further_references:
            require(
                re.fullmatch(r"[a-z][a-z0-9_]*", column) and column not in _TAKEN_COLUMNS,
                f"further_references.{column} names a new column. Use a word such as over_ofdm.",
            )

    def warn_of_idle_contenders(self) -> None:
        for one in self.contenders:
            if not any(map(one.runs_in, self.scenarios)):
                warnings.warn(f"{one.name} does not run: no scenario has {one.only}.", stacklevel=1)

    @property
    def chips(self) -> int:
        """A frame's length in units of 1/bandwidth, with its prefixes and tails."""
        return round(self.bandwidth_hz * self.frame_seconds)

    @property
    def is_rough(self) -> bool:
        """Whether the target has too few block errors for an interval."""
        return has_few_errors(self.frames, self.target_bler)

    def message(self, scenario: Scenario) -> int:
        """One user's information bits in a frame."""
        return round(scenario.rate * self.chips)

    @property
    def scenarios(self) -> list[Scenario]:
        speeds: Sequence[float | None] = self.speeds_kmh or [None]
        every = itertools.product(self.antennas, sorted(self.rates), speeds)
        return list(dict.fromkeys(Scenario(r, speed, **vars(one)) for one, r, speed in every))

    @property
    def references(self) -> dict[str, list[str]]:
        """By the name of their column. A gain is over the best of several."""
        return {"gain": self.reference} | {k: [v] for k, v in self.further_references.items()}


def shared_link(given: object) -> Layer:
    """A config's `link`: the channel, and whatever else every contender has."""
    link = section(given, "link")
    for owner, keys in _NOT_SHARED.items():
        for key in keys:
            is_absent = lookup(link, *key.split(".")) is None
            require(is_absent, f"In a comparison, {owner} sets link.{key}. Remove it.")
    require(link.get("channel"), "There is no link.channel. Add one, as {profile: tdl-c}.")
    return link | {"channel": section(link["channel"], "link.channel")}


def listed(given: Any) -> list[Any]:
    return given if isinstance(given, list) else [given]
