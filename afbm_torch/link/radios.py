"""A link's hardware at both ends, and a batch's way through it."""

import copy
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from afbm_torch.channels.base import ChannelSource
from afbm_torch.channels.hardware.amplifier import Amplifier, Response, nominal_power
from afbm_torch.channels.hardware.base import RECEIVER, TRANSMITTER, Hardware
from afbm_torch.channels.hardware.converter import Converter
from afbm_torch.channels.hardware.iq_imbalance import IQImbalance
from afbm_torch.channels.hardware.phase_noise import PhaseNoise
from afbm_torch.channels.propagation import DoublyDispersiveChannel, Paths, Timeline
from afbm_torch.errors import require
from afbm_torch.link.chain import Chain, Impaired, linear_model
from afbm_torch.link.draws import Draws, Payload
from afbm_torch.link.front_end import FrontEnd
from afbm_torch.tensors import from_host, power
from afbm_torch.waveforms.base import Waveform, Window

LINEAR_MODEL = (
    "a detector that is given the channel knows the hardware's mean gain in each frame, and takes "
    "the rest as noise"
)


class Sending(NamedTuple):
    """Frames that are being made, with the parts of their link."""

    draws: Draws
    payload: Payload
    propagation: DoublyDispersiveChannel
    channel: ChannelSource
    user_powers: list[float]
    paths: Paths
    response: Response | None


class Radios(nn.Module):
    """`tx` is empty where the transmitter's only part is its amplifier, which it runs itself."""

    def __init__(self, tx: Sequence[Hardware], rx: Sequence[Hardware]) -> None:
        super().__init__()
        self.tx, self.rx = nn.ModuleList(tx), nn.ModuleList(rx)

    def parts(self, end: str) -> list[Hardware]:
        listed = self.tx if end == TRANSMITTER else self.rx
        return [part for part in listed if isinstance(part, Hardware)]

    def describe(self) -> str:
        ends = [
            f"{end} with {', '.join(part.describe() for part in parts)}"
            for end in (TRANSMITTER, RECEIVER)
            if (parts := self.parts(end))
        ]
        return "; ".join([*ends, LINEAR_MODEL])

    def concerns(self) -> list[str]:
        """What is legal, but likely not meant."""
        parts = self.parts(RECEIVER)
        pairs = itertools.combinations(parts, 2)
        if any(
            isinstance(a, IQImbalance | Converter) and isinstance(b, PhaseNoise) for a, b in pairs
        ):
            return [
                "The receiver's phase noise comes after its I/Q imbalance or converter, which is "
                "not a radio's order and not what our receivers expect. List it before them."
            ]
        return []

    def impaired(
        self, batch: Sending, front_end: FrontEnd, ideal: Tensor, arriving: Callable[[], Tensor]
    ) -> tuple[Impaired, Tensor, Tensor]:
        """The batch behind the hardware, its mean gains [B·pairs], and its output without noise.

        `ideal` [B·pairs, M] arrives without hardware. `arriving` gives it with the amplifier.
        """
        antennas, waveform = batch.draws.transmitter.antennas, front_end.waveform
        shape = -1, antennas.rx, waveform.samples
        timeline = batch.propagation.timeline(batch.channel.tap_lags(), ideal.dtype)
        distortion = (
            ideal.real.new_zeros(()) if batch.response is None else batch.response.distortion
        )
        if self.tx:
            change, distortion = self._sent(batch, waveform, timeline)
            added = batch.propagation.from_air(change, timeline, batch.paths.by_pair())
            samples = antennas.sum_by_receiver(ideal + added)
        else:
            samples = arriving() if batch.response else antennas.sum_by_receiver(ideal)
        powers = from_host(batch.user_powers, ideal.device, ideal.real.dtype)
        at_antenna = (distortion.to(powers) * powers[:, None].expand(-1, antennas.tx)).sum((-2, -1))

        receiver = self._chain(RECEIVER, batch, waveform, timeline)
        output = receiver(samples.reshape(shape))
        by_stream = ideal.reshape(-1, antennas.streams, *shape[1:]).unbind(1)
        gains, rest = linear_model(output, *by_stream)
        noise, linear = batch.payload.noise.reshape(shape), output - rest
        impaired = Impaired(receiver, samples.reshape(shape), noise, linear, front_end, at_antenna)
        return impaired, gains.mT.flatten(), output

    def _sent(
        self, batch: Sending, waveform: Waveform, timeline: Timeline
    ) -> tuple[Tensor, Tensor]:
        """What the transmitters add on the air, [B·pairs, T], and its level, [B, users, tx]."""
        draws, transmitter = batch.draws, batch.draws.transmitter
        antennas, (before, after) = transmitter.antennas, draws.neighbours(transmitter.symbols)
        in_a_row = transmitter.linear(torch.cat([before, batch.payload.bits, after]), draws.dtype)
        ideal = timeline.on_air(*in_a_row.flatten(0, -2).chunk(3)).unflatten(0, (-1, antennas.tx))
        chain = self._chain(TRANSMITTER, batch, waveform, timeline)
        sent, level = chain.with_noise_var(ideal, torch.zeros_like(ideal.real[..., 0]))
        change = antennas.from_streams((sent - ideal).flatten(0, 1))
        return change, level.unflatten(0, (-1, antennas.users))

    def _chain(self, end: str, batch: Sending, waveform: Waveform, timeline: Timeline) -> Chain:
        antennas, places = batch.draws.transmitter.antennas, timeline.places
        times = torch.arange(len(timeline.source), device=places.device)
        envelope = _envelope(waveform).to(batch.payload.noise.real)
        mean_power, gain = nominal_power(waveform), None
        if end == TRANSMITTER:
            radios, gain = range(1, 1 + antennas.users), batch.response and batch.response.gain
            envelope = envelope.new_zeros(len(times)).index_copy(0, places, envelope)
        else:
            radios, mean_power = range(1), mean_power * antennas.tx * sum(batch.user_powers)
            times, places = places - places[0], times[: len(places)]
        return Chain(
            end,
            [copy.copy(part) for part in self.parts(end)],  # Frames keep today's settings.
            partial(batch.draws.for_hardware, radios),
            times.double() / batch.channel.sample_rate_hz,
            mean_power,
            envelope,
            level=lambda rest: power(waveform.adjoint(rest[..., places])).mean(-1),
            amplifier_gain=gain,
        )


