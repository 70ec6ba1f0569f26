"""The best constants of the iterative baselines, found on validation frames."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import softplus

from afbm_torch import processes
from afbm_torch.evaluation.metrics import nmse
from afbm_torch.evaluation.settings import Evaluation
from afbm_torch.link.link import Link
from afbm_torch.receivers.base import Receiver
from afbm_torch.receivers.joint import JointReceiver

_TWENTIETHS = 20
_BATCH, _FIRST_RATE, _LAST_RATE, _CLIP = 8, 0.15, 0.03, 0.02


def best_damping(
    make: Callable[[float], Receiver],
    link: Link,
    snr_db: float,
    settings: Evaluation,
    seed: int,
    start: float,
) -> float:
    """Walk downhill from `start` in steps of 0.1, then of 0.05. `make` takes a damping.

    The score is the importance-sampled count of errors; the cross-entropy breaks ties.
    """
    frames, batch = settings.tuning_frames, settings.batch_size

    @cache
    def score(twentieths: int) -> tuple[float, float]:
        receiver, parts = make(twentieths / _TWENTIETHS), {}
        for first in range(0, frames, batch)[processes.rank() :: processes.count()]:
            indices = range(first, min(first + batch, frames))
            drawn = link.frames(indices, seed=seed, stream="validation", importance_sampling=True)
            (estimate,) = receiver.on_frames(link, drawn, snr_db)
            wrongness = estimate.llr * (1 - 2.0 * drawn.bits)
            both = torch.stack([(estimate.llr > 0) != drawn.bits, softplus(wrongness)])
            parts[first] = (both.double().sum((2, 3)) @ drawn.weight).cpu()
        parts = {first: part for some in processes.gather(parts) for first, part in some.items()}
        errors, entropy = torch.stack([parts[first] for first in sorted(parts)]).sum(0).tolist()
        return errors, entropy

    best = round(start * _TWENTIETHS)
    for step in (2, -2, 1, -1):
        while 1 <= best + step <= _TWENTIETHS and score(best + step) < score(best):
            best += step
    return best / _TWENTIETHS


def best_constants(
    receiver: JointReceiver, link: Link, snr_db: float, settings: Evaluation, seed: int
) -> dict[str, float]:
    """One pass of Adam over the tuning frames, from the constants of `receiver`.

    Its loss is a root of the cross-entropy, and the log of the NMSE. The start is kept if it makes
    fewer errors on those frames.
    """
    frames = range(settings.tuning_frames)
    batches = [frames[first : first + _BATCH] for first in frames[::_BATCH]]

    def scores(indices: range) -> tuple[Tensor, Tensor]:
        """The weighted errors, and the loss."""
        drawn = link.frames(indices, seed=seed, stream="validation", importance_sampling=sampling)
        (estimate,) = receiver.on_frames(
            link, drawn, snr_db, estimate_noise=settings.estimate_noise
        )
        wrongness, error = estimate.llr * (1 - 2.0 * drawn.bits), nmse(estimate.channel, drawn)
        loss = (softplus(wrongness).mean((1, 2)) + 1e-4).sqrt() + 0.01 * (error + 1e-4).log()
        errors = ((estimate.llr > 0) != drawn.bits).double().sum((1, 2))
        return errors @ drawn.weight, (loss * drawn.weight).mean()

    @torch.no_grad()
    def judged() -> tuple[float, dict[str, float]]:
        constants = {name: values[0].item() for name, values in receiver.schedule().items()}
        return sum(scores(indices)[0].item() for indices in batches), constants

    sampling, weights = settings.importance_sampling, list(receiver.weights.parameters())
    start, optimizer = judged(), torch.optim.Adam(weights)
    receiver.detectors.requires_grad_(False)
    for step, indices in enumerate(batches):
        optimizer.param_groups[0]["lr"] = _FIRST_RATE * (_LAST_RATE / _FIRST_RATE) ** (
            step / len(batches)
        )
        optimizer.zero_grad()
        with torch.enable_grad():
            scores(indices)[1].backward()
        if torch.nn.utils.clip_grad_norm_(weights, _CLIP).isfinite():
            optimizer.step()
    return min(judged(), start, key=lambda found: found[0])[1]
