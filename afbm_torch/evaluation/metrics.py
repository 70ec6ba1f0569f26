"""What is measured in each frame, and the columns that follow from it.

A *measure* gives one number for each frame, which the record keeps under its name. A *metric* is a
column of the tables, with its interval and its figure. To add both, write a function like `flagged`
and enter it in `MEASURES` and `METRICS`.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from afbm_torch.channels.antennas import Antennas
from afbm_torch.channels.importance import MAX_WEIGHT
from afbm_torch.errors import InputError, require
from afbm_torch.evaluation.statistics import (
    GUESSING,
    Interval,
    Weighted,
    binomial_interval,
    burst_interval,
    student_interval,
)
from afbm_torch.link.frames import Frames
from afbm_torch.link.link import Link
from afbm_torch.link.mimo import LinkOperator, antennas_of, pairs_of
from afbm_torch.operators.base import Operator
from afbm_torch.operators.probes import probes
from afbm_torch.receivers.base import Estimate
from afbm_torch.tensors import power

Measure = Callable[[Estimate, Frames], Tensor | None]
"""[B], or None for an estimate that it does not apply to. Those in `BY_USER` give [B, users]."""
BIT_ERRORS = "bit_errors"
OF_RECEIVERS = ("nmse", "failed")
BY_USER = (BIT_ERRORS, *OF_RECEIVERS)
UNLOCKED_NMSE = 0.1
_PROBES = 8
_USER = re.compile(r"_user([1-9]\d*)$")


def wrong_bits(estimate: Estimate, frames: Frames) -> Tensor:
    """[B, information bits], user by user: after the decoder, if there is a code. NaN is wrong."""
    llr = estimate.llr
    if frames.code is None or frames.information is None:
        return (((llr > 0) != frames.bits.bool()) | llr.isnan()).flatten(1)
    decoded = frames.code.decode(llr.nan_to_num(0), estimate.spent, estimate.feedback)
    has_nan = llr.isnan().reshape(*decoded.shape[:-1], -1).any(-1, keepdim=True)
    return (((decoded > 0) != frames.information.bool()) | has_nan).flatten(1)


def user_errors(estimate: Estimate, frames: Frames, users: int) -> Tensor:
    """The count of `wrong_bits`, [B, users]."""
    return wrong_bits(estimate, frames).unflatten(1, (users, -1)).sum(2)


def series_names(measure: str, users: int) -> list[str]:
    """Its names in the record, which keeps a measure of `BY_USER` for each of several users."""
    if users == 1 or measure not in BY_USER:
        return [measure]
    return [f"{measure}_user{user + 1}" for user in range(users)]


def without_user(name: str) -> str:
    """The measure or the metric of which `name` is one user's; or else `name` itself."""
    of_all = _USER.sub("", name)
    is_by_user = of_all in BY_USER or (of_all in METRICS and METRICS[of_all].has_user_columns)
    return of_all if is_by_user else name


def is_error_measure(name: str) -> bool:
    return without_user(name) == BIT_ERRORS


def nmse(channel: Operator | Tensor, frames: Frames, by_user: bool = False) -> Tensor:
    """The normalised squared error ‖Ĥ − H‖²/‖H‖² of an estimated channel.

    H is the matrix from the symbols to the samples, so a tap counts as far as the waveform uses it.
    With exact delays, both norms are estimated from 8 fixed frames of symbols, as the matrices
    would be slow to build.

    Args:
        channel: Ĥ: an estimate's `channel`, or a matrix [B, M, m].
        frames: The frames that it was estimated from. Their true channel is `frames.air.channel`.
        by_user: Take each user's columns of H alone, as the tables do. In the whole matrix, a
            strong user hides the error of a weak one.

    Returns:
        Each frame's error as a ratio, [B]; or with `by_user`, [B, users].

    Examples:
        >>> frames = at.Link(at.AFBM()).frames(range(2))
        >>> at.nmse(frames.H.times(torch.tensor([1.1, 0.5])), frames)
        tensor([0.0100, 0.2500])
    """
    if frames.air is None:
        raise InputError("The NMSE needs the frames of a link with a waveform.")
    true = frames.air.channel
    parts = (antennas_of(true) or Antennas()).users if by_user else 1
    if isinstance(channel, LinkOperator) and (true.taps.tails or channel.taps.tails):
        error, energy = _probed_energies(channel.in_domain("time"), true, parts)
    else:
        by_column = _column_errors(channel, true), true.column_energy
        error, energy = (one.reshape(true.shape[0], parts, -1).sum(2) for one in by_column)
    ratio = error / energy.clamp(min=torch.finfo(error.dtype).tiny)
    return ratio if by_user else ratio[:, 0]


