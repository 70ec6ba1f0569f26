"""What is measured in each frame, and the columns that follow from it.

A *measure* gives one number for each frame, which the record keeps under its name. A *metric* is a
column of the tables, with its interval and its figure. To add both, write a function like
`channel_nmse` and enter it in `MEASURES` and `METRICS`.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from afbm_torch.errors import InputError, require
from afbm_torch.evaluation.statistics import (
    Interval,
    ber_interval,
    mean_interval,
    share_interval,
    student_interval,
)
from afbm_torch.link.frames import Frames
from afbm_torch.link.grid import LinkOperator, pairs_of
from afbm_torch.link.link import Link
from afbm_torch.operators.base import Operator
from afbm_torch.operators.probes import probes
from afbm_torch.receivers.base import Estimate
from afbm_torch.tensors import power

Measure = Callable[[Estimate, Frames], Tensor | None]
"""[B], or None for an estimate that it does not apply to."""
BIT_ERRORS = "bit_errors"
UNLOCKED_NMSE = 0.1
_PROBES = 8
_USER = re.compile(r"_user([1-9]\d*)$")


def wrong_bits(llr: Tensor, frames: Frames, spent: int = 0) -> Tensor:
    """[B, information bits], user by user: after the decoder, if there is a code. NaN is wrong.

    `spent` counts the decoder's iterations that a receiver has run itself.
    """
    if frames.code is None or frames.information is None:
        return (((llr > 0) != frames.bits.bool()) | llr.isnan()).flatten(1)
    decoded = frames.code.decode(llr.nan_to_num(0), spent)
    has_nan = llr.isnan().reshape(*decoded.shape[:-1], -1).any(-1, keepdim=True)
    return (((decoded > 0) != frames.information.bool()) | has_nan).flatten(1)


def user_errors(llr: Tensor, frames: Frames, users: int, spent: int = 0) -> Tensor:
    """The count of `wrong_bits`, [B, users]."""
    return wrong_bits(llr, frames, spent).unflatten(1, (users, -1)).sum(2)


def error_measures(users: int) -> list[str]:
    """The names of a frame's bit errors, and of each user's if there are several."""
    return [BIT_ERRORS, *(f"{BIT_ERRORS}_user{user + 1}" for user in range(users) if users > 1)]


def is_error_measure(name: str) -> bool:
    return _USER.sub("", name) == BIT_ERRORS


def nmse(channel: Operator | Tensor, frames: Frames) -> Tensor:
    """The normalised squared error ‖Ĥ − H‖²/‖H‖² of an estimated channel.

    H is the matrix from the symbols to the samples, so a tap counts as far as the waveform uses it.
    With exact delays, both norms are estimated from 8 fixed frames of symbols, as the matrices
    would be slow to build.

    Args:
        channel: Ĥ: an estimate's `channel`, or a matrix [B, M, m].
        frames: The frames that it was estimated from. Their true channel is `frames.air.channel`.

    Returns:
        Each frame's error as a ratio, [B].

    Examples:
        >>> frames = at.Link(at.AFBM()).frames(range(2))
        >>> at.nmse(frames.H.times(torch.tensor([1.1, 0.5])), frames)
        tensor([0.0100, 0.2500])
    """
    if frames.air is None:
        raise InputError("The NMSE needs the frames of a link with a waveform.")
    true = frames.air.channel
    if isinstance(channel, LinkOperator) and (true.taps.tails or channel.taps.tails):
        index = torch.arange(true.shape[2], device=true.device)
        x = probes(index, _PROBES, true.dtype.to_real()).expand(true.shape[0], -1, -1)
        expected = true.apply(x)
        error = power(channel.in_domain("time").apply(x) - expected).sum((1, 2))
        return error / power(expected).sum((1, 2)).clamp(min=torch.finfo(error.dtype).tiny)
    if isinstance(channel, LinkOperator):
        by_pair = pairs_of(channel.in_domain("time")).minus(pairs_of(true)).column_energy
        error = by_pair.reshape(true.shape[0], -1).sum(1)
    else:
        matrix = channel.dense() if isinstance(channel, Operator) else channel
        require(
            isinstance(matrix, Tensor) and matrix.shape == true.shape,
            f"An estimated channel must be an at.Operator or a tensor, {list(true.shape)}.",
        )
        error = power(matrix - true.dense()).sum((1, 2))
    return error / true.column_energy.sum(1).clamp(min=torch.finfo(error.dtype).tiny)


def channel_nmse(estimate: Estimate, frames: Frames) -> Tensor | None:
    return None if estimate.channel is None else nmse(estimate.channel, frames)


def flagged(estimate: Estimate, _: Frames) -> Tensor | None:
    """The share of a frame's users."""
    failed = estimate.failed
    return None if failed is None else failed.reshape(len(failed), -1).double().mean(1)


MEASURES: dict[str, Measure] = {"nmse": channel_nmse, "failed": flagged}
"""Beside the `error_measures`, which every curve has."""


def measures(own: Mapping[str, Measure]) -> dict[str, Measure]:
    """Ours and a user's `own`."""
    return MEASURES | {name: partial(_checked, name, measure) for name, measure in own.items()}


