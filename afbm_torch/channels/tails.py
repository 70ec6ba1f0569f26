"""The tails of band-limited delays: what their sincs hold beyond the lags that have taps.

They fall off only as 1/lag, so they are filters by FFT. Together with the taps, a path then has
exactly the response exp(−j2πντ) at each frequency ν.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad


@dataclass(frozen=True)
class Stream:
    """A frame as it is on the air, with its prefixes and half its length more at each end."""

    source: Tensor
    """[pieces, F]: the sample that is sent; below 0 in the frame before, from M on in the next."""
    phase: Tensor
    """[pieces, F]: that of a chirp-periodic prefix."""
    kept: Tensor
    """[M]: where the receiver takes its samples, counted through all pieces."""

    @property
    def length(self) -> int:
        return self.source.shape[1]

    def spectrum(self, three_frames: Tensor) -> Tensor:
        """The frame between its neighbours, [..., 3M], to [..., pieces, F]."""
        sent: Tensor = torch.fft.fft(three_frames[..., self.source + len(self.kept)] * self.phase)
        return sent

    def samples(self, spectrum: Tensor) -> Tensor:
        """[..., pieces, F] to [..., M]."""
        received: Tensor = torch.fft.ifft(spectrum).flatten(-2)
        return received.gather(-1, self.kept.expand(*received.shape[:-1], -1))


@dataclass(frozen=True)
class Tails:
    """r[i] = Σ_t gains[t, i]·(s through the filter t)[i]. Signals are [B, ..., M]."""

    gains: Tensor
    """[B, filters, M]"""
    responses: Tensor
    """[B, filters, F]"""
    stream: Stream

    def apply(self, signal: Tensor) -> Tensor:
        return self.with_neighbours(pad(signal, (signal.shape[-1],) * 2))

    def with_neighbours(self, three_frames: Tensor) -> Tensor:
        """[B, ..., 3M] to [B, ..., M]."""
        spectrum = self.stream.spectrum(three_frames)
        parts = (gains * self.stream.samples(h * spectrum) for gains, h in self._each(three_frames))
        return sum(parts, three_frames.new_zeros(()))

    def adjoint(self, received: Tensor) -> Tensor:
        stream, samples = self.stream, received.shape[-1]
        blank = received.new_zeros(*received.shape[:-1], stream.source.numel())
        spectrum = received.new_zeros(())
        for gains, response in self._each(received):
            placed = blank.index_copy(-1, stream.kept, gains.conj() * received)
            pieces = placed.unflatten(-1, stream.source.shape)
            spectrum = spectrum + response.conj() * torch.fft.fft(pieces)
        sent = (torch.fft.ifft(spectrum) * stream.phase.conj()).flatten(-2)
        three_frames = received.new_zeros(*received.shape[:-1], 3 * samples)
        three_frames = three_frames.index_add(-1, stream.source.flatten() + samples, sent)
        return three_frames[..., samples:-samples]

    def times(self, factor: Tensor | float) -> "Tails":
        return replace(self, gains=self.gains * factor)

    def of_frames(self, indices: Tensor | slice) -> "Tails":
        return Tails(self.gains[indices], self.responses[indices], self.stream)

    def plus(self, other: "Tails | None") -> "Tails":
        if other is None:
            return self
        gains = torch.cat([self.gains, other.gains], 1)
        return Tails(gains, torch.cat([self.responses, other.responses], 1), self.stream)

    def _each(self, like: Tensor) -> list[tuple[Tensor, Tensor]]:
        leading = (self.gains.shape[0], *[1] * (like.dim() - 2))
        return [
            (gains.reshape(*leading, -1), response.reshape(*leading, 1, -1))
            for gains, response in zip(self.gains.unbind(1), self.responses.unbind(1), strict=True)
        ]


def tail_responses(delays: Tensor, lags: Tensor, length: int) -> Tensor:
    """exp(−j2πντ) − Σ_ℓ sinc(ℓ − τ)·exp(−j2πνℓ) for the `delays` [...], as [..., length].

    The Nyquist frequency is half positive and half negative, as for a sinc.
    """
    frequencies = torch.fft.fftfreq(length, dtype=torch.float64, device=delays.device)
    angles = -2 * math.pi * frequencies * delays.double()[..., None]
    whole = torch.complex(angles.cos(), angles.sin() * (frequencies != -0.5))
    shares = torch.sinc(lags - delays.double()[..., None]).to(whole)
    return whole - shares @ torch.exp(-2j * math.pi * (lags[:, None] * frequencies))
