"""A link, and its random frames."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from afbm_torch.channels.model import ChannelModel, complex_normal
from afbm_torch.channels.propagation import DoublyDispersiveChannel, Paths
from afbm_torch.errors import choose, require, require_integer
from afbm_torch.link.effective import DOMAINS, EffectiveChannel
from afbm_torch.modulation import constellation
from afbm_torch.waveforms.base import Waveform

STREAMS = ("train", "validation", "test")


class LinkWarning(UserWarning):
    """A link that works, but probably not as meant."""


@dataclass(frozen=True)
class Frames:
    """A batch of frames, which can be observed at any SNR."""

    bits: Tensor
    """[B, m, bits a symbol]"""
    H: EffectiveChannel
    """The channel as the receiver knows it."""
    paths: Paths
    """The true paths."""
    signal: Tensor
    noise: Tensor
    """The observed noise at σ² = 1."""
    weight: Tensor
    """[B]: the importance weights; 1 without importance sampling."""
    uniform: Tensor
    """[B]: a spare draw from [0, 1), with which training picks each frame's SNR."""

    def observe(self, snr_db: float | Tensor) -> tuple[Tensor, Tensor]:
        """y [B, n] and noise_var [B] at the E_s/N_0 `snr_db`, a number or [B]."""
        snr_db = torch.as_tensor(snr_db, dtype=torch.float64, device=self.signal.device)
        noise_var = (10 ** (-snr_db / 10)).to(self.signal.real.dtype).expand(len(self.signal))
        return self.signal + noise_var.sqrt()[:, None] * self.noise, noise_var


class Link(nn.Module):
    """A waveform, a channel model, a constellation and the domain that the detector works in."""

    def __init__(
        self,
        waveform: Waveform,
        channel: ChannelModel | None = None,
        modulation: str = "qpsk",
        domain: str | None = None,
    ) -> None:
        super().__init__()
        require(isinstance(waveform, Waveform), "waveform must be an afbm_torch.Waveform.")
        self.propagation = DoublyDispersiveChannel(waveform)
        self.channel = channel or ChannelModel()
        self.constellation = constellation(modulation)
        self.domain = choose("domain", domain or waveform.default_domain, DOMAINS)
        self.propagation.require_delay(self.channel.max_delay)
        concerns, window = self.channel.concerns(waveform), waveform.window()
        overlaps = len(window.taps) > window.hop
        if self.domain == "filtered" and waveform.default_domain == "time" and overlaps:
            concerns.append(
                "Under this filter the noise in the filtered domain may be far from white, which "
                "the detectors assume. Use the time domain."
            )
        for concern in concerns:
            warnings.warn(concern, LinkWarning, stacklevel=2)

    @property
    def waveform(self) -> Waveform:
        return self.propagation.waveform

    def describe(self) -> str:
        return (
            f"{self.waveform.label}: {self.waveform.size} {self.constellation.name} symbols in "
            f"{self.waveform.samples} samples, {self.domain} domain; "
            f"{self.channel.describe(self.waveform)}"
        )

    def effective_channel(self, paths: Paths, domain: str | None = None) -> EffectiveChannel:
        """The operator for given paths, in the precision of their gains."""
        taps = self.propagation.taps(paths, torch.promote_types(paths.gains.dtype, torch.complex64))
        return EffectiveChannel(
            self.waveform, taps, choose("domain", domain or self.domain, DOMAINS)
        )

    def frames(
        self,
        indices: Iterable[int],
        *,
        seed: int = 0,
        stream: str = "test",
        importance_sampling: bool = False,
        dtype: torch.dtype = torch.complex64,
    ) -> Frames:
        """The frames with these indices. A frame depends on (seed, stream, index) and no more.

        The paths are drawn first, so links that differ only in waveform get the same ones.
        """
        generators = [_generator(seed, stream, index) for index in indices]
        require(generators, "indices is empty. Ask for at least one frame, as in range(16).")
        waveform, points = self.waveform, self.constellation

        def stacked(values: Iterable[object]) -> Tensor:
            tensor = torch.as_tensor(np.array(list(values)))
            return tensor.to(waveform.device, dtype if tensor.is_complex() else None)

        max_doppler = self.channel.max_doppler(waveform)
        draws = [self.channel.draw(rng, max_doppler, importance_sampling) for rng in generators]
        gains, delays, dopplers, known_gains, known_dopplers, weight = map(
            stacked, zip(*draws, strict=True)
        )
        uniform = stacked(rng.random() for rng in generators)
        bits = stacked(
            rng.integers(2, size=(waveform.size, points.bits), dtype=np.uint8) for rng in generators
        )
        noise = stacked(complex_normal(rng, waveform.samples) for rng in generators)
        paths = Paths(gains, delays, dopplers)
        known = true = self.effective_channel(paths)
        if self.channel.gain_error or self.channel.doppler_error:
            known = self.effective_channel(Paths(known_gains, delays, known_dopplers))
        signal = true.apply(points.map(bits, dtype))
        return Frames(bits, known, paths, signal, true.observe(noise), weight, uniform)


def _generator(seed: int, stream: str, index: int) -> np.random.Generator:
    require_integer("seed", seed, 0)
    require_integer("A frame's index", index, 0)
    # A key of fixed length: SeedSequence would give (1,) and (1, 0) the same state.
    key = np.array([seed, STREAMS.index(choose("stream", stream, STREAMS)), index], "<u8")
    return np.random.default_rng(np.random.SeedSequence(key.view("<u4").tolist()))
