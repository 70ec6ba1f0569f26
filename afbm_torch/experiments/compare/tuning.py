"""Choosing among a contender's candidates on validation frames, by successive halving.

A frame's threshold is the SNR from which it decodes. Unlike a block error it is smooth, so a few
paired frames tell candidates apart. Only this choice assumes that more SNR never harms a frame.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri

from afbm_torch import processes
from afbm_torch.detectors.calling import evaluating
from afbm_torch.evaluation.metrics import wrong_bits
from afbm_torch.experiments.compare.power import Driven
from afbm_torch.link.frames import in_batches
from afbm_torch.link.link import Link
from afbm_torch.receivers.base import Receiver
from afbm_torch.tensors import seeded

POOL = 4
"""The weak frames decide a BLER, so the weakest of this many times as many are taken."""
_FIRST_FRAMES, _BATCH, _QUANTILES, _FINALISTS = 4, 8, 1000, 3
_RESOLUTION_DB = 0.25
# The first search starts and ends this far above Shannon's limit for a frame's power.
_START_DB, _END_DB = 3.0, 30.0
# One frame counts at most this much against a candidate, and one that lags this much is out.
_MOST_LOSS_DB, _HOPELESS_DB = 3.0, 1.0
# Of one frame's threshold between equal candidates, which see other noise.
_SCATTER_DB = 0.6


class Trial(NamedTuple):
    driven: Driven
    receiver: Receiver


class Outcome(NamedTuple):
    best: int
    esn0_db: float
    """A rough E_s/N_0 for the target, from which the test starts."""
    losses_db: list[float]
    """Each candidate's `predicted_need` over the leader's, when it was last tried."""


@torch.no_grad()
def best_trial(
    trials: Sequence[Trial], rate: float, target: float, frames: int, seed: int
) -> Outcome:
    """Each round doubles the frames, and keeps the better half and any that are close behind."""
    pool_db = 10 * math.log10(2**rate - 1) - _powers_db(trials[0].driven.link, POOL * frames, seed)
    indices = np.sort(np.argsort(-pool_db, kind="stable")[:frames])
    shannon_db, thresholds = pool_db[indices], np.full((len(trials), frames), np.inf)
    alive, losses, done, gap_db = list(range(len(trials))), np.zeros(len(trials)), 0, _START_DB
    while done < frames and (len(alive) > 1 or not done):
        new = slice(done, done := min(max(2 * done, _FIRST_FRAMES), frames))
        for one in alive:
            least = thresholds[:, new].min(0)
            start = np.where(np.isfinite(least), least, shannon_db[new] + gap_db)
            end = np.minimum(least + _MOST_LOSS_DB, shannon_db[new] + _END_DB)
            thresholds[one, new] = _thresholds(trials[one], indices[new], start, end, seed)
        own = thresholds[alive, :done]
        gaps = np.minimum(own, own.min(0) + _MOST_LOSS_DB) - shannon_db[:done]
        needs = np.array([predicted_need(pool_db, one, target) for one in gaps])
        losses[alive] = needs - needs.min()
        most = min(max(np.median(losses[alive]), _SCATTER_DB / math.sqrt(done)), _HOPELESS_DB)
        alive = [int(one) for one in np.argsort(losses, kind="stable") if one in alive]
        alive = [one for one in alive if losses[one] <= most]
        gap_db = float(np.median(thresholds[alive[0], :done] - shannon_db[:done]))
    # Where fading does not pick the frames that fail, those few have shown too little of the tail.
    close = [int(one) for one in np.argsort(losses, kind="stable") if losses[one] < _HOPELESS_DB]
    finalists = list(dict.fromkeys([alive[0], *close]))[:_FINALISTS]
    in_doubt = np.flatnonzero(pool_db + gap_db + _MOST_LOSS_DB > needs.min())
    best = finalists[_final([trials[one] for one in finalists], in_doubt, needs.min(), seed)]
    esn0_db = float(np.median(shannon_db)) + gap_db - trials[best].driven.offset_db
    return Outcome(best, esn0_db, losses.round(3).tolist())


def _final(trials: Sequence[Trial], indices: np.ndarray, snr_db: float, seed: int) -> int:
    """The first of the `trials`, unless another clearly loses fewer of these frames at `snr_db`."""
    if len(trials) == 1:
        return 0
    snrs_db = np.full(len(indices), snr_db)
    fails = np.array([_fails(trial, indices, snrs_db, seed) for trial in trials])
    saved, differing = fails[0].sum() - fails.sum(1), (fails != fails[0]).sum(1)
    return int((saved * (saved > np.sqrt(differing))).argmax())


def predicted_need(shannon_db: np.ndarray, gaps_db: np.ndarray, target: float) -> float:
    """The SNR for the `target` BLER, if a frame's threshold is its Shannon limit plus a normal gap.

    The mean gap alone would overlook a candidate that is good on most frames and poor on some.
    """
    scores = ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    thresholds = shannon_db[:, None] + gaps_db.mean() + gaps_db.std() * scores
    return float(np.quantile(thresholds, 1 - target))


def _powers_db(link: Link, count: int, seed: int) -> np.ndarray:
    """What all antennas receive of a user, in the first `count` validation frames."""
    powers = []
    for indices in in_batches(count, _BATCH):
        frames = link.frames(indices, seed=seed, stream="validation")
        assert frames.air is not None
        powers += frames.air.channel.received_power.tolist()
    power = processes.gather(np.array(powers))[0] * link.antennas.rx / link.antennas.users
    return np.asarray(10 * np.log10(power.clip(min=1e-6)))


def _thresholds(
    trial: Trial, indices: np.ndarray, start: np.ndarray, end: np.ndarray, seed: int
) -> np.ndarray:
    """In growing steps from `start` until a frame's outcome changes, and then by bisection."""
    fails_at, decodes_at = np.full(len(start), -np.inf), np.full(len(start), np.inf)
    snr_db, step = (start / _RESOLUTION_DB).round() * _RESOLUTION_DB, 2 * _RESOLUTION_DB
    while (is_open := (decodes_at - fails_at > _RESOLUTION_DB) & (fails_at < end)).any():
        fails = np.zeros(len(start), bool)
        fails[is_open] = _fails(trial, indices[is_open], snr_db[is_open], seed)
        fails_at = np.where(is_open & fails, snr_db, fails_at)
        decodes_at = np.where(is_open & ~fails, snr_db, decodes_at)
        middle = (fails_at + decodes_at) / 2
        snr_db = np.where(np.isfinite(middle), middle, snr_db + np.sign(middle) * step)
        step *= 2
    return np.minimum((fails_at + decodes_at) / 2, end)


def _fails(trial: Trial, indices: np.ndarray, snr_db: np.ndarray, seed: int) -> np.ndarray:
    """Whether any user's word is wrong. The processes share the frames."""
    link, receiver, fails = trial.driven.link, trial.receiver, np.zeros(len(indices), bool)
    own = np.arange(processes.rank(), len(indices), processes.count())
    for batch in in_batches(len(own), _BATCH):
        some = own[batch]
        frames = link.frames(indices[some].tolist(), seed=seed, stream="validation")
        esn0_db = torch.as_tensor(snr_db[some] - trial.driven.offset_db)
        with seeded(0), evaluating([receiver]):
            (estimate,) = receiver.on_frames(link, frames, esn0_db)
        fails[some] = wrong_bits(estimate, frames).any(1).tolist()
    return np.any(processes.gather(fails), 0)
