"""Constellations: square QAM axis by axis, and any other point by point.

A Gaussian belief about a symbol is carried as (U, P) = (precision × mean, precision), so that a
symbol about which nothing is known is (0, 0).
"""

import cmath
import copy
import itertools
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from afbm_torch.copies import copied_by_kernel
from afbm_torch.errors import InputError, choose, require
from afbm_torch.tensors import from_host, power

BITS_PER_SYMBOL = {"bpsk": 1, "qpsk": 2, "8psk": 3, "16qam": 4, "64qam": 6, "256qam": 8}
_MOST_BITS = 8
# Of a prior, whose precision the linear detectors add and then take away again.
_LEAST_VARIANCE = 1e-3


@dataclass(frozen=True)
class Constellation:
    """Labelled points of unit mean energy.

    Links and detectors have theirs as `.constellation`. `at.constellation(name)` makes one of ours,
    and `of_points` your own. Square QAM is two amplitude axes, and its even bits choose the real
    part. Only it has `levels`.

    Examples:
        >>> points = at.constellation("16qam")
        >>> points.bits, len(points.levels)
        (4, 4)
    """

    name: str
    levels: tuple[float, ...]
    """The amplitude of each label; a label is its axis's bits, most significant first."""

    is_square = True
    """Whether it is square QAM, whose two axes can be detected apart."""

    @staticmethod
    def of_points(points: "Tensor | np.ndarray | Sequence[Any]") -> "Constellation":
        """Your own points, scaled to unit mean energy. Pass the result as any `modulation`.

        Args:
            points: 2, 4, 8, … or 256 complex numbers, or [real, imaginary] pairs. A point's index
                is its label, whose most significant bit comes first. Their mean need not be 0.

        Examples:
            >>> at.Constellation.of_points([2, 2j, -2j, -2]).map(torch.tensor([0, 1]))
            tensor(0.+1.j)
        """
        return Points(_checked_points(points))

    @property
    def bits(self) -> int:
        return BITS_PER_SYMBOL[self.name]

    @property
    def modulation(self) -> "str | Constellation":
        """What gives it again as a `modulation`, without priors: its name, or else itself."""
        return self.name

    @property
    def points(self) -> Tensor:
        """All of them in the order of their labels, [2^bits], on the CPU.

        Examples:
            >>> at.constellation("bpsk").points
            tensor([ 0.7071+0.7071j, -0.7071-0.7071j], dtype=torch.complex128)
        """
        labels = torch.tensor(list(itertools.product((0, 1), repeat=self.bits)))
        return self.map(labels, torch.complex128)

    @property
    def spacing(self) -> float:
        """Δ: the mean distance from a point to its nearest neighbour."""
        return 2 * min(map(abs, self.levels))

    @property
    def fourth_moment(self) -> complex:
        """E[a⁴], which shows a rotation of the points unless it is 0."""
        return 2 * fmean(level**4 for level in self.levels) - 1.5

    @property
    def terms(self) -> int:
        """Those that `denoise` weighs for each of two axes. Its time and memory follow them."""
        return len(self.levels)

    def tolist(self) -> Any:
        """As a `modulation` in a config: its name, or else its [real, imaginary] pairs."""
        return self.name

    def __str__(self) -> str:
        return self.name

    def map(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Bits [..., bits per symbol] to symbols [...].

        Examples:
            >>> at.constellation("qpsk").map(torch.tensor([[0, 0], [1, 0]]))
            tensor([ 0.7071+0.7071j, -0.7071+0.7071j])
        """
        self._require_labels(bits)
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

        They are 0 and 1 unless priors are `given`, or the points have a mean. A real `like`
        [..., 2] asks for each axis's.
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
        """`denoise` for a complex U, and the `evidence`."""
        levels, logits = self._axes_logits(weighted_mean, precision)
        peak = logits.detach().amax(0)
        odds = (logits - peak).clamp(min=-60).exp()  # Denormal numbers would be slow.
        total = odds.sum(0)
        mean, square = ((odds * moment).sum(0) / total for moment in (levels, levels.square()))
        variance = (square - mean.square()).sum(0).clamp(min=0)
        return torch.complex(*mean), variance, (peak + total.log()).sum(0)

    def evidence(self, weighted_mean: Tensor, precision: Tensor) -> Tensor:
        """ln Σ_a exp(2·Re(a*·U) − |a|²·P), for a complex U."""
        return _log_sum_exp(self._axes_logits(weighted_mean, precision)[1]).sum(0)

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
                _log_sum_exp(torch.stack([z for i, z in enumerate(own) if i >> place & 1 == bit]))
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

    def _require_labels(self, bits: Tensor) -> None:
        require(
            bits.shape[-1:] == (self.bits,),
            f"bits must be [..., {self.bits}] for {self.name}, not {list(bits.shape)}.",
        )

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


class Points(Constellation):
    """Any Q = 2^bits points. Each sum runs over all of them, on a first axis [Q, ...]."""

    is_square = False
    _prior_llr: Tensor | None = None

    def __init__(self, values: Sequence[complex], name: str | None = None) -> None:
        self._values = tuple(values)
        distances = np.abs(np.subtract.outer(values, values))
        self._spacing = float(np.sort(distances)[:, 1].mean())
        # The digest tells two sets of points apart in a message.
        digest = zlib.crc32(np.round(values, 4).astype(np.complex64).tobytes()) % 2**16
        vars(self)["name"] = name or f"{len(values)}-point ({digest:04x})"

    @property
    def values(self) -> tuple[complex, ...]:
        return self._values

    def pairs(self, device: torch.device, dtype: torch.dtype) -> Tensor:
        """[Q, 2]: all that the methods on tensors know of the points."""
        return from_host([(a.real, a.imag) for a in self.values], device, dtype)

    @property
    def levels(self) -> tuple[float, ...]:
        raise InputError(
            f"This needs the two axes of square QAM, which {self.name} lacks. Use qpsk, 16qam, "
            "64qam or 256qam, or work from the constellation's `points`."
        )

    @property
    def bits(self) -> int:
        return len(self._values).bit_length() - 1

    @property
    def modulation(self) -> str | Constellation:
        return self.name if self.name in BITS_PER_SYMBOL else vars(self).get("_plain", self)

    @property
    def points(self) -> Tensor:
        return torch.tensor(self.values, dtype=torch.complex128)

    @property
    def spacing(self) -> float:
        return self._spacing

    @property
    def fourth_moment(self) -> complex:
        return sum(a**4 for a in self.values) / 2**self.bits

    @property
    def terms(self) -> int:
        return len(self._values)

    @property
    def prior_llr(self) -> Tensor | None:
        return self._prior_llr

    def tolist(self) -> Any:
        pairs = [[a.real, a.imag] for a in self.values]
        return self.name if self.name in BITS_PER_SYMBOL else pairs

    def __eq__(self, other: object) -> bool:
        """To the rounding of single precision."""
        if not isinstance(other, Points) or self.prior_llr is not other.prior_llr:
            return False
        if self is other or self.bits != other.bits:
            return self is other
        return all(abs(a - b) < 1e-6 for a, b in zip(self.values, other.values, strict=True))

    def __hash__(self) -> int:
        return self.bits

    def __repr__(self) -> str:
        return f"Constellation({self.name})"

    def map(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        self._require_labels(bits)
        places = 2 ** torch.arange(self.bits - 1, -1, -1, device=bits.device)
        return self._at((bits.long() * places).sum(-1), dtype.to_real())

    def nearest(self, values: Tensor) -> Tensor:
        _, logits = self._point_logits(values, torch.ones_like(values.real))
        return self._at(logits.argmax(0), values.real.dtype)

    def given(self, prior_llr: Tensor | None) -> Constellation:
        if prior_llr is None:
            return self
        twin = copy.copy(self)
        vars(twin).update(_prior_llr=prior_llr, _plain=self.modulation)
        return twin

    def prior(self, like: Tensor) -> tuple[Tensor, Tensor]:
        symbols = () if self.prior_llr is None else self.prior_llr.shape[:-1]
        nothing = like.new_zeros((*symbols, *(() if like.is_complex() else (2,))))
        mean, variance = self.denoise(nothing, nothing.real)
        return mean.expand(like.shape), variance.clamp(min=_LEAST_VARIANCE).expand(like.shape)

    def denoise(self, weighted_mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        if weighted_mean.is_complex():
            return self.posterior(weighted_mean, precision)[:2]
        means, variances, _ = self._by_axis(weighted_mean, precision)
        is_by_axis = precision.shape == weighted_mean.shape
        variance = 2 * torch.stack(variances, -1) if is_by_axis else variances[0] + variances[1]
        return torch.stack(means, -1), variance

    def posterior(self, weighted_mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        means, variances, evidence = self._by_axis(weighted_mean, precision)
        return torch.complex(*means), variances[0] + variances[1], evidence

    def evidence(self, weighted_mean: Tensor, precision: Tensor) -> Tensor:
        return self._by_axis(weighted_mean, precision)[2]

    def llr(self, weighted_mean: Tensor, precision: Tensor) -> Tensor:
        _, logits = self._point_logits(weighted_mean, precision)
        priors, ratios = self._bit_priors(logits), []
        for bit in range(self.bits):
            extrinsic = sum(priors[:bit] + priors[bit + 1 :], logits)
            by_bit = extrinsic.unflatten(0, (2**bit, 2, -1)).transpose(1, 2).flatten(0, 1)
            zero, one = _log_sum_exp(by_bit).unbind(0)
            ratios.append(one - zero)
        return torch.stack(ratios, -1)

    def _at(self, labels: Tensor, dtype: torch.dtype) -> Tensor:
        return torch.complex(*self.pairs(labels.device, dtype)[labels].unbind(-1))

    def _point_logits(self, weighted_mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        """The points' two axes a_k, [2, Q, 1, ...], and Σ_k (2·a_k·U_k − a_k²·P_k), [Q, ...]."""
        is_pairs = not weighted_mean.is_complex()
        U = weighted_mean.unbind(-1) if is_pairs else (weighted_mean.real, weighted_mean.imag)
        is_by_axis = is_pairs and precision.shape == weighted_mean.shape
        P = precision.unbind(-1) if is_by_axis else (precision, precision)
        a = self.pairs(U[0].device, U[0].dtype).T.reshape(2, -1, *[1] * U[0].dim())
        real, imag = (2 * a[k] * U[k] - a[k].square() * P[k] for k in (0, 1))
        return a, real + imag

    def _bit_priors(self, logits: Tensor) -> list[Tensor]:
        """ln Pr(b_j) of each point's bit j, each [Q, ...]. There are none without priors."""
        if self.prior_llr is None:
            return []
        labels = torch.arange(2**self.bits, device=logits.device)
        labels = labels.reshape(-1, *[1] * (logits.dim() - 1))
        from_last = self.prior_llr.to(logits).unbind(-1)[::-1]
        signed = [(2 * (labels // 2**i % 2) - 1) * llr for i, llr in enumerate(from_last)]
        return [logsigmoid(one) for one in reversed(signed)]

    def _by_axis(
        self, weighted_mean: Tensor, precision: Tensor
    ) -> tuple[list[Tensor], list[Tensor], Tensor]:
        """The posterior mean and variance of each axis, and the evidence."""
        axes, logits = self._point_logits(weighted_mean, precision)
        logits = sum(self._bit_priors(logits), logits)
        peak = logits.detach().amax(0)
        odds = (logits - peak).clamp(min=-60).exp()  # Denormal numbers would be slow.
        total = odds.sum(0)
        means = [(odds * axes[k]).sum(0) / total for k in (0, 1)]
        variances = [(odds * power(axes[k] - means[k])).sum(0) / total for k in (0, 1)]
        return means, variances, peak + total.log()


Modulation = str | Constellation | Sequence[Any] | np.ndarray | Tensor
"""A name, a constellation, or the points that `Constellation.of_points` takes."""


def moments(levels: Tensor, logits: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of an axis whose `levels` have these log-probabilities."""
    posterior = torch.softmax(logits, 0)
    mean = (posterior * levels).sum(0)
    return mean, (posterior * (levels - mean).square()).sum(0)


def _log_sum_exp(logits: Tensor) -> Tensor:
    # Spelled out, because ONNX runtimes may overflow in their own.
    peak = logits.detach().amax(0)
    return peak + (logits - peak).clamp(min=-80).exp().sum(0).log()


def constellation(name: Modulation) -> Constellation:
    """A constellation of unit energy.

    BPSK and QAM have the points and the bit order of 3GPP TS 38.211 §5.1, so BPSK is ±(1 + j)/√2.
    8-PSK has exp(j·2πk/8) under the Gray code of k.

    Args:
        name: "bpsk", "qpsk", "8psk", "16qam", "64qam" or "256qam". A `Constellation` is returned
            as it is, and points go to `Constellation.of_points`.

    Returns:
        The constellation, which maps bits and denoises beliefs.

    Examples:
        >>> at.constellation("64qam").bits
        6
    """
    if isinstance(name, Constellation):
        return name
    if isinstance(name, list | tuple | np.ndarray | Tensor):
        return Constellation.of_points(name)
    return _named(choose("modulation", str(name).replace("-", ""), BITS_PER_SYMBOL))


def with_bits(bits: int) -> Constellation:
    """The named one with so many bits a symbol."""
    names = [name for name, own in BITS_PER_SYMBOL.items() if own == bits]
    require(names, f"No named modulation has {bits} bits a symbol. State the `modulation`.")
    return _named(names[0])


def stated_modulation(detector: object) -> str | Constellation | None:
    """That of any detector, such as a user's module or function, if it states one."""
    is_open = getattr(detector, "any_modulation", False)
    stated = None if is_open else getattr(detector, "modulation", None)
    return stated if isinstance(stated, str | Constellation) else None


@cache
def _named(name: str) -> Constellation:
    if name == "bpsk":
        return Points([sign * (1 + 1j) / math.sqrt(2) for sign in (1, -1)], name)
    if name == "8psk":
        by_label = sorted(range(8), key=lambda k: k ^ k >> 1)
        return Points([cmath.exp(2j * math.pi * k / 8) for k in by_label], name)
    amplitudes = []
    for label in itertools.product((0, 1), repeat=BITS_PER_SYMBOL[name] // 2):
        magnitude = 1
        for depth, bit in enumerate(reversed(label[1:]), start=1):
            magnitude = 2**depth - (1 - 2 * bit) * magnitude
        amplitudes.append((1 - 2 * label[0]) * magnitude)
    scale = math.sqrt(2 * sum(a * a for a in amplitudes) / len(amplitudes))
    return Constellation(name, tuple(a / scale for a in amplitudes))


def _checked_points(given: Any) -> list[complex]:
    remedy = f"Give 2, 4, 8, … or {2**_MOST_BITS} complex numbers, or [real, imaginary] pairs."
    try:
        values = np.array(given.numpy(force=True) if torch.is_tensor(given) else given, complex)
    except (TypeError, ValueError) as error:
        raise InputError(f"A modulation's points are no list of numbers. {remedy}") from error
    if values.shape[1:] == (2,) and not values.imag.any():
        values = values[:, 0] + 1j * values[:, 1]
    require(
        values.shape in [(2**bits,) for bits in range(1, _MOST_BITS + 1)],
        f"A modulation's points have the shape {list(values.shape)}. {remedy}",
    )
    require(np.isfinite(values).all(), f"A modulation's points are not all finite. {remedy}")
    require(
        len(set(values)) == len(values),
        "Two of a modulation's points are the same, so no detector could tell their labels apart. "
        "Move one.",
    )
    peak = np.abs(values).max()
    size = peak * np.sqrt(np.mean(np.abs(values / peak) ** 2))
    # Stored points keep their last digit.
    return list(map(complex, values if abs(size - 1) < 1e-12 else values / size))


copied_by_kernel(__name__, digest="722c34bb")
