"""What the controls depend on. Stored weights rely on every constant here."""

import math

import torch
from torch import Tensor

from afbm_torch.detectors.gaussians import Gaussian
from afbm_torch.receivers.estimation import Fit
from afbm_torch.receivers.knowledge import Knowledge
from afbm_torch.receivers.leaning import Detected
from afbm_torch.receivers.locking import LockEvidence
from afbm_torch.receivers.posterior import ChannelPrior
from afbm_torch.receivers.state import State
from afbm_torch.tensors import from_host, power

FEATURES = ("snr", "symbol_variance", "misfit")
LINK_FEATURES = ("absorbed", "sparsity", "pilot_energy", "redundancy")
_OF_LINK = ("bits", "code_rate", "load", "antennas", "size", "layout", "drift", "is_blind")
_OF_BELIEF = ("sinr", "unevenness", "scatter", "excess", "unknowns", "step", "decoded")
NETWORK_FEATURES = ("round", "is_last", *_OF_LINK, *_OF_BELIEF)
LOCK_FEATURES = (*_OF_LINK, *_OF_BELIEF, "pilot", "constellation")


def features(known: Knowledge, fit: Fit, noise: Tensor, symbols: Gaussian, index: int) -> Tensor:
    """What the controls depend on, [B, 3]. Each is a log₁₀, and near 0 in a typical frame.

    They are the SNR, the symbols' mean variance and, after the first round, mean |e|²/σ².
    An override may append columns, each of which should stay within a few units of 0.
    """
    antennas, typical = known.antennas, 0.4 * (known.constellation.bits + 1)
    snr = ((antennas.rx * antennas.frame_mean(1 / noise)).log10() - typical).clamp(-1.5, 1.5)
    variance = antennas.from_streams(symbols.variance.mean(1, keepdim=True) + 0.01).log10() + 1
    misfit = (known.weighted_mean(power(fit.residual)) / noise).clamp(0.1, 100).log10()
    return torch.cat([snr, variance, misfit * (index > 0)], 1)


def link_features(
    known: Knowledge, r: Tensor, last: Detected | None, model: ChannelPrior | None
) -> Tensor:
    """Four more features for the controls, [B, 4], each within about ±1.

    They are the last round's mean φ and its probability of paths, the pilot's energy, and whether
    the frame has more samples than symbols.
    """
    zero, waveform, antennas = torch.zeros_like(r.real[:, 0]), known.waveform, known.antennas
    absorbed = 2 * antennas.from_streams(last.absorbed.mean(1)) if last else zero
    sparsity = model.sparsity - 0.5 if model else zero
    gain = waveform.size * antennas.rx / antennas.streams
    energy = (known.pilot_share * gain / 40).log10().clamp(-1, 1).to(zero)
    redundancy = min(waveform.samples / waveform.size, 2) - 1.5
    return torch.stack([absorbed, sparsity, zero + energy, zero + redundancy], 1)


def network_features(known: Knowledge, state: State, index: int, rounds: int) -> Tensor:
    """Further ones that only a `network` sees, [B, 17]: of the round, the link and the belief."""
    place = [2 * index / rounds - 1, float(index == rounds - 1)]
    return torch.cat([_columns(place, state.noise), _situation(known, state)], 1)


def lock_features(known: Knowledge, state: State, evidence: LockEvidence) -> Tensor:
    """What the last correction of the LLRs depends on, [frames·users, 17]."""
    antennas = known.antennas
    by_user = _situation(known, state).unflatten(0, (-1, antennas.pairs_per_user)).mean(1)
    pilot = (evidence.pilot / 20).asinh() / 2 - 0.5
    points = (4 * evidence.constellation / (antennas.tx * known.pilot.data_size)).asinh() / 2
    return torch.cat([by_user, pilot.reshape(-1, 1), points.reshape(-1, 1)], 1)


def _situation(known: Knowledge, state: State) -> Tensor:
    """`_OF_LINK` and `_OF_BELIEF` for each pair of antennas."""
    antennas, oscillators = known.antennas, known.hardware.oscillators if known.hardware else ()
    of_link = [
        known.constellation.bits / 2 - 2,
        2 * known.code.rate - 2 if known.code and state.has_feedback else 0,
        antennas.streams / antennas.rx - 1,
        math.log(antennas.rx, 4),
        math.log(known.waveform.size / 512, 4),
        float(known.pilot.layout is not None),
        sum(one.drift for one in oscillators) ** 0.5,
        float(not state.is_noise_given),
    ]
    of_link = [min(max(value, -1.5), 1.5) for value in of_link]
    return torch.cat([_columns(of_link, state.noise), _of_belief(known, state).detach()], 1)


def _of_belief(known: Knowledge, state: State) -> Tensor:
    """Each is a log₁₀ but the last, and all are 0 before the first round. In their order:

    the belief's SINR over the modulation's; how it varies between symbols; how far the means lie
    from the points, over what they claim; the detector's noise over σ²; the fitted unknowns per
    symbol; the taps' last step over σ²; and how sure the decoder is.
    """
    if not (state.detected and state.channel_prior) or state.step is None:
        return state.noise.new_zeros(state.noise.shape[0], len(_OF_BELIEF))
    antennas, (belief, _, noise) = known.antennas, state.detected
    precision = belief.precision.clamp(min=1e-3)
    mean, variance = known.constellation.denoise(*belief)
    sinr = precision.log10().mean(1)
    by_stream = [
        sinr - 0.3 * known.constellation.bits,
        4 * (precision.mean(1).log10() - sinr),
        4 * ((power(belief.mean - mean) + variance) * precision).mean(1).clamp(min=0.1).log10(),
    ]
    by_pair = [
        (known.weighted_mean(noise) / state.beam_noise)[:, 0].log10(),
        2 * (20 * state.channel_prior.unknowns / known.waveform.size + 0.02).log10(),
        (state.step[:, 0] + 1e-4).log10() / 2 + 0.5,
    ]
    decoded = torch.zeros_like(sinr)
    if state.prior_llr is not None:
        decoded = 2 * (antennas.streams_apart(state.prior_llr) / 2).tanh().square().mean((1, 2))
    columns = [*map(antennas.from_streams, by_stream), *by_pair, antennas.from_streams(decoded)]
    return torch.stack([one.to(noise) for one in columns], 1).clamp(-2, 2)


def _columns(values: list[float], like: Tensor) -> Tensor:
    return from_host(values, like.device, like.dtype).expand(like.shape[0], -1)
