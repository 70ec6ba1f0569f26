"""All that a receiver knows of a link."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from afbm_torch.channels.antennas import Antennas
from afbm_torch.channels.propagation import DoublyDispersiveChannel, Taps
from afbm_torch.channels.tails import Stream, Tails
from afbm_torch.errors import InputError, require
from afbm_torch.link.code import Code
from afbm_torch.link.fast import EstimatedChannel, of_pairs
from afbm_torch.link.link import Link
from afbm_torch.link.mimo import LinkOperator
from afbm_torch.link.pilot import Pilot
from afbm_torch.link.prepared import prepared
from afbm_torch.link.structure import prepared_waveform
from afbm_torch.modulation import Constellation
from afbm_torch.operators.probes import probes
from afbm_torch.receivers.expansion import Expansion
from afbm_torch.receivers.limits import require_tractable
from afbm_torch.receivers.plane import Plane
from afbm_torch.receivers.ranges import bases, grid_ranges, off_grid_ranges
from afbm_torch.receivers.responses import Responses
from afbm_torch.receivers.stated_hardware import StatedHardware, stated_hardware
from afbm_torch.tensors import power
from afbm_torch.waveforms.base import Waveform, Window

_SEGMENT_SYMBOLS = 32
_PROBES = 32  # Frames from which the waveform's spectrum is taken.
_WINDOW_SPACING = 1.25  # In segments.
_ROTATIONS = (0.12, 0.25, 0.4, 0.6, 0.85, 1.15, 1.57)
# With no pilot under the data, nothing would tell a larger rotation from one 90° further on.
_UNAIDED_ROTATIONS = _ROTATIONS[:4]


@dataclass(frozen=True)
class Knowledge:
    """The waveform, the pilot, any code, and the taps that the largest delay and Doppler allow.

    Of a stream's m symbols, d carry data. Under a superimposed pilot, all do.
    With several antennas, B counts the pairs of antennas wherever it is the batch of taps or of
    samples, and the streams wherever it is that of symbols.
    """

    link: Link
    waveform: Waveform
    antennas: Antennas
    constellation: Constellation
    pilot: Pilot
    pilot_share: Tensor
    """ρ"""
    data_gain: Tensor
    """g: the data's amplitude, which is √(1 − ρ) under a superimposed pilot."""
    data_power: Tensor
    """g²"""
    pilot_symbols: Tensor
    """√ρ·p, [streams, m]."""
    relative_pilot: Tensor
    """p̃ = √ρ·p/g in the data's places, [streams, d]. It is 0 unless the pilot is superimposed."""
    code: Code | None
    max_doppler: float
    """In cycles per frame."""
    propagation: DoublyDispersiveChannel
    expansion: Expansion
    responses: Responses | None
    """Only for a receiver that works off the grid."""
    stream: Stream
    plane: Plane
    shifts: Taps
    """A tap of gain 1 at each lag, [1, lags, M]."""
    pulse_power: Tensor
    """|basis|², [period, width]."""
    envelope: Tensor
    """[M]: the mean power at each sample, averaged over the lags."""
    smoothing_windows: Tensor
    """[windows, M]: triangles that sum to 1, over each of which the channel changes little."""
    sample_times: Tensor
    """[M]: in frames, from the middle of the symbols."""
    symbol_times: Tensor
    """[d]: likewise, the centre of each data symbol's pulse."""
    segments: Tensor
    """[d, segments]: 1 where a data symbol lies in a segment of time, of about 32 symbols."""
    angles: Tensor
    """The phase errors that `align` tries, in radians."""
    relative_power: Tensor
    """[M]: the `envelope` over its `weighted_mean`."""
    hardware: StatedHardware | None
    """What the link states of its phase noise and of the receiver's I/Q imbalance."""
    drift: Tensor | None = None
    """exp(jθ), [B, M]: the phase noise as far as it has been tracked. It turns all taps."""

    @classmethod
    def of(cls, link: Link, like: Tensor, off_grid: bool = False) -> "Knowledge":
        """In the precision of the complex tensor `like`. It is kept while the link stands."""
        key = "knowledge", like.dtype, like.device, off_grid
        return prepared(link, key, lambda: cls._worked_out(link, like, off_grid))

    @classmethod
    def _worked_out(cls, link: Link, like: Tensor, off_grid: bool) -> "Knowledge":
        pilot = require_pilot("A receiver", link)
        require_tractable(link)
        waveform, channel = prepared_waveform(link.waveform), link.channel
        pulse_power = power(waveform.basis(like.dtype))
        sent = _sent_variance(waveform, pulse_power, like.real.new_ones(1, waveform.size))
        later = torch.stack([sent[0].roll(lag) for lag in range(channel.assumed_delay + 1)])
        envelope = later.mean(0).detach()
        propagation = DoublyDispersiveChannel(waveform, exact_delays=channel.exact_delays)
        ranges, stream = (
            (off_grid_ranges if off_grid else grid_ranges)(link),
            propagation.stream(like.dtype),
        )
        space, responses = bases(
            ranges,
            propagation.elapsed().cpu().numpy().tobytes(),
            envelope.double().cpu().numpy().tobytes(),
            stream.length,
        )
        space = space.to(like)
        symbol_index = torch.arange(waveform.size, device=like.device)
        ones = like.new_ones(1, len(space.lags), waveform.samples)
        shifts = propagation.delayed(ones, space.lags[None])
        centres, times = pilot.of_data(_centres(waveform, pulse_power)), propagation.elapsed()
        symbol_times = times[(centres + 0.25).long()]
        _, segment = ((centres + 0.25) // _segment_length(waveform)).unique(return_inverse=True)
        pilot_symbols = pilot(like.new_zeros(link.transmitter.symbols)).reshape(-1, waveform.size)
        is_aided = not pilot.layout or pilot.layout.symbols[:, pilot.layout.data].any()
        rotations = _ROTATIONS if is_aided else _UNAIDED_ROTATIONS
        return cls(
            link=link,
            waveform=waveform,
            antennas=link.antennas,
            constellation=link.constellation,
            pilot=pilot,
            pilot_share=pilot.share,
            data_gain=pilot.data_gain,
            data_power=pilot.data_gain.square(),
            pilot_symbols=pilot_symbols,
            relative_pilot=pilot.of_data(pilot_symbols) / pilot.data_gain,
            code=link.code,
            max_doppler=ranges.max_doppler,
            propagation=propagation,
            expansion=space,
            responses=responses and responses.to(like),
            stream=stream,
            plane=Plane.of(
                space, waveform(probes(symbol_index, _PROBES, like.real.dtype)).detach()
            ),
            shifts=shifts,
            pulse_power=pulse_power,
            envelope=envelope,
            smoothing_windows=_smoothing_windows(waveform).to(envelope),
            sample_times=(times - symbol_times.mean()).to(envelope),
            symbol_times=(symbol_times - symbol_times.mean()).to(envelope),
            segments=one_hot(segment).to(envelope),
            angles=envelope.new_tensor([*(-a for a in reversed(rotations)), 0, *rotations]),
            relative_power=envelope * envelope.sum() / envelope.square().sum(),
            hardware=stated_hardware(link, envelope),
        )

    @property
    def middle(self) -> float:
        """The time, in frames, to which the receiver refers its paths' phases."""
        return self.responses.middle if self.responses else 0.0

    def turned(self, values: Tensor) -> Tensor:
        """Each pair's `values` [B, any, M], times the `drift`."""
        return values if self.drift is None else values * self.drift[:, None]

    def channel(self, coefficients: Tensor) -> LinkOperator:
        """The matrix from all m symbols to the samples, for c [B, K, Q]."""
        return self._operator(self._taps(coefficients))

    def channel_of(self, gains: Tensor) -> LinkOperator:
        """The same for taps that are given at each lag and sample, [B, lags, M]."""
        return self._operator(self.shifts.times(self.turned(gains)))

    def _operator(self, taps: Taps) -> LinkOperator:
        return of_pairs(EstimatedChannel(self.waveform, taps, "time"), self.antennas)

    def _taps(self, coefficients: Tensor) -> Taps:
        shape = self.expansion.shape
        require(
            coefficients.shape[1:] == shape and coefficients.is_complex(),
            f"Coefficients must be complex and [B, {shape[0]}, {shape[1]}], not "
            f"{list(coefficients.shape)}.",
        )
        return self.shifts.times(self.turned(self.expansion.gains(coefficients)))

    def tails(self, coefficients: Tensor) -> Tails:
        """Those that the taps c [B, K, Q] have if their delays are exact."""
        assert self.responses is not None
        gains = self.turned(self.expansion.in_time(self.responses.tail_mix @ coefficients))
        return Tails(gains, self.responses.tail_filters.expand(gains.shape[0], -1, -1), self.stream)

    def whole_channel(self, coefficients: Tensor) -> LinkOperator:
        """`channel`, with the tails if the link has exact delays."""
        taps = self._taps(coefficients)
        if self.responses and self.propagation.exact_delays:
            taps = replace(taps, tails=self.tails(coefficients))
        return self._operator(taps)

    def with_pilot(self, x: Tensor) -> Tensor:
        """g·x + √ρ·p for the data [B, d], each stream with its own pilot: [B, m]."""
        by_frame = self.pilot.placed(x).unflatten(0, (-1, self.antennas.streams))
        return (self.data_gain * by_frame + self.pilot_symbols).flatten(0, 1)

    def sent_pilot(self, frames: int) -> Tensor:
        """S·√ρ·p, [frames·streams, M]."""
        return self.waveform(self.pilot_symbols).repeat(frames, 1)

    def echoes(self, signal: Tensor) -> Tensor:
        """A sent signal [B, M] as each delay mode passes it, [B, K, M]."""
        delayed = self.at_lags(signal) * self.shifts.gains
        modes = self.expansion.delay_modes
        if modes.shape[0] == modes.shape[1] and self.responses is None:
            return delayed
        pairs = modes.T @ torch.view_as_real(delayed).flatten(2)
        return torch.view_as_complex(pairs.unflatten(2, (-1, 2)))

    def at_lags(self, values: Tensor) -> Tensor:
        """[B, M] to [B, lags, M]."""
        source = self.shifts.source.expand(values.shape[0], -1, -1)
        return values.gather(1, source.flatten(1)).reshape(source.shape)

    def sent_variance(self, variance: Tensor) -> Tensor:
        """Σ_m |S[i, m]|²·v_m: the data's [B, d] to [B, M]."""
        return _sent_variance(self.waveform, self.pulse_power, self.pilot.placed(variance))

    def weighted_mean(self, values: Tensor) -> Tensor:
        """The mean of `values` [B, M] over the samples, weighted by their power: [B, 1]."""
        return (values @ self.envelope / self.envelope.sum())[:, None]

    def moving_average(self, values: Tensor) -> Tensor:
        """`values` [B, M], smoothed over a segment or two."""
        windows = self.smoothing_windows.to(values)
        return (values @ windows.T / windows.sum(1)) @ windows


def require_pilot(name: str, link: Link) -> Pilot:
    if link.pilot is None:
        raise InputError(
            f"{name} estimates the channel, and needs a link with a waveform and a pilot. Set "
            "pilot_share, such as 0.1, or a pilot_layout. Outside a comparison, the flag "
            "--pilot-share sets it too."
        )
    return link.pilot


def require_code(name: str, code: Code | None) -> Code:
    if code is None:
        raise InputError(
            f"{name} takes a decoder's feedback, and needs a coded link. Set code_rate "
            "(--code-rate), such as 0.5."
        )
    return code


def _segment_length(waveform: Waveform) -> float:
    """In samples."""
    window = waveform.window()
    return _SEGMENT_SYMBOLS * window.hop * window.count / waveform.size


def _smoothing_windows(waveform: Waveform) -> Tensor:
    gaps = max(round(waveform.samples / _segment_length(waveform) / _WINDOW_SPACING), 1)
    position = torch.linspace(0, gaps, waveform.samples, dtype=torch.float64)
    return (1 - (position - torch.arange(gaps + 1)[:, None]).abs()).clamp(min=0)


@torch.no_grad()
def _centres(waveform: Waveform, pulse_power: Tensor) -> Tensor:
    """In samples. Symbols that all span the frame, as AFDM's do, share one centre."""
    window = waveform.window()
    pulses = window.taps.square()[:, None] * pulse_power[window.rows()].double()
    offsets = torch.arange(len(pulses)).to(pulses) @ pulses / pulses.sum(0)
    return (window.hop * torch.arange(window.count).to(pulses)[:, None] + offsets).flatten()


def _sent_variance(waveform: Waveform, pulse_power: Tensor, variance: Tensor) -> Tensor:
    window = waveform.window()
    squared = Window(window.taps.square(), window.period, window.hop, window.count, window.shift)
    return squared.overlap_add(variance.unflatten(1, (window.count, -1)) @ pulse_power.T)
