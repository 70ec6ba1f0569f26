"""Which estimate belongs to which true target."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from afbm_torch.channels.propagation import Paths
from afbm_torch.channels.resolution import Cell

GATE = 0.5
"""In resolution cells."""


class Match(NamedTuple):
    delay_errors: np.ndarray
    """[B, targets], in samples; NaN for a target that was missed."""
    doppler_errors: np.ndarray
    """Likewise, in cycles per frame."""
    false_targets: np.ndarray
    """[B]: the estimates that belong to no target."""


def match(found: Paths, true: Paths, cell: Cell) -> Match:
    """A target is found if an estimate of its own lies within half a cell of it.

    The distance is Euclidean, in cells. Of the pairings that find the most targets, this takes the
    one with the least squared distance.
    """
    delays = (found.delays[:, None].double() - true.delays[..., None]).numpy(force=True)
    dopplers = (found.dopplers[:, None].double() - true.dopplers[..., None]).numpy(force=True)
    distances = np.hypot(delays / cell.delay, dopplers / cell.doppler)
    is_used = (found.gains != 0).numpy(force=True)
    is_near = (distances <= GATE) & is_used[:, None]
    errors = np.full((2, *true.gains.shape), np.nan)
    for frame, near in enumerate(is_near):
        targets, slots = linear_sum_assignment(np.where(near, distances[frame] ** 2, len(near)))
        targets, slots = targets[near[targets, slots]], slots[near[targets, slots]]
        errors[:, frame, targets] = delays[frame, targets, slots], dopplers[frame, targets, slots]
    return Match(errors[0], errors[1], is_used.sum(1) - np.isfinite(errors[0]).sum(1))
