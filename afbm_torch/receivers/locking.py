"""Whether a frame has locked. The rounds fit something to any samples, even to noise."""

import math
from typing import NamedTuple

from torch import Tensor

from afbm_torch.detectors.gaussians import Belief
from afbm_torch.receivers.knowledge import Knowledge
from afbm_torch.tensors import power

# Set on validation frames. docs/receiver-results.md has the rates that they give.
_CLEAR_CONSTELLATION = 0.45
_LEAST_PILOT, _PILOT_PRICE = 12.0, 0.5
_MOST_SCATTER = 1.3


class LockEvidence(NamedTuple):
    """Each field is [B]."""

    pilot: Tensor
    """In nats: for the pilot's echo y through the last taps, against no pilot at all.

        2·Re yᴴr/N − ‖y‖²/N, with N the local mean of |r|²
    """
    unknowns: Tensor
    """How many complex numbers were fitted. Each finds a little of the pilot in anything."""
    constellation: Tensor
    """In nats a symbol: that the beliefs come from the constellation, and not from a Gaussian."""
    scatter: Tensor
    """The mean of P·E|U/P − x|²: 1 if the beliefs are as precise as they claim, and more if not."""


def lock_evidence(
    known: Knowledge, r: Tensor, coefficients: Tensor, unknowns: Tensor, belief: Belief
) -> LockEvidence:
    """From the last round's taps c [B, K, Q] and its detector's belief (U, P)."""
    pilot = known.waveform(known.pilot(r.new_zeros(len(r), known.waveform.size)))
    echo = (known.expansion.in_time(coefficients) * known.echoes(pilot)).sum(1)
    level = known.moving_average(power(r)) + 1e-12
    heard = ((2 * (echo.conj() * r).real - power(echo)) / level).sum(1)

    U, P = belief
    mean, variance, evidence = known.constellation.posterior(U, P)
    gaussian = power(U) / (1 + P) - P.log1p()
    constellation = (evidence - known.constellation.bits * math.log(2) - gaussian).mean(1)
    scatter = (power(U - P * mean) / (P + 1e-12) + P * variance).mean(1)
    return LockEvidence(heard, unknowns, constellation, scatter)


def has_failed(evidence: LockEvidence) -> Tensor:
    """[B]: the constellation is not clear, and the pilot is not heard or the beliefs overclaim.

    In a fade the constellation is not clear either, but the beliefs know it.
    """
    is_clear = evidence.constellation > _CLEAR_CONSTELLATION
    is_heard = evidence.pilot > _LEAST_PILOT + _PILOT_PRICE * evidence.unknowns
    return ~(is_clear | (is_heard & (evidence.scatter < _MOST_SCATTER)))
