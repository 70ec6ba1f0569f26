"""What every waveform offers, with defaults that serve a user's own class."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afbm_torch.arguments import RemembersArguments
from afbm_torch.errors import require, require_integer
from afbm_torch.resources import require_memory

_FULL_BAND = 0.97


@dataclass(frozen=True)
class Window:
    """The filter bank G: s[k·hop + i] += taps[i]·u[k, (i − shift) mod period].

    `hop` divides `period`.
    """

    taps: Tensor
    period: int
    hop: int
    count: int
    shift: int = 0

    @property
    def samples(self) -> int:
        return len(self.taps) + (self.count - 1) * self.hop

    def rows(self) -> Tensor:
        """The index into u under each tap."""
        return (torch.arange(len(self.taps), device=self.taps.device) - self.shift) % self.period

    def overlap_add(self, u: Tensor) -> Tensor:
        """G: [..., count, period] to [..., samples]."""
        pieces = self._pieces(u.dtype)
        parts = u.roll(self.shift, -1).split(self.hop, -1)
        signal = u.new_zeros(*u.shape[:-2], self.count + len(pieces) - 1, self.hop)
        for i, piece in enumerate(pieces):
            signal[..., i : i + self.count, :].addcmul_(parts[i % len(parts)], piece)
        return signal.flatten(-2)[..., : self.samples]

    def fold(self, signal: Tensor) -> Tensor:
        """Gᴴ: [..., samples] to [..., count, period]."""
        pieces = self._pieces(signal.dtype)
        hops = self._in_hops(signal)
        parts, step = (
            [hops[..., i : i + self.count, :] for i in range(len(pieces))],
            self.period // self.hop,
        )
        folded = [parts[i] * pieces[i] for i in range(step)]
        for i in range(step, len(pieces)):
            folded[i % step] = folded[i % step].addcmul(parts[i], pieces[i])
        return torch.cat(folded, -1).roll(-self.shift, -1)

    def _pieces(self, dtype: torch.dtype) -> Tensor:
        return self._in_hops(self.taps).to(dtype)

    def _in_hops(self, values: Tensor) -> Tensor:
        missing = -values.shape[-1] % self.hop
        return (pad(values, (0, missing)) if missing else values).unflatten(-1, (-1, self.hop))


@dataclass(frozen=True)
class Prefix:
    """A prefix before every `period` samples. It is implied: s omits it and its energy."""

    period: int
    length: int | None = None
    """None: one prefix a frame, as long as the channel needs."""
    chirp: Tensor | float = 0.0
    """The c1 of a chirp-periodic prefix; 0 for a cyclic one."""
    is_silent: bool = False
    """Whether it holds zeros instead."""


class Waveform(RemembersArguments, nn.Module):
    """The base class of waveforms: a linear map S from symbols to samples.

    A subclass defines `forward`, which maps [..., m] to [..., M] in the precision of its input.
    Give each column of S unit energy, or the SNR is not E_s/N_0. The other methods have defaults,
    which take S as one dense block behind a cyclic prefix. For speed on long frames, also define
    `adjoint`, `window` and `basis`.

    Args:
        size: m, the symbols in a frame.
        samples: M, the samples of a frame without any prefix.

    Examples:
        >>> class SingleCarrier(at.Waveform):
        ...     def __init__(self, size=64):
        ...         super().__init__(size, samples=size)
        ...     def forward(self, x):
        ...         return x
        >>> list(at.Link(SingleCarrier()).frames(range(2)).H.shape)
        [2, 64, 64]
    """

    default_domain = "time"
    doppler_span = 256
    """The samples over which the Doppler unit "fft" counts cycles."""
    chirp_size: int | None = None
    """The size in the chirp condition; None where there is no such condition."""
    guard = 1.0
    """The ξ in the chirp condition."""

    def __init__(self, size: int, samples: int) -> None:
        super().__init__()
        require_integer("size", size)
        require_integer("samples", samples)
        require_memory(256 * max(size, samples), "One frame", "Make the waveform smaller.")
        self.size = size
        self.samples = samples
        self.label = type(self).__name__.lower()
        self._anchor: Tensor
        self.register_buffer("_anchor", torch.empty(0), persistent=False)

    @property
    def device(self) -> torch.device:
        return self._anchor.device

    @cached_property
    def bandwidth(self) -> float:
        """The occupied share of the sample rate, around 0 Hz. The throughput and the ACLR use it.

        Set it if you know it. Otherwise it is measured from the spectrum p as (mean p)²/mean p².
        """
        window, basis = self.window(), self.basis(torch.complex64)
        pulses = (window.taps[:, None] * basis[window.rows()]).detach()
        density = torch.fft.fft(pulses, dim=0).abs().square().sum(1)
        share = float(density.mean() ** 2 / density.square().mean())
        return 1.0 if share > _FULL_BAND else share

    def adjoint(self, signal: Tensor) -> Tensor:
        """Demodulate with Sᴴ: [..., samples] to [..., size]."""
        signal = self._checked("signal", signal, self.samples)
        return (self.window().fold(signal) @ self.basis(signal.dtype).conj()).flatten(-2)

    def matrix(self, dtype: torch.dtype = torch.complex64) -> Tensor:
        """S as a dense [samples, size] matrix."""
        return self(torch.eye(self.size, dtype=dtype, device=self.device)).T

    def window(self) -> Window:
        """With `basis`, the structure of S, from which the fast paths are built.

        A frame is `count` blocks of symbols. `basis` maps block k to a vector u_k of the length
        `period`, and the filter bank lays those into the frame:

            s[k·hop + i] += taps[i]·u_k[(i − shift) mod period]

        Return `dataclasses.replace(super().window(), ...)` with those five fields. By default the
        whole frame is one block.
        """
        return Window(torch.ones(self.samples, device=self.device), self.samples, self.samples, 1)

    def basis(self, dtype: torch.dtype) -> Tensor:
        """The matrix [period, size / count] from one block's symbols to its u; see `window`."""
        return self.matrix(dtype)

    def prefix(self) -> Prefix:
        """The kind of prefix that the channel assumes; by default one cyclic prefix per frame.

        For a prefix of L samples before every N, return `dataclasses.replace(super().prefix(),
        period=N, length=L)`.
        """
        return Prefix(self.samples)

    @torch.no_grad()
    def mean_energy(self) -> float:
        """Of a column of S, from random symbols. It refuses a `forward` that is no linear map."""
        generator, name = torch.Generator().manual_seed(0), type(self).__name__
        x = torch.randn(2, 16, self.size, dtype=torch.complex64, generator=generator)
        first, second = x.to(self.device)
        sent = self(first)
        require(
            sent.shape == (len(first), self.samples),
            f"{name}.forward must give {self.samples} samples per frame, not {sent.shape[-1]}.",
        )
        error = self(first + 3j * second) - sent - 3j * self(second)
        require(
            error.norm() <= 1e-3 * sent.norm(),
            f"{name}.forward is not linear, as detectors assume. Make clipping an at.Amplifier.",
        )
        return float((sent.norm() / first.norm()) ** 2)

    def snapshot(self) -> Self:
        """A copy that later changes do not reach. Its gradients flow to this one's parameters."""
        frozen: Self = _cloned(self)
        return frozen

    def _checked(self, name: str, values: Tensor, length: int) -> Tensor:
        require(
            isinstance(values, Tensor) and values.shape[-1:] == (length,),
            f"{name} must be a tensor of shape [..., {length}] for this waveform.",
        )
        # The FFT of some releases of torch fails on an expanded tensor.
        return values.to(torch.promote_types(values.dtype, torch.complex64)).contiguous()


def _cloned(part: Any) -> Any:
    """Unlike `copy.deepcopy`, this keeps the tensors in the autograd graph."""
    if isinstance(part, Tensor):
        return part.clone()
    if isinstance(part, nn.Module):
        module = object.__new__(type(part))
        vars(module).update(_cloned(vars(part)))
        return module
    if type(part) is dict:
        return {name: _cloned(value) for name, value in part.items()}
    return part
