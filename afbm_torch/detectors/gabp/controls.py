"""The values that steer GaBP's layers."""

from typing import NamedTuple

from torch import Tensor

from afbm_torch.copies import copied_by_kernel


class Control(NamedTuple):
    """One layer's values, each [B, 1, 1] so that they broadcast over the edges."""

    layer: int
    """From 0."""
    mean_damping: Tensor
    """β_x"""
    variance_damping: Tensor
    """β_v"""
    alpha: Tensor


class Schedule(NamedTuple):
    """The same values for all layers, each [B, layers]. The last layer's dampings are unused."""

    mean_damping: Tensor
    variance_damping: Tensor
    alpha: Tensor


class Plan(NamedTuple):
    """The schedules for a misfit of 0 and of 1. A layer takes the line between them at its own."""

    at_zero: Schedule
    at_one: Schedule

    @property
    def depends_on_misfit(self) -> bool:
        return any(low is not high for low, high in zip(self.at_zero, self.at_one, strict=True))

    def of_frames(self, frames: slice) -> "Plan":
        at_zero, at_one = (Schedule(*(values[frames] for values in end)) for end in self)
        return Plan(at_zero, at_one if self.depends_on_misfit else at_zero)

    def control(self, layer: int, misfit: Tensor | float) -> Control:
        """`misfit` is [B]."""
        values = (
            low[:, layer]
            if low is high
            else low[:, layer] + misfit * (high[:, layer] - low[:, layer])
            for low, high in zip(self.at_zero, self.at_one, strict=True)
        )
        return Control(layer, *(value[:, None, None] for value in values))


copied_by_kernel(__name__, digest="4252e3bd")
