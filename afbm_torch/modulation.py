"""Square QAM with the bit order of 3GPP TS 38.211 section 5.1.

A Gaussian belief about a symbol is carried as (U, P) = (precision × mean, precision), so that a
symbol about which nothing is known is (0, 0).
"""

import itertools
import math
from dataclasses import dataclass, field
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from afbm_torch.copies import copied_by_kernel
from afbm_torch.errors import choose, require

BITS_PER_SYMBOL = {"qpsk": 2, "16qam": 4, "64qam": 6}
# Of a prior, whose precision the linear detectors add and then take away again.
_LEAST_VARIANCE = 1e-3


@dataclass(frozen=True)
class Constellation:
    """Unit-energy QAM as two amplitude axes. Even bits choose the real part.

    Links and detectors have theirs as `.constellation`, and `at.constellation(name)` makes one.

    Examples:
        >>> points = at.constellation("16qam")
        >>> points.bits, len(points.levels)
        (4, 4)
    """

    name: str
    levels: tuple[float, ...]
    """The amplitude of each label; a label is its axis's bits, most significant first."""

    @property
    def bits(self) -> int:
        return BITS_PER_SYMBOL[self.name]

    def map(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Bits [..., bits per symbol] to symbols [...].

        Examples:
            >>> at.constellation("qpsk").map(torch.tensor([[0, 0], [1, 0]]))
            tensor([ 0.7071+0.7071j, -0.7071+0.7071j])
        """
        require(
            bits.shape[-1:] == (self.bits,),
            f"bits must be [..., {self.bits}] for {self.name}, not {list(bits.shape)}.",
        )
        places = 2 ** torch.arange(self.bits // 2 - 1, -1, -1, device=bits.device)
        labels = (bits.long().unflatten(-1, (-1, 2)) * places[:, None]).sum(-2)
        levels = torch.tensor(self.levels, dtype=dtype.to_real(), device=bits.device)
        return torch.view_as_complex(levels[labels])

    def nearest(self, values: Tensor) -> Tensor:
        """The point that is closest to each complex value.

        Examples:
            >>> at.constellation("qpsk").nearest(torch.tensor([0.1 - 3j]))
            tensor([0.7071-0.7071j])
        """
        top = max(self.levels)
        step = 2 * top / (len(self.levels) - 1)
        pairs = torch.view_as_real(values.resolve_conj())
        return torch.view_as_complex((((pairs / step).floor() + 0.5) * step).clamp(-top, top))

    @property
    def prior_llr(self) -> Tensor | None:
        """None while all points are equally likely."""
        return None

    def given(self, prior_llr: Tensor | None) -> "Constellation":
        """The same points under the bits' priors log Pr(1)/Pr(0), [..., bits per symbol].

        Its `prior`, `denoise` and `posterior` weigh the points by them, and its `llr` is extrinsic.

        Examples:
            >>> points = at.constellation("qpsk").given(torch.tensor([[-30.0, 0.0]]))
            >>> points.prior(torch.zeros(1, dtype=torch.complex64))
            (tensor([0.7071+0.j]), tensor([0.5000]))
        """
        return self if prior_llr is None else _Informed(self.name, self.levels, prior_llr)

    def prior(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """A symbol's mean and variance before any observation, in the shape of `like`.

        They are 0 and 1 unless priors are `given`. A real `like` [..., 2] asks for each axis's.
        """
        return like.new_zeros(()).expand(like.shape), like.real.new_ones(()).expand(like.shape)

    def denoise(self, weighted_mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of a symbol under the Gaussian belief (U, P).

            Pr(a) ∝ exp(2·Re(a*·U) − |a|²·P)      x′ = Σ_a a·Pr(a)      v′ = Σ_a |a − x′|²·Pr(a)

        For QPSK that is x′ = c·(tanh(2c·Re U) + j·tanh(2c·Im U)), with c = √½, and v′ = 1 − |x′|².
        U is complex [...] or real pairs [..., 2], and x′ has its form. P and v′ are [...].
        With real pairs, P may be [..., 2] too, for a precision on each axis. Then v′ is [..., 2]
        and twice the variance of its axis, which puts it on the scale of a whole symbol's.

        Examples:
            >>> points = at.constellation("qpsk")
            >>> points.denoise(torch.tensor([0j, 9 - 9j]), torch.tensor([0.0, 12.0]))
            (tensor([0.0000+0.0000j, 0.7071-0.7071j]), tensor([1., 0.]))
        """
        if weighted_mean.is_complex():
            real, real_variance = self._axis_moments(weighted_mean.real, precision)
            imag, imag_variance = self._axis_moments(weighted_mean.imag, precision)
            return torch.complex(real, imag), real_variance + imag_variance
        if precision.shape == weighted_mean.shape:
            levels, logits = self._logits(weighted_mean, precision)
            mean, variance = moments(levels, self._with_other_bits(logits, None))
            return mean, 2 * variance
        mean, variance = self.denoise(torch.complex(*weighted_mean.unbind(-1)), precision)
        return torch.view_as_real(mean), variance

    def posterior(self, weighted_mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`denoise` for a complex U, and the evidence ln Σ_a exp(2·Re(a*·U) − |a|²·P)."""
        levels, logits = self._axes_logits(weighted_mean, precision)
        peak = logits.detach().amax(0)
        odds = (logits - peak).clamp(min=-60).exp()  # Denormal numbers would be slow.
        total = odds.sum(0)
        mean, square = ((odds * moment).sum(0) / total for moment in (levels, levels.square()))
        variance = (square - mean.square()).sum(0).clamp(min=0)
        return torch.complex(*mean), variance, (peak + total.log()).sum(0)

    def llr(self, weighted_mean: Tensor, precision: Tensor) -> Tensor:
        """log Pr(1)/Pr(0) for each bit, [..., bits per symbol], under a belief as in `denoise`.

        For y = x + w with w ~ CN(0, σ²), the belief is U = y/σ² and P = 1/σ².

        Examples:
            >>> y, noise_var = torch.tensor([0.7 - 0.1j]), torch.tensor([0.5])
            >>> at.constellation("qpsk").llr(y / noise_var, 1 / noise_var)
            tensor([[-3.9598,  0.5657]])
        """
        is_by_axis = not weighted_mean.is_complex() and precision.shape == weighted_mean.shape
        if weighted_mean.is_complex():
            weighted_mean = torch.stack([weighted_mean.real, weighted_mean.imag], -1)
        if self.bits == 2:
            return -math.sqrt(8) * weighted_mean
        precision = precision if is_by_axis else torch.stack([precision, precision], -1)
        _, logits = self._logits(weighted_mean, precision)
        ratios = []
        for place in reversed(range(self.bits // 2)):
            own = self._with_other_bits(logits, place)
            zero, one = (
                _log_sum_exp([z for label, z in enumerate(own) if label >> place & 1 == bit])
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

    def _with_other_bits(self, logits: Tensor, place: int | None) -> Tensor:
        """`logits` [levels, ..., 2] under the priors of an axis's bits, but for that at `place`."""
        return logits

    def _axes_logits(self, weighted_mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        """[levels, 2, ...]"""
        return self._logits(torch.stack([weighted_mean.real, weighted_mean.imag]), precision)

    def _axis_moments(self, weighted_mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        if self.bits == 2:
            sign = torch.tanh(math.sqrt(2) * weighted_mean)
            return math.sqrt(0.5) * sign, 0.5 - 0.5 * sign.square()
        return moments(*self._logits(weighted_mean, precision))

    def _logits(self, weighted_mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        # Levels lie on the first axis: torch vectorises badly over a short last one. They are
        # filled in place, as a copy from the host would wait for a GPU.
        levels = torch.stack([weighted_mean.new_full((), level) for level in self.levels])
        levels = levels.reshape(-1, *[1] * weighted_mean.dim())
        return levels, 2 * levels * weighted_mean - levels.square() * precision


@dataclass(frozen=True, eq=False)
class _Informed(Constellation):
    """ln Pr(a) = Σ_j ln Pr(b_j), over the bits b_j of the point a."""

    _prior_llr: Tensor = field(repr=False)

    @property
    def prior_llr(self) -> Tensor:
        return self._prior_llr

    def prior(self, like: Tensor) -> tuple[Tensor, Tensor]:
        axes = () if like.is_complex() else (2,)
        nothing = like.new_zeros(*self.prior_llr.shape[:-1], *axes)
        mean, variance = self.denoise(nothing, nothing.real)
        return mean.expand(like.shape), variance.clamp(min=_LEAST_VARIANCE).expand(like.shape)

    def denoise(self, weighted_mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        if not weighted_mean.is_complex():
            return super().denoise(weighted_mean, precision)
        return self.posterior(weighted_mean, precision)[:2]

    def _with_other_bits(self, logits: Tensor, place: int | None) -> Tensor:
        priors = self.prior_llr.to(logits).split(2, -1)[::-1]
        places = [other for other in range(len(priors)) if other != place]
        return torch.stack(
            [
                z + sum(logsigmoid(priors[i] if label >> i & 1 else -priors[i]) for i in places)
                for label, z in enumerate(logits)
            ]
        )

    def _axes_logits(self, weighted_mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        levels, logits = super()._axes_logits(weighted_mean, precision)
        return levels, self._with_other_bits(logits.movedim(1, -1), None).movedim(-1, 1)


def moments(levels: Tensor, logits: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of an axis whose `levels` have these log-probabilities."""
    posterior = torch.softmax(logits, 0)
    mean = (posterior * levels).sum(0)
    return mean, (posterior * (levels - mean).square()).sum(0)


def _log_sum_exp(terms: list[Tensor]) -> Tensor:
    # Spelled out, because ONNX runtimes may overflow in their own.
    logits = torch.stack(terms)
    peak = logits.detach().amax(0)
    return peak + (logits - peak).clamp(min=-80).exp().sum(0).log()


@cache
def constellation(name: str) -> Constellation:
    """A square QAM constellation of unit energy, with the bit order of 3GPP TS 38.211.

    Args:
        name: "qpsk", "16qam" or "64qam".

    Returns:
        The constellation, which maps bits and denoises beliefs.

    Examples:
        >>> at.constellation("64qam").bits
        6
    """
    name = choose("modulation", str(name).replace("-", ""), BITS_PER_SYMBOL)
    amplitudes = []
    for label in itertools.product((0, 1), repeat=BITS_PER_SYMBOL[name] // 2):
        magnitude = 1
        for depth, bit in enumerate(reversed(label[1:]), start=1):
            magnitude = 2**depth - (1 - 2 * bit) * magnitude
        amplitudes.append((1 - 2 * label[0]) * magnitude)
    scale = math.sqrt(2 * sum(a * a for a in amplitudes) / len(amplitudes))
    return Constellation(name, tuple(a / scale for a in amplitudes))


copied_by_kernel(__name__, digest="e6035687")