def _probed_energies(channel: Operator, true: Operator, parts: int) -> tuple[Tensor, Tensor]:
    """‖(Ĥ − H)·x‖² and ‖H·x‖², each [B, parts], where x fills one part of the columns at a time."""
    index = torch.arange(true.shape[2], device=true.device)
    x = probes(index, _PROBES, true.dtype.to_real()).expand(true.shape[0], -1, -1)
    errors, energies = [], []
    for part in range(parts):
        own = x * (index * parts // len(index) == part)
        expected = true.apply(own)
        errors.append(power(channel.apply(own) - expected).sum((1, 2)))
        energies.append(power(expected).sum((1, 2)))
    return torch.stack(errors, 1), torch.stack(energies, 1)


def _column_errors(channel: Operator | Tensor, true: LinkOperator) -> Tensor:
    """The energies of the columns of Ĥ − H, frame by frame and then user by user."""
    if isinstance(channel, LinkOperator):
        return pairs_of(channel.in_domain("time")).minus(pairs_of(true)).column_energy
    matrix = channel.dense() if isinstance(channel, Operator) else channel
    require(
        isinstance(matrix, Tensor) and matrix.shape == true.shape,
        f"An estimated channel must be an at.Operator or a tensor, {list(true.shape)}.",
    )
    return power(matrix - true.dense()).sum(1)


def channel_nmse(estimate: Estimate, frames: Frames) -> Tensor | None:
    return None if estimate.channel is None else nmse(estimate.channel, frames, by_user=True)


def flagged(estimate: Estimate, frames: Frames) -> Tensor | None:
    """A flag for the whole frame counts for each user."""
    if estimate.failed is None:
        return None
    users = (antennas_of(frames.H) or Antennas()).users
    return estimate.failed.reshape(len(frames.bits), -1).expand(-1, users).double()


MEASURES: dict[str, Measure] = {"nmse": channel_nmse, "failed": flagged}
"""Beside the `BIT_ERRORS`, which every curve has."""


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
    """[frames, the users that count]. A measure of the whole frame has one column."""
    weights: np.ndarray
    link: Link

    def weighted(self, by_user: np.ndarray) -> Weighted:
        """The mean over the users of figures in the shape of `values`, as independent samples.

        Frames that share one of a file's channels are not independent, and count as one sample.
        """
        values, weights = by_user.mean(1), self.weights
        if len(values) > (channels := self.link.channel.distinct_frames("test")):
            channel = np.arange(len(values)) % int(channels)
            uses = np.bincount(channel)
            weights = uses / uses.mean()
            return Weighted(np.bincount(channel, values) / uses, weights, weights.max())
        return Weighted(values, weights, 1.0 if (weights == 1).all() else MAX_WEIGHT)

    def error_rates(self, metric: str) -> Weighted:
        """The samples of the "ber" or the "bler", where the values are bit errors."""
        bits = self.link.information_bits / self.link.antennas.users
        return self.weighted(self.values > 0 if metric == "bler" else self.values / bits)


def _ber(errors: Sample) -> Interval:
    return burst_interval(errors.error_rates("ber"), lost=GUESSING)


def _bler(errors: Sample) -> Interval:
    return binomial_interval(errors.error_rates("bler"))


def _throughput(errors: Sample) -> Interval:
    """In bit/s/Hz, of the blocks without an error."""
    return Interval(*(errors.link.spectral_efficiency * x for x in _bler(errors).complement()))


def _unlocked(nmses: Sample) -> Interval:
    return binomial_interval(nmses.weighted(nmses.values > UNLOCKED_NMSE))


def _positive_mean(sample: Sample) -> Interval:
    return burst_interval(sample.weighted(sample.values), lost=0, most=np.inf)


def _mean(sample: Sample) -> Interval:
    """With an interval that suits the values: of either sign, from 0 to 1, or only positive."""
    frames = sample.weighted(sample.values)
    if sample.values.min() < 0:
        return student_interval(frames)
    if sample.values.max() > 1:
        return burst_interval(frames, lost=sample.values.max(), most=np.inf)
    return binomial_interval(frames)


@dataclass(frozen=True)
class Metric:
    title: str
    measure: str
    interval: Callable[[Sample], Interval] = _mean
    counts_frames: bool = False
    """Whether it counts wrong frames. Those are not in layers.csv, and the bound may have none."""
    is_drawn: bool = True
    """Whether every sweep that has it draws it."""
    has_user_columns: bool = False
    """Whether each of several users gets a column too."""
    at_zero: str = "0"
    """How tables and legends word that value."""


_error_rate = partial(Metric, measure=BIT_ERRORS, has_user_columns=True, at_zero="no errors")
_share = partial(Metric, is_drawn=False, has_user_columns=True, at_zero="none")
METRICS = {
    "ber": _error_rate("BER", interval=_ber),
    "bler": _error_rate("BLER", interval=_bler, counts_frames=True, is_drawn=False),
    "throughput": Metric(
        "Throughput (bit/s/Hz)", BIT_ERRORS, _throughput, counts_frames=True, is_drawn=False
    ),
    "nmse": Metric("NMSE of the channel", "nmse", _positive_mean, has_user_columns=True),
    "unlocked": _share("Share of frames not locked", "nmse", _unlocked),
    "failed": _share("Share of frames flagged as failed", "failed"),
}


def metric(name: str) -> Metric:
    """Ours, or else a user's: the mean of the measure of that name."""
    of_all = without_user(name)
    if of_all == name or of_all not in METRICS:
        return METRICS.get(name) or Metric(name, name)
    shared, suffix = METRICS[of_all], name.removeprefix(of_all)
    title = f"{shared.title} of user {suffix.removeprefix('_user')}"
    return replace(shared, title=title, measure=shared.measure + suffix, is_drawn=False)


def user_metrics(names: Sequence[str], users: int) -> list[str]:
    """Each user's columns for those of our metrics `names` that have them, if there are several."""
    having = (name for name in names if METRICS[name].has_user_columns and users > 1)
    return [f"{name}_user{user + 1}" for name in having for user in range(users)]
