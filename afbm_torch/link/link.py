"""A link: what is sent, through what, and how it is observed."""

import copy
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn

from afbm_torch.channels.amplifier import Amplifier, Response
from afbm_torch.channels.model import NEIGHBOURS, ChannelModel, child_generator, complex_normal
from afbm_torch.channels.propagation import DoublyDispersiveChannel, Paths, Taps
from afbm_torch.errors import choose, require, require_number
from afbm_torch.link.code import ITERATIONS, Code
from afbm_torch.link.effective import DOMAINS, EffectiveChannel
from afbm_torch.link.frames import STREAMS as STREAMS  # Version 0.1.0 had it here.
from afbm_torch.link.frames import Air, Frames, Impairment, frame_generator
from afbm_torch.link.pilot import Pilot, PilotSequence
from afbm_torch.modulation import constellation
from afbm_torch.waveforms.base import Waveform
from afbm_torch.waveforms.oversampling import is_filtered


class LinkWarning(UserWarning):
    """A link that works, but probably not as meant. Filter it like any warning.

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=at.LinkWarning):
    ...     at.Link(at.AFBM(), at.ChannelModel(max_doppler=8))
    Traceback (most recent call last):
    afbm_torch.link.link.LinkWarning: The chirp condition fails: ...
    """


class Payload(NamedTuple):
    """The draws that follow the channel's, as the fields of `Frames`."""

    uniform: Tensor
    information: Tensor | None
    bits: Tensor
    noise: Tensor