def _checked(name: str, measure: Measure, estimate: Estimate, frames: Frames) -> Tensor | None:
    # Copies, so that a function which writes to its arguments spoils no other metric.
    tensors: dict[str, Any] = {
        key: x.clone() for key, x in vars(frames).items() if isinstance(x, Tensor)
    }
    values = measure(estimate._replace(llr=estimate.llr.clone()), replace(frames, **tensors))
    if values is None:
        return None
    is_array = isinstance(values, Tensor | np.ndarray)
    require(
        is_array and values.shape == (len(frames.bits),),
        f"The metric {name} must return a tensor with one value for each frame. For "
        f"{len(frames.bits)} frames it gave "
        + (f"{list(values.shape)}. Keep only the first axis." if is_array else "no tensor."),
    )
    values = torch.as_tensor(values)
    require(
        not values.is_complex() and values.isfinite().all(),
        f"The metric {name} gave NaN, infinity or a complex number. Return finite real values.",
    )
    return values


@dataclass(frozen=True)
class Sample:
    """One measure of one curve over a point's frames."""

    values: np.ndarray
    """[frames]. Bit errors are [frames, the users that count]."""
    weights: np.ndarray
    max_weight: float
    link: Link

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """Figures of the frames, as independent samples with the true mean.

        Frames that share one of a file's channels are not independent, and count as one sample.
        """
        values, channels = self.weights * values, self.link.channel.distinct_frames("test")
        if len(values) <= channels:
            return values
        count = int(channels)
        return np.bincount(np.arange(len(values)) % count, values) * (count / len(values))

    def share(self, hits: np.ndarray) -> Interval:
        """`hits` are from 0 to 1."""
        return share_interval(self.weighted(hits), self.weighted(1 - hits), self.max_weight)

    def error_rates(self, metric: str) -> np.ndarray:
        """The samples of the "ber" or the "bler", where the values are bit errors."""
        bits = self.link.information_bits / self.link.antennas.users
        return self.weighted((self.values > 0 if metric == "bler" else self.values / bits).mean(1))


def _ber(errors: Sample) -> Interval:
    return ber_interval(errors.error_rates("ber"), errors.max_weight)


def _bler(errors: Sample) -> Interval:
    return errors.share((errors.values > 0).mean(1))


def _throughput(errors: Sample) -> Interval:
    """In bit/s/Hz, of the blocks without an error."""
    lost, full = _bler(errors), errors.link.spectral_efficiency
    return Interval(full * (1 - lost.value), full * (1 - lost.high), full * (1 - lost.low))


def _unlocked(nmses: Sample) -> Interval:
    return nmses.share(nmses.values > UNLOCKED_NMSE)


def _failed(flags: Sample) -> Interval:
    return flags.share(flags.values)


def _positive_mean(sample: Sample) -> Interval:
    return mean_interval(sample.weighted(sample.values))


def _mean(sample: Sample) -> Interval:
    """With an interval that suits the values: of either sign, from 0 to 1, or only positive."""
    values = sample.values
    if (values < 0).any():
        return student_interval(sample.weighted(values))
    own, rest = sample.weighted(values), sample.weighted(1 - values)
    if values.max() > 1:
        return ber_interval(own, 2 * sample.max_weight, np.inf)
    if rest.sum() < own.sum():  # Near 1, it is the shortfall that comes in rare bursts.
        shortfall = ber_interval(rest, 2 * sample.max_weight)
        return Interval(1 - shortfall.value, 1 - shortfall.high, 1 - shortfall.low)
    return mean_interval(own) if values.all() else ber_interval(own, 2 * sample.max_weight)


@dataclass(frozen=True)
class Metric:
    title: str
    measure: str
    interval: Callable[[Sample], Interval] = _mean
    counts_frames: bool = False
    """Whether it counts wrong frames. Those are not in layers.csv, and the bound may have none."""
    is_drawn: bool = True
    """Whether every sweep that has it draws it."""


METRICS = {
    "ber": Metric("BER", BIT_ERRORS, _ber),
    "bler": Metric("BLER", BIT_ERRORS, _bler, counts_frames=True, is_drawn=False),
    "throughput": Metric(
        "Throughput (bit/s/Hz)", BIT_ERRORS, _throughput, counts_frames=True, is_drawn=False
    ),
    "nmse": Metric("NMSE of the channel", "nmse", _positive_mean),
    "unlocked": Metric("Share of frames not locked", "nmse", _unlocked, is_drawn=False),
    "failed": Metric("Share of frames flagged as failed", "failed", _failed, is_drawn=False),
}


def metric(name: str) -> Metric:
    """Ours, or else a user's: the mean of the measure of that name."""
    if (user := _USER.search(name)) and (of_all := name[: user.start()]) in ("ber", "bler"):
        title, measure = f"{METRICS[of_all].title} of user {user[1]}", BIT_ERRORS + user[0]
        return replace(METRICS[of_all], title=title, measure=measure, is_drawn=False)
    return METRICS.get(name) or Metric(name, name)


def user_metrics(users: int) -> list[str]:
    """Each user's BER and BLER, if there are several."""
    return [f"{of}_user{user + 1}" for of in ("ber", "bler") for user in range(users) if users > 1]
