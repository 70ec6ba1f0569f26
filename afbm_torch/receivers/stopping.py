"""Frames that are done sit out the further rounds, until the last."""

from collections.abc import Callable

import torch
from torch import Tensor

from afbm_torch.receivers.knowledge import Knowledge
from afbm_torch.receivers.state import State, each_tensor

_LEAST_RATE = 0.1
_USUAL_EXCESS = 1.15


def is_done(known: Knowledge, state: State, tolerance: float) -> Tensor:
    """Whether further rounds would gain nothing, [frames].

    Under a decoder's feedback, that is once all parity checks hold. Otherwise, each step of the
    taps is about φ times the one before, and at least a tenth of it while the prior adapts. So it
    is once the next would be small against the noise. A frame that is stuck on wrong taps takes
    small steps too, but its detector sees a noise N well above σ²:

        (φ² + 0.1²)·(mean |A·δc|²/σ² + ⌊mean N/σ² − 1.15⌋) < tolerance
    """
    antennas = known.antennas
    if state.decoded:
        return state.decoded.parity_ok.reshape(state.decoded.parity_ok.shape[0], -1).all(1)
    assert state.detected is not None and state.step is not None
    absorbed = antennas.streams_joined(state.detected.absorbed.mean(1, keepdim=True)).amax(1)
    excess = known.weighted_mean(state.detected.noise) / state.beam_noise - _USUAL_EXCESS
    left = antennas.of_frames(antennas.frame_mean(state.step + excess.clamp(min=0)))[:, 0]
    return (absorbed.square() + _LEAST_RATE**2) * left < tolerance


def advanced(step: Callable[..., State], done: Tensor, state: State, *inputs: Tensor) -> State:
    """`step(state, *inputs)` for the frames that are not `done`. Picking them takes one wait."""
    count = done.shape[0]

    def by_frame(values: Tensor, frames: int = count) -> Tensor:
        return values.unflatten(0, (frames, -1))

    def either(old: Tensor, new: Tensor) -> Tensor:
        is_kept = done.reshape(-1, *[1] * old.dim())
        return by_frame(old).where(is_kept, by_frame(new)).flatten(0, 1)

    if torch.compiler.is_exporting():  # A graph cannot pick frames.
        return each_tensor(either, state, step(state, *inputs))
    going = (~done).nonzero()[:, 0]
    if len(going) in (0, count):
        return step(state, *inputs) if len(going) else state

    def merged(old: Tensor, new: Tensor) -> Tensor:
        return by_frame(old).index_put((going,), by_frame(new, len(going))).flatten(0, 1)

    some = each_tensor(lambda values: by_frame(values)[going].flatten(0, 1), (state, *inputs))
    return each_tensor(merged, state, step(*some))
