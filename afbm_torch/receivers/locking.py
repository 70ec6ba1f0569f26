"""How far a frame's LLRs can be trusted. The rounds fit something to any samples, even to noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from afbm_torch.detectors.gaussians import Belief
from afbm_torch.modulation import Constellation, constellation
from afbm_torch.receivers.alignment import relative_pilot
from afbm_torch.receivers.estimation import Regression
from afbm_torch.receivers.knowledge import Knowledge
from afbm_torch.tensors import from_host, power

_LEAST_PROBABILITY = 0.73
_KNEE = 5.5
_OWN_MODULATION_NATS = 12.0
_RIVALS = ("qpsk", "16qam", "64qam")
_PRECISION_FACTORS = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0)
# A fade leaves an SNR below 3 dB, and more energy than the noise alone would have by chance.
_FADE_SNR, _STANDARD_DEVIATIONS = 2.0, 2.5


class LockEvidence(NamedTuple):
    """Each field is [B], or with several antennas [B, users]."""

    pilot: Tensor
    """In nats: for the pilot's echo y through the last taps, against no pilot at all.

        2·Re yᴴr/N − ‖y‖²/N, with N the local mean of |r|²
    """
    unknowns: Tensor
    """How many complex numbers were fitted. Each finds a little of the pilot in anything."""
    constellation: Tensor
    """In nats: that the beliefs come from the constellation, and not from a Gaussian."""
    other_modulation: Tensor
    """In nats: that they come from the likeliest other QAM, whose pilot is the same."""
    is_faded: Tensor
    """Whether the stated σ² shows a signal that is there, but weak."""
    parity_ok: Tensor | None = None
    """Under feedback, whether the decoder has found a codeword. That proves a lock."""


def lock_evidence(
    known: Knowledge,
    r: Tensor,
    stated_noise: Tensor | None,
    coefficients: Tensor,
    unknowns: Tensor,
    belief: Belief,
) -> LockEvidence:
    """The signs of a lock in the last round's taps and belief. r and σ² [B, 1] are normalised."""
    antennas = known.antennas
    echoes = known.echoes(known.sent_pilot(r.shape[0] // antennas.pairs))
    echoes = known.turned(antennas.from_streams(echoes))
    echo = (known.expansion.in_time(coefficients) * echoes).sum(1)
    level = known.moving_average(power(r)) + 1e-12
    of_pilot = ((2 * (echo.conj() * r).real - power(echo)) / level).sum(1)

    U, P = belief
    of_points = known.constellation.evidence(U, P) - known.constellation.bits * math.log(2)
    of_gaussian = power(U) / (1 + P) - P.log1p()

    is_faded = torch.zeros_like(of_pilot, dtype=torch.bool)
    if stated_noise is not None:
        noise, samples = stated_noise[:, 0], antennas.rx * r.shape[1]
        over_noise = antennas.frame_mean(power(r).mean(1) / noise)
        is_there = over_noise > 1 + _STANDARD_DEVIATIONS / samples**0.5
        is_faded = is_there & (antennas.rx * antennas.frame_mean(1 / noise) < _FADE_SNR)

    def by_user(values: Tensor, per_frame: int = antennas.pairs) -> Tensor:
        return antennas.users_apart(values, per_frame)

    return LockEvidence(
        pilot=by_user(of_pilot).sum(-1),
        unknowns=by_user(unknowns).sum(-1),
        constellation=by_user((of_points - of_gaussian).sum(1), antennas.streams).sum(-1),
        other_modulation=by_user(other_modulation(known, belief), antennas.streams).sum(-1),
        is_faded=by_user(is_faded).any(-1),
    )


def other_users(regression: Regression, coefficients: Tensor) -> Tensor:
    """What the other users add to each pair's samples, [B, M]. It would hide a weak one's pilot."""
    known, antennas = regression.known, regression.known.antennas
    own = (known.expansion.in_time(coefficients) * regression.echoes).sum(1)
    by_user = own.unflatten(0, (-1, antennas.tx, antennas.rx))
    return antennas.receiver_sum(own) - by_user.sum(1, True).expand_as(by_user).flatten(0, 2)


def other_modulation(known: Knowledge, belief: Belief) -> Tensor:
    """A generalised likelihood ratio, [B]. With the pilot p̃ put back, a constellation's model is

        z = U/P + p̃ = s·(a + p̃) + noise of the precision t·P

    The taps have been fitted under the wrong points, so each tries a few t and three s. Those are
    1, the size that z's power gives, and each segment's own size with its fourth power's phase.
    That phase is square QAM's, so a receiver of other points leaves the third s out for all.
    """
    pilot, P = relative_pilot(known, belief), belief.precision.clamp(min=1e-6)
    z, weight, segments = belief.mean + pilot, P / (1 + P), known.segments
    factors = from_host(_PRECISION_FACTORS, P.device, P.dtype)[:, None, None]
    precision = factors * P
    signal = (weight * (power(z) - 1 / precision)) @ segments
    expected = (weight * (1 + power(pilot))) @ segments
    whole = (signal.sum(-1, keepdim=True) / expected.sum(-1, keepdim=True)).expand_as(signal)
    sizes = torch.stack([torch.ones_like(signal), whole, signal / expected]).clamp(min=0.05).sqrt()
    fourth = 1e-12 - (weight * belief.mean).square().square() @ segments.to(z)
    turn = (fourth / fourth.abs()).sqrt().sqrt()
    scale = torch.cat([sizes[:2].to(z), sizes[2:] * turn]) @ segments.T.to(z)
    scale = scale if known.constellation.is_square else scale[:2]
    data = z - scale * pilot
    scaled = Belief(precision * scale.conj() * data, precision * power(scale))
    of_noise = factors.log() - precision * power(data)

    def evidence(points: Constellation) -> Tensor:
        each = of_noise + points.evidence(*scaled) - points.bits * math.log(2)
        return each.sum(-1).amax((0, 1))

    own = known.constellation
    others = torch.stack([evidence(constellation(name)) for name in _RIVALS if name != own.name])
    return others.amax(0) - evidence(own)


def lock_probability(evidence: LockEvidence) -> Tensor:
    """The probability of a lock, [B], by which the frame's LLRs are multiplied.

    The numbers are a logistic regression on validation frames, sound and broken, of the links in
    benchmarks/receiver_flags.py. A network on twenty features was hardly better. The second factor
    is the probability that the modulation is the receiver's own.
    """
    log_odds = (
        7.35 * (evidence.pilot / 20).asinh()
        + 2.8 * (evidence.constellation / 20).asinh()
        - 5.8 * (evidence.unknowns / 6).log1p()
        - 3.3
    )
    found = log_odds.sigmoid() * (_OWN_MODULATION_NATS - evidence.other_modulation).sigmoid()
    return found if evidence.parity_ok is None else found.masked_fill(evidence.parity_ok, 1)


def has_failed(evidence: LockEvidence, probability: Tensor) -> Tensor:
    """Whether each frame has failed, [B]. One whose doubtful lock a fade explains has not."""
    return ~((probability > _LEAST_PROBABILITY) | evidence.is_faded)


def calibrate(llr: Tensor) -> Tensor:
    """a·asinh(L/a), which keeps the signs and the small LLRs, and shrinks the large ones.

    The rounds take their errors as Gaussian, but large errors are more common than that. The knee
    a has the highest likelihood on the validation frames of benchmarks/receiver_flags.py.
    """
    return _KNEE * (llr / _KNEE).asinh()