def _envelope(waveform: Waveform) -> Tensor:
    window = waveform.window()
    squared = Window(window.taps.detach().square(), window.period, window.hop, window.count)
    envelope = squared.overlap_add(squared.taps.new_ones(window.count, window.period))
    return envelope / envelope.sum()


def sorted_parts(
    amplifier: Amplifier | None, tx: Sequence[Hardware] | None, rx: Sequence[Hardware] | None
) -> tuple[Amplifier | None, Radios | None]:
    """A link's arguments as the transmitter's amplifier, and the radios if there is more."""
    require(isinstance(amplifier, Amplifier | None), "amplifier must be an at.Amplifier.")
    tx, rx = _checked("tx_hardware", tx), _checked("rx_hardware", rx)
    tx += [amplifier] if amplifier else []
    amplifiers = [part for part in tx if isinstance(part, Amplifier)]
    require(
        len(amplifiers) < 2,
        "A transmitter takes one amplifier. Give it as `amplifier` or in tx_hardware, and once.",
    )
    chained = [] if len(tx) == len(amplifiers) else tx
    return next(iter(amplifiers), None), Radios(chained, rx) if chained or rx else None


def _checked(name: str, given: Sequence[Hardware] | None) -> list[Hardware]:
    parts = [given] if isinstance(given, Hardware) else given or []
    require(
        isinstance(parts, Sequence) and all(isinstance(part, Hardware) for part in parts),
        f"{name} must be a list of parts, such as [at.PhaseNoise(linewidth_hz=200)].",
    )
    for part in parts:
        require(
            isinstance(part, Amplifier) or type(part).forward is Hardware.forward,
            f"A link would not call {type(part).__name__}.forward. Define `impair` instead.",
        )
    return list(parts)
