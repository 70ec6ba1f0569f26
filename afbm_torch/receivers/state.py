"""What one round of the joint receiver hands to the next."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any, NamedTuple, TypeVar, cast

from torch import Tensor

from afbm_torch.detectors.gaussians import Belief, Gaussian
from afbm_torch.link.code import Feedback
from afbm_torch.receivers.beams import Beams
from afbm_torch.receivers.hardware import HardwareEstimate
from afbm_torch.receivers.leaning import Detected
from afbm_torch.receivers.posterior import ChannelPrior

T = TypeVar("T")


class State(NamedTuple):
    """All that is known after a round, on the scale of `normalise`. `_replace` changes a field.

    A first axis runs over the frames. With several antennas, it runs over each frame's pairs of
    antennas or its streams too. The fields that may be None are so before the first round.
    `channel_prior` and `detector_noise` are those of the `beams`, in place of the antennas.
    """

    noise: Tensor
    """σ², [pairs, 1]."""
    is_noise_given: bool
    coefficients: Tensor
    """c, [pairs, K, Q]."""
    symbols: Gaussian
    """Their estimates, [streams, m]."""
    channel_prior: ChannelPrior | None = None
    belief: Belief | None = None
    """The detector's, [streams, m]."""
    detector_noise: Tensor | None = None
    """What the detector assumed, [pairs, M]."""
    llr: Tensor | None = None
    """[frames, streams·m, bits per symbol]"""
    decoded: Feedback | None = None
    """Where the decoder has got to, with `feedback`."""
    prior_llr: Tensor | None = None
    """What it says of each bit, in the shape of `llr`."""
    hardware: HardwareEstimate | None = None
    """The image and the phase noise, if the link states any. A round gets both undone."""
    has_feedback: bool = False
    beams: Beams | None = None
    step: Tensor | None = None
    """mean |A·δc|²/σ², [pairs, 1]: how far the round has moved the taps."""

    @property
    def beam_noise(self) -> Tensor:
        return self.beams.noise if self.beams else self.noise

    @property
    def detected(self) -> Detected | None:
        if self.belief is None or self.detector_noise is None:
            return None
        return Detected(self.belief, self.symbols, self.detector_noise)

    def with_gradient_times(self, factor: float) -> "State":
        return each_tensor(lambda x: x.detach().lerp(x, factor) if x.requires_grad else x, self)


def each_tensor(change: Callable[..., Tensor], first: T, *others: T) -> T:
    """`change` of the tensors in the same places of nested tuples and dataclasses."""
    found: Any = first
    if isinstance(first, Tensor):
        found = change(first, *others)
    elif isinstance(first, tuple):
        parts = [each_tensor(change, *own) for own in zip(*(first, *others), strict=True)]
        found = type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
    elif is_dataclass(first) and not isinstance(first, type):
        own = {f.name: [getattr(one, f.name) for one in (first, *others)] for f in fields(first)}
        found = replace(first, **{name: each_tensor(change, *own[name]) for name in own})
    return cast(T, found)
