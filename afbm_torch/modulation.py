"""Square QAM with the bit order of 3GPP TS 38.211 section 5.1.

A Gaussian belief about a symbol is carried as (precision x mean, precision), so that a symbol
about which nothing is known is (0, 0). Real and imaginary parts lie on the last axis.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from afbm_torch.errors import choose

BITS_PER_SYMBOL = {"qpsk": 2, "16qam": 4, "64qam": 6}


@dataclass(frozen=True)
class Constellation:
    """Unit-energy QAM as two amplitude axes. Even bits choose the real part."""

    name: str
    levels: tuple[float, ...]
    """The amplitude of each label; a label is its axis's bits, most significant first."""

    @property
    def bits(self) -> int:
        return BITS_PER_SYMBOL[self.name]

    def map(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Bits [..., bits a symbol] to symbols [...]."""
        places = 2 ** torch.arange(self.bits // 2 - 1, -1, -1, device=bits.device)
        labels = (bits.long().unflatten(-1, (-1, 2)) * places[:, None]).sum(-2)
        levels = torch.tensor(self.levels, dtype=dtype.to_real(), device=bits.device)
        return torch.view_as_complex(levels[labels])

    def denoise(self, weighted_mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean [..., 2] and variance [...] over the constellation."""
        if self.bits == 2:
            mean = math.sqrt(0.5) * torch.tanh(math.sqrt(2) * weighted_mean)
            return mean, (1 - mean.square().sum(-1)).clamp(min=0)
        levels, logits = self._logits(weighted_mean, precision)
        posterior = torch.softmax(logits, 0)
        mean = (posterior * levels).sum(0)
        return mean, (posterior * (levels - mean).square()).sum(0).sum(-1)

    def llr(self, weighted_mean: Tensor, precision: Tensor) -> Tensor:
        """log P(1)/P(0) for each bit, [..., bits a symbol]."""
        if self.bits == 2:
            return -math.sqrt(8) * weighted_mean
        _, logits = self._logits(weighted_mean, precision)
        ratios = []
        for place in reversed(range(self.bits // 2)):
            zero, one = (
                _log_sum_exp(logits[[i for i in range(len(self.levels)) if i >> place & 1 == bit]])
                for bit in (0, 1)
            )
            ratios.append(one - zero)
        return torch.cat(ratios, -1)

    def awgn_ber(self, snr: Tensor) -> Tensor:
        """The closed-form BER of nearest-point decisions at the linear E_s/N_0 `snr`."""
        half_step = min(map(abs, self.levels))
        order = sorted(range(len(self.levels)), key=self.levels.__getitem__)
        errors = torch.zeros_like(snr)
        # Each boundary that the noise crosses changes the count of wrong bits by one.
        for sent, reached in itertools.permutations(range(len(order)), 2):
            before = reached - 1 if reached > sent else reached + 1
            wrong, wrong_before = ((order[sent] ^ order[i]).bit_count() for i in (reached, before))
            distance = (2 * abs(reached - sent) - 1) * half_step
            errors += (wrong - wrong_before) * 0.5 * torch.erfc(distance * snr.sqrt())
        return errors / (len(order) * self.bits / 2)

    def _logits(self, weighted_mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        # Levels lie on the first axis: torch vectorises badly over a short last one.
        levels = weighted_mean.new_tensor(self.levels).reshape(-1, *[1] * weighted_mean.dim())
        both_axes = torch.stack([precision, precision], -1)
        return levels, 2 * levels * weighted_mean - levels.square() * both_axes


def _log_sum_exp(logits: Tensor) -> Tensor:
    # Spelled out, because ONNX runtimes may overflow in their own.
    peak = logits.detach().amax(0)
    return peak + (logits - peak).clamp(min=-80).exp().sum(0).log()


@cache
def constellation(name: str) -> Constellation:
    name = choose("modulation", str(name).replace("-", ""), BITS_PER_SYMBOL)
    amplitudes = []
    for label in itertools.product((0, 1), repeat=BITS_PER_SYMBOL[name] // 2):
        magnitude = 1
        for depth, bit in enumerate(reversed(label[1:]), start=1):
            magnitude = 2**depth - (1 - 2 * bit) * magnitude
        amplitudes.append((1 - 2 * label[0]) * magnitude)
    scale = math.sqrt(2 * sum(a * a for a in amplitudes) / len(amplitudes))
    return Constellation(name, tuple(a / scale for a in amplitudes))