class Link(nn.Module):
    """A waveform, a channel model, a constellation and the domain that the detector works in.

    With `pilot_share` ρ it sends √(1 − ρ)·x + √ρ·p, so a frame's energy is unchanged. The sequence
    p is a fixed QPSK one unless `pilot_sequence` gives m numbers.

    With `code_rate`, each frame is one word of a 5G LDPC code. That needs the extra `coding`.
    `decoder_iterations` are a frame's total, a receiver's feedback included.
    With an `amplifier`, the SNR is that of its output.
    """

    def __init__(
        self,
        waveform: Waveform,
        channel: ChannelModel | None = None,
        modulation: str = "qpsk",
        domain: str | None = None,
        *,
        pilot_share: float = 0.0,
        pilot_sequence: PilotSequence | None = None,
        code_rate: float | None = None,
        decoder_iterations: int = ITERATIONS,
        amplifier: Amplifier | None = None,
    ) -> None:
        super().__init__()
        require(isinstance(waveform, Waveform), "waveform must be an afbm_torch.Waveform.")
        require(isinstance(channel, ChannelModel | None), "channel must be an at.ChannelModel.")
        self.channel = channel or ChannelModel()
        self.propagation = DoublyDispersiveChannel(waveform, self.channel.max_delay)
        require_number("pilot_share", pilot_share, 0, 1)
        require(
            pilot_share or pilot_sequence is None, "pilot_sequence needs a pilot_share above 0."
        )
        self.pilot = Pilot(waveform.size, pilot_share, pilot_sequence) if pilot_share else None
        self.constellation = constellation(modulation)
        size, bits = waveform.size, self.constellation.bits
        is_coded = code_rate is not None
        require(
            is_coded or decoder_iterations == ITERATIONS, "decoder_iterations needs a code_rate."
        )
        self.code = None if code_rate is None else Code(size, bits, code_rate, decoder_iterations)
        require(isinstance(amplifier, Amplifier | None), "amplifier must be an at.Amplifier.")
        self.amplifier = amplifier
        self.domain = choose("domain", domain or waveform.default_domain, DOMAINS)
        self.propagation.require_delay(self.channel.max_delay, self.channel.fractional_delays)
        concerns, overlaps = self.channel.concerns(waveform), is_filtered(waveform)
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

    @property
    def pilot_share(self) -> float:
        return 0.0 if self.pilot is None else self.pilot.stated_share()

    @property
    def information_bits(self) -> int:
        """Of a frame."""
        coded = self.waveform.size * self.constellation.bits
        return self.code.information_bits if self.code else coded

    @property
    def prefix_length(self) -> int:
        """In samples. Where the waveform states none, it covers every lag of the channel."""
        stated = self.waveform.prefix().length
        return self.channel.lag_count - 1 if stated is None else stated

    @property
    def spectral_efficiency(self) -> float:
        """In bit/s/Hz, over the occupied band and the whole frame, with its prefixes and tails."""
        waveform = self.waveform
        guards = waveform.samples // waveform.prefix().period * self.prefix_length
        return self.information_bits / ((waveform.samples + guards) * waveform.bandwidth)

    def describe(self) -> str:
        pilot = f" with {100 * self.pilot_share:.3g} % in a pilot" if self.pilot else ""
        return (
            f"{self.waveform.label}: {self.waveform.size} {self.constellation.name} symbols in "
            f"{self.waveform.samples} samples{pilot}, {self.domain} domain; "
            f"{self.channel.describe(self.waveform)}{self._further_parts()}"
        )

    def transmit(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Bits [B, m, bits a symbol] to the samples s = S·x that are sent, [B, M], with any pilot.

        Any code comes before this. An amplifier's output is divided by its mean gain.

        >>> list(at.Link(at.AFBM()).transmit(torch.zeros(3, 512, 2)).shape)
        [3, 1280]
        """
        x, response = self.constellation.map(self._checked(bits), dtype), self._response()
        x = self.pilot(x) if self.pilot else x
        if self.amplifier is None or response is None:
            return self.waveform(x)
        return self.waveform(x) + self.amplifier.distortion(self.waveform, x, response.gain)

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
        bits: Tensor | None = None,
    ) -> Frames:
        """The frames with these indices. A frame depends on (seed, stream, index) and no more.

        The paths are drawn first, so links that differ only in waveform get the same ones.
        With `bits` [B, m, bits a symbol], those are sent in place of random ones, through the same
        paths and noise. On a coded link they are the information bits, [B, k].
        """
        indices, stream = list(indices), choose("stream", stream, STREAMS)
        generators = self._generators(indices, seed, stream)
        max_doppler = self.channel.max_doppler(self.waveform)
        draws = [
            self.channel.draw_frame(rng, stream, int(index), max_doppler, importance_sampling)
            for rng, index in zip(generators, indices, strict=True)
        ]
        gains, delays, dopplers, known_gains, known_dopplers, weight = (
            self._stacked(field, dtype) for field in zip(*draws, strict=True)
        )
        uniform, information, bits, noise = self._payload(generators, bits, dtype)
        paths = Paths(gains, delays, dopplers)
        known = true = self.effective_channel(paths)
        if self.channel.gain_error or self.channel.doppler_error:
            known = self.effective_channel(Paths(known_gains, delays, known_dopplers))
        response, impairment = self._response(), None
        if response:
            heard = known.received_power
            impairment = Impairment(response.energy.to(heard), response.distortion.to(heard), heard)
        samples = self._arriving(bits, paths, true.taps, generators)
        signal, air = true.observe(samples), Air(self, true.in_domain("time"), samples, noise)
        if self.pilot:
            signal = signal - known.apply(self.pilot(signal.new_zeros(bits.shape[:2])))
            known = known.times(self.pilot.data_gain.to(dtype.to_real()).expand(len(bits)))
        frames = Frames(bits, known, paths, signal, true.observe(noise), weight, uniform, air)
        return replace(frames, code=self.code, information=information, impairment=impairment)

    def without_pilot(self) -> "Link":
        """A link with the same other parts, whose frames give all energy to the data."""
        twin = copy.copy(self)
        twin._modules = dict(self._modules)
        twin.pilot = None
        return twin

    def _arriving(
        self, bits: Tensor, paths: Paths, taps: Taps, generators: list[Generator]
    ) -> Tensor:
        """The samples without noise. Sinc taps reach beyond a prefix of a stated length."""
        dtype = taps.gains.dtype
        samples = taps.apply(self.transmit(bits, dtype))
        if self.waveform.prefix().length is None or not paths.delays.is_floating_point():
            return samples
        neighbours = self._neighbours(generators, self.waveform.size)
        before, after = self.transmit(neighbours, dtype).chunk(2)
        return samples + self.propagation.from_neighbours(before, after, paths)

    def _neighbours(self, generators: list[Generator], symbols: int) -> Tensor:
        """The bits sent before each frame, then those sent after: [2·B, symbols, bits]."""
        shape = (2, symbols, self.constellation.bits)
        children = (child_generator(rng, NEIGHBOURS) for rng in generators)
        drawn = (rng.integers(2, size=shape, dtype=np.uint8) for rng in children)
        return self._stacked(drawn, torch.complex64).transpose(0, 1).flatten(0, 1)

    def _response(self) -> Response | None:
        if self.amplifier is None:
            return None
        return self.amplifier.response(self.waveform, self.constellation.name, self.pilot)

    def _further_parts(self) -> str:
        code = (
            f"; LDPC code of {self.information_bits} in {self.code.length} bits"
            if self.code
            else ""
        )
        return code + (f"; {self.amplifier.describe()}" if self.amplifier else "")

    def _generators(self, indices: Iterable[int], seed: int, stream: str) -> list[Generator]:
        generators = [frame_generator(seed, stream, index) for index in indices]
        require(generators, "indices is empty. Ask for at least one frame, as in range(16).")
        return generators

    def _payload(
        self, generators: list[Generator], bits: Tensor | None, dtype: torch.dtype
    ) -> Payload:
        shape, samples = (self.waveform.size, self.constellation.bits), self.waveform.samples
        uniform = self._stacked((rng.random() for rng in generators), dtype)
        drawn_bits = self._stacked(
            (rng.integers(2, size=shape, dtype=np.uint8) for rng in generators), dtype
        )
        information = None
        if self.code:  # Taken from the same draws, so a code changes neither paths nor noise.
            given = drawn_bits.flatten(1)[:, : self.information_bits] if bits is None else bits
            given = torch.as_tensor(given, device=self.waveform.device)
            bits, information = self.code.encode(given), given.to(torch.uint8, copy=True)
        bits = drawn_bits if bits is None else self._checked(bits)
        require(
            len(bits) == len(generators),
            f"bits holds {len(bits)} frames and indices {len(generators)}. Give one index a frame.",
        )
        noise = self._stacked((complex_normal(rng, samples) for rng in generators), dtype)
        return Payload(uniform, information, bits, noise)

    def _stacked(self, values: Iterable[object], dtype: torch.dtype) -> Tensor:
        tensor = torch.as_tensor(np.array(list(values)))
        return tensor.to(self.waveform.device, dtype if tensor.is_complex() else None)

    def _checked(self, bits: Tensor) -> Tensor:
        bits, shape = torch.as_tensor(bits), (self.waveform.size, self.constellation.bits)
        require(
            bits.shape[1:] == shape,
            f"bits must be [B, {shape[0]}, {shape[1]}] for this link, not {list(bits.shape)}.",
        )
        require(((bits == 0) | (bits == 1)).all(), "bits must hold only 0 and 1.")
        return bits.to(self.waveform.device, torch.uint8, copy=True)
