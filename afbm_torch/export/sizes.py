"""The sizes at which a detector that takes any H is traced and checked."""

from typing import NamedTuple

from afbm_torch.detectors.antennas import stated_antennas


class Size(NamedTuple):
    frames: int
    rows: int
    columns: int

    def __str__(self) -> str:
        return f"B = {self.frames}, n = {self.rows} and m = {self.columns}"

    def on(self, antennas: int) -> "Size":
        """With these rows and columns for each antenna."""
        return Size(self.frames, self.rows * antennas, self.columns * antennas)


def trial_sizes(detector: object) -> list[Size]:
    """The first is for the tracer, and the others are for the check.

    The tracer takes a length of 1 for a constant, such as that of m // 32 on a small H. So it gets
    a large H, and the check one of the paper's size too.
    """
    antennas, beyond = stated_antennas(detector) or 1, getattr(detector, "exact_up_to", 0) + 32
    sizes = (3, 283, 277), (1, 40, 17), (4, 2 * beyond, beyond)
    paper = Size(1, 1024 // antennas * antennas, 512 // antennas * antennas)
    return [*(Size(*size).on(antennas) for size in sizes), paper]
