"""A figure as plain data, which `drawing.py` and `pgfplots.py` both render."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

COLUMN_INCHES = 3.5


class Label(NamedTuple):
    text: str
    math: bool = False
    """Whether `$...$` is a formula. Otherwise every character is shown as it is."""


class Look(NamedTuple):
    colour: str
    """As #rrggbb."""
    marker: str | None
    """Matplotlib's name."""
    dashes: tuple[float, ...]
    """Lengths of ink and gap in points; none for a solid line."""
    filled: bool = False


@dataclass
class Curve:
    label: Label
    look: Look
    x: Sequence[float]
    y: Sequence[float]
    """On a logarithmic axis, 0 is a point without errors."""
    intervals: Sequence[tuple[float, float]] = ()
    joined: bool = True


@dataclass
class Axis:
    label: Label
    log: bool = False
    limits: tuple[float, float] | None = None
    ticks: Sequence[Label] = ()
    """Names for the positions 0, 1, 2 and so on."""
    whole: bool = False
    """Whether its ticks are whole numbers."""
    marks_zero: bool = False
    """For a y axis of gains: a line at 0 parts them from the losses."""
    at_zero: str = "no errors"
    """For a logarithmic y axis: what a point of the value 0 has."""


@dataclass
class Panel:
    title: Label
    x: Axis
    y: Axis
    curves: list[Curve] = field(default_factory=list)

    def error_free(self, curve: Curve) -> list[float]:
        """The x of its points without errors, which lie on the lower axis."""
        return [x for x, y in zip(curve.x, curve.y, strict=True) if y == 0 and self.y.log]

    @property
    def has_room_for_legend(self) -> bool:
        """A few curves that fall steeply leave the lower left corner free."""
        falls = all(c.joined and len(c.y) > 2 and c.y[-1] < c.y[0] / 30 for c in self.curves)
        is_short = len(self.curves) <= 5 and all(len(c.label.text) < 32 for c in self.curves)
        return self.y.log and falls and is_short and not self.has_error_free

    @property
    def zero_note(self) -> str:
        """For the legend, if it `has_error_free` points."""
        return f"On the lower axis: {self.y.at_zero}"

    @property
    def has_error_free(self) -> bool:
        return any(self.error_free(curve) for curve in self.curves if curve.look.marker)


@dataclass
class Chart:
    panels: list[Panel]
    columns: int = 3
    width: float | None = None
    """In inches; by default a journal's column for each panel."""

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        columns = min(2 if len(self.panels) == 4 else len(self.panels), self.columns)
        return -(-len(self.panels) // columns), columns

    @property
    def panel_width(self) -> float:
        return self.width / self.shape[1] if self.width else COLUMN_INCHES
