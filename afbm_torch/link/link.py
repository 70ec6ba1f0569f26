"""A link: a transmitter, a propagation and a front end, and the frames that they make."""

import copy
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from afbm_torch.arguments import all_parameters
from afbm_torch.channels.antennas import Antennas
from afbm_torch.channels.base import ChannelSource
from afbm_torch.channels.correlation import correlation_pair
from afbm_torch.channels.hardware.amplifier import Amplifier, Response
from afbm_torch.channels.hardware.base import RECEIVER, TRANSMITTER, Hardware
from afbm_torch.channels.model import ChannelModel
from afbm_torch.channels.propagation import DoublyDispersiveChannel, Paths, Taps
from afbm_torch.errors import require, require_number
from afbm_torch.link.code import ITERATIONS, Code
from afbm_torch.link.data_channel import DataChannel
from afbm_torch.link.draws import Draws
from afbm_torch.link.fast import FastChannel, of_pairs
from afbm_torch.link.frames import Frames, Impairment, Reception
from afbm_torch.link.front_end import FrontEnd
from afbm_torch.link.layouts.choice import SUPERIMPOSED, LayoutChoice, layout_for
from afbm_torch.link.mimo import LinkOperator, pairs_of
from afbm_torch.link.pilot import Pilot, PilotSequence
from afbm_torch.link.radios import Sending, sorted_parts
from afbm_torch.link.transmitter import Transmitter
from afbm_torch.modulation import Constellation, Modulation
from afbm_torch.waveforms.base import Waveform
from afbm_torch.waveforms.oversampling import is_filtered

_OWN_STAGE = (
    "Its frames come from its own propagation and front end, of which a detector's H is made. "
    "Subclass at.ChannelModel, at.Waveform or at.Hardware, or call the parts yourself, as in "
    "docs/guides/your-own-channels.md."
)


class LinkWarning(UserWarning):
    """Warns of a link that works, but probably not as you meant. Filter it like any warning.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=at.LinkWarning):
        ...     at.Link(at.AFBM(), at.ChannelModel(max_doppler=8))
        Traceback (most recent call last):
        afbm_torch.link.link.LinkWarning: The chirp condition fails: ...
    """


class Link(nn.Module):
    """A simulated link, which makes frames: a transmitter, a channel and a receiver's front end.

    Each of those parts also works alone:

        s = link.transmitter(bits)
        r = link.propagation(s, paths)
        y = link.front_end(r)

    The parts are made to fit each other. For other ones, build a new link.

    Args:
        waveform: Such as `at.AFBM()`.
        channel: What draws the paths: an `at.ChannelModel` or an `at.Scene`. By default it is the
            paper's model, with three paths.
        modulation: A name such as "16qam", or an `at.Constellation`.
        domain: What a detector observes: "filtered", "time" or "affine". By default it is the
            waveform's own.
        pilot_share: ρ, the share of a frame's energy that goes to its pilots. By default there is
            no superimposed pilot, and other layouts leave each data symbol the energy 1.
        pilot_layout: "superimposed" adds the pilot to every symbol. "embedded" puts one amid empty
            guards, for AFDM, OTFS and AFBM. "dmrs" is 5G's, for OFDM and DFT-s-OFDM. A dict gives
            their options, as in `{"type": "dmrs", "symbols": 2}`, and an `at.PilotLayout` your own.
        pilot_sequence: The pilot's symbols, m complex numbers for each stream, at any scale. By
            default they are the layout's. A superimposed pilot's are QPSK from the Gold sequence of
            3GPP TS 38.211 §5.2.1, with c_init = 1.
        code_rate: Makes each user's frame one word of the 5G LDPC code. That needs the extra
            `coding`.
        decoder_iterations: The decoder's iterations per frame, a receiver's feedback included.
        amplifier: An `at.Amplifier` for each stream. The SNR is then that of its output.
            It follows any `tx_hardware`, or may be listed there instead.
        tx_hardware: Each transmitter's impairments in their order, each an `at.Hardware`.
        rx_hardware: The receiver's, which act after the noise.
        users: The number of users; by default 1, or what a file of channels holds.
        tx_antennas: The antennas of each user, each of which sends a stream of its own.
        rx_antennas: The receive antennas. The SNR is one stream's at one antenna.
        user_powers_db: An offset to the SNR for each user, in dB.

    Examples:
        >>> link = at.Link(at.AFBM(), at.ChannelModel(paths=3), "16qam")
        >>> frames = link.frames(range(2))
        >>> y = link.front_end(link.propagation(link.transmitter(frames.bits), frames.paths))
        >>> torch.equal(y, frames.signal)
        True
    """

    def __init__(
        self,
        waveform: Waveform,
        channel: ChannelSource | None = None,
        modulation: Modulation = "qpsk",
        domain: str | None = None,
        *,
        pilot_share: float | None = None,
        pilot_layout: LayoutChoice = SUPERIMPOSED,
        pilot_sequence: PilotSequence | None = None,
        code_rate: float | None = None,
        decoder_iterations: int = ITERATIONS,
        amplifier: Amplifier | None = None,
        tx_hardware: Sequence[Hardware] | None = None,
        rx_hardware: Sequence[Hardware] | None = None,
        users: int | None = None,
        tx_antennas: int | None = None,
        rx_antennas: int | None = None,
        user_powers_db: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        require(isinstance(channel, ChannelSource | None), "channel must be an at.ChannelModel.")
        self.channel = channel or ChannelModel()
        given = {"users": users, "tx": tx_antennas, "rx": rx_antennas}
        counts = {name: count for name, count in given.items() if count is not None}
        antennas = replace(self.channel.antennas or Antennas(), **counts)
        self._user_powers_db = _checked_powers(user_powers_db, antennas.users)
        require(isinstance(waveform, Waveform), "waveform must be an afbm_torch.Waveform.")
        amplifier, self.radios = sorted_parts(amplifier, tx_hardware, rx_hardware)
        self.transmitter = Transmitter(
            waveform,
            modulation,
            pilot_share=pilot_share,
            pilot_sequence=pilot_sequence,
            pilot_layout=layout_for(pilot_layout, waveform, self.channel, antennas.streams),
            code_rate=code_rate,
            decoder_iterations=decoder_iterations,
            amplifier=amplifier,
            antennas=antennas,
        )
        earliest, latest = self.channel.delay_span
        self.propagation = DoublyDispersiveChannel(
            waveform,
            latest,
            min_delay=earliest,
            exact_delays=self.channel.exact_delays,
            antennas=antennas,
        )
        self.front_end = FrontEnd(waveform, domain)
        self.channel.require_waveform(waveform)
        self.channel.require_link(
            antennas, waveform.samples * float(self.propagation.elapsed()[-1])
        )
        self.propagation.require_delay(self.channel.max_delay, self.channel.fractional_delays)
        self.propagation.require_span(earliest, latest, self.channel.has_sinc_taps)
        self.register_load_state_dict_pre_hook(_migrate_state)
        for concern in self._concerns():
            warnings.warn(concern, LinkWarning, stacklevel=2)

    def __setattr__(self, name: str, value: Any) -> None:
        is_there = name in vars(self) or name in self._modules
        require(
            not (is_there and name in ("propagation", "front_end")),
            f"A link's {name} cannot be replaced. {_OWN_STAGE}",
        )
        # A subclass may keep the arguments that a link does not.
        is_idle = type(self) is Link and name != "channel"
        is_argument = name in all_parameters(Link) and (is_there or is_idle)
        require(
            not is_argument and not isinstance(getattr(type(self), name, None), property),
            f"A link's {name} cannot be set. Build a new link with it.",
        )
        super().__setattr__(name, value)

    @property
    def waveform(self) -> Waveform:
        return self.transmitter.waveform

    @property
    def constellation(self) -> Constellation:
        return self.transmitter.constellation

    @property
    def code(self) -> Code | None:
        return self.transmitter.code

    @property
    def pilot(self) -> Pilot | None:
        return self.transmitter.pilot

    @property
    def amplifier(self) -> Amplifier | None:
        return self.transmitter.amplifier

    @property
    def tx_hardware(self) -> tuple[Hardware, ...]:
        """With any amplifier."""
        others = tuple(self.radios.parts(TRANSMITTER)) if self.radios else ()
        return others or ((self.amplifier,) if self.amplifier else ())

    @property
    def rx_hardware(self) -> tuple[Hardware, ...]:
        return tuple(self.radios.parts(RECEIVER)) if self.radios else ()

    @property
    def antennas(self) -> Antennas:
        return self.transmitter.antennas

    @property
    def user_powers_db(self) -> list[float]:
        return list(self._user_powers_db)

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and the columns of a frame's H."""
        return self.antennas.rx * self.front_end.size, self.transmitter.symbols

    @property
    def domain(self) -> str:
        return self.front_end.domain

    @property
    def pilot_share(self) -> float:
        return 0.0 if self.pilot is None else self.pilot.stated_share()

    @property
    def information_bits(self) -> int:
        """Of a frame, over all users."""
        return self.transmitter.information_bits

    @property
    def energy(self) -> int:
        """Of a frame, over all streams: 1 for each symbol, be it data, a pilot or a guard."""
        return self.antennas.streams * self.waveform.size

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

    def transmit(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Bits [B, m, bits per symbol] to the samples that are sent, [B, M]: its `transmitter`.

        With several antennas, bits [B, streams·m, bits per symbol] give [B, streams, M]. Of the
        hardware it applies only the amplifier, as other parts draw numbers for each of `frames`.
        """
        return self.transmitter(bits, dtype)

    def effective_channel(self, paths: Paths, domain: str | None = None) -> LinkOperator:
        """The operator H [B, n, m] of these `paths`, in the precision of their gains.

        It has a column for every symbol, pilots and guards too. `for_data` gives a detector's H.
        """
        self._require_own_parts()
        self.propagation.require_antennas(paths)
        dtype = torch.promote_types(paths.gains.dtype, torch.complex64)
        taps = self.propagation.taps(paths.by_pair(), dtype)
        return of_pairs(FastChannel(self.waveform, taps, domain or self.domain), self.antennas)

    def for_data(self, H: LinkOperator) -> LinkOperator | DataChannel:
        """The columns of an `effective_channel` that carry data, times the data's amplitude."""
        if not self.pilot:
            return H
        gain = self.pilot.data_gain.to(H.dtype.to_real()).expand(H.shape[0])
        return self.pilot.data_columns(H.times(gain))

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
        """Simulate frames. A frame depends only on the seed, the stream and its index.

        The paths are drawn first, so links that differ only in waveform get the same ones.

        Args:
            indices: The numbers of the B frames, such as `range(16)`.
            seed: Another seed gives other frames.
            stream: "train", "validation" or "test". They share no frame.
            importance_sampling: Draw deep fades more often. Weight each frame by its `weight`.
            dtype: torch.complex64 or torch.complex128.
            bits: Your own bits to send through the same paths and noise, [B, m, bits per symbol].
                On a coded link they are the information bits, [B, k].

        Returns:
            The frames, which can be observed at any SNR.
        """
        self._require_own_parts()
        draws = Draws(self.transmitter, indices, seed, stream, dtype)
        paths, known_paths, weight = draws.paths(
            self.channel, self._user_powers_db, importance_sampling
        )
        payload, response = draws.payload(bits), self.transmitter.response()
        true = self.effective_channel(paths)
        known = true if known_paths is None else self.effective_channel(known_paths)
        powers = [10 ** (db / 10) for db in self._user_powers_db]
        mean_power = self.antennas.tx * sum(powers)
        impairment = response and Impairment.of(response, known.received_power, mean_power)

        taps, hardware = pairs_of(true).taps, None
        arriving = partial(self._arriving, payload.bits, paths, taps, draws, response)
        if self.radios:
            ideal = self._by_pair(self.transmitter.linear, payload.bits, paths, taps, draws)
            batch = Sending(draws, payload, self.propagation, self.channel, powers, paths, response)
            hardware, gains, received = self.radios.impaired(batch, true.front_end, ideal, arriving)
            true, known = (of_pairs(pairs_of(H).times(gains), self.antennas) for H in (true, known))
            samples = hardware.arriving.squeeze(1) if self.antennas.is_single else hardware.arriving
        else:
            samples = received = arriving()
        signal = true.front_end(received).flatten(1)
        if self.pilot:
            echo = known.apply(self.pilot(signal.new_zeros(payload.bits.shape[:2])))
            signal, hardware = signal - echo, hardware and replace(hardware, pilot=echo)
        return Frames(
            bits=payload.bits,
            H=self.for_data(known),
            paths=paths,
            signal=signal,
            noise=true.front_end(payload.noise).flatten(1),
            weight=weight,
            uniform=payload.uniform,
            air=Reception(true.in_domain("time"), samples, payload.noise),
            code=self.code,
            information=payload.information,
            impairment=impairment,
            hardware=hardware,
        )

    def without_pilot(self) -> "Link":
        """A link with the same other parts, whose frames give all energy to the data.

        The places of pilots and guards stay empty, so that it sends the same bits.
        """
        twin = self._twin()
        twin.transmitter.pilot = self.pilot.silenced() if self.pilot and self.pilot.layout else None
        return twin

    def without_hardware(self) -> "Link":
        """A link with the same other parts, of which the amplifier is one."""
        twin = self._twin()
        twin.radios = None
        return twin

    def _twin(self) -> "Link":
        shared = self.waveform, self.channel, self.code, self.amplifier, self.pilot, self.radios
        return copy.deepcopy(self, {id(part): part for part in shared})

    def describe(self) -> str:
        pilot = f" with {self.pilot.describe()}" if self.pilot else ""
        size = self.transmitter.symbols // self.antennas.streams
        return (
            f"{self.waveform.label}: {size} {self.constellation.name} symbols in "
            f"{self.waveform.samples} samples{pilot}, {self.domain} domain; "
            f"{self.channel.describe(self.waveform)}{self._further_parts()}"
        )

    def _require_own_parts(self) -> None:
        """Frames are made from the taps and the domain, and would pass by any other change."""
        propagation, front_end = self.propagation, self.front_end
        is_hooked = propagation._forward_hooks or propagation._forward_pre_hooks
        is_patched = "forward" in vars(propagation) or "adjoint" in vars(front_end)
        require(
            type(propagation) is DoublyDispersiveChannel and not (is_hooked or is_patched),
            f"A link's propagation and front end cannot be changed. {_OWN_STAGE}",
        )
        require(
            propagation.waveform is front_end.waveform is self.waveform
            and propagation.antennas == self.antennas,
            "The link's parts no longer share one waveform and antennas. Build a new link.",
        )
        require(
            not self.radios or type(self.transmitter).forward is Transmitter.forward,
            "Hardware would pass by your transmitter's forward. Make your change an at.Hardware.",
        )

    def _arriving(
        self, bits: Tensor, paths: Paths, taps: Taps, draws: Draws, response: Response | None
    ) -> Tensor:
        """The samples without noise, and without any hardware but the amplifier."""
        antennas = self.antennas
        by_pair = self._by_pair(lambda *x: self.transmitter(*x, response), bits, paths, taps, draws)
        return antennas.sum_by_receiver(by_pair).unflatten(0, (-1, *antennas.axis(antennas.rx)))

    def _by_pair(
        self, send: Callable[..., Tensor], bits: Tensor, paths: Paths, taps: Taps, draws: Draws
    ) -> Tensor:
        """[B·pairs, M]. Lags outside a prefix of a stated length hear other frames."""

        def sent(bits: Tensor) -> Tensor:
            return self.antennas.from_streams(send(bits, draws.dtype).flatten(0, -2))

        by_pair = taps.apply(sent(bits))
        if not taps.leaks:
            return by_pair
        before, after = sent(torch.cat(draws.neighbours(self.transmitter.symbols))).chunk(2)
        return by_pair + self.propagation.from_neighbours(before, after, paths.by_pair())

    def _concerns(self) -> list[str]:
        waveform, found = self.waveform, self.channel.concerns(self.waveform)
        found += self.radios.concerns() if self.radios else []
        if (
            self.domain == "filtered"
            and waveform.default_domain == "time"
            and is_filtered(waveform)
        ):
            found.append(
                "Under this filter the noise in the filtered domain may be far from white, which "
                "the detectors assume. Use the time domain."
            )
        at_receiver, at_user = correlation_pair(self.channel.correlation)
        is_felt = (at_receiver and self.antennas.rx > 1) or (at_user and self.antennas.tx > 1)
        if self.channel.correlation and not is_felt:
            found.append(
                "The channel's correlation has no effect, as each end that it applies to has one "
                "antenna. Set rx_antennas or tx_antennas."
            )
        is_own = not type(waveform).__module__.startswith("afbm_torch.")
        if is_own and not 0.8 < (energy := waveform.mean_energy()) < 1.25:
            found.append(
                f"A symbol of {type(waveform).__name__} has the energy {energy:.2g}, so the SNR "
                "is not E_s/N_0. Scale its columns to 1."
            )
        return found

    def _further_parts(self) -> str:
        text = "" if self.antennas.is_single else f"; {self.antennas.describe()}"
        if self.channel.max_delay > self.prefix_length:
            text = f"; paths past the prefix of {self.prefix_length} samples interfere{text}"
        if any(self._user_powers_db):
            text += f", user powers of {', '.join(f'{db:g}' for db in self._user_powers_db)} dB"
        if self.code:
            text += f"; LDPC code of {self.code.information_bits} in {self.code.length} bits"
        if self.amplifier and len(self.tx_hardware) == 1:
            text += f"; {self.amplifier.describe()}"
        if self.radios:
            text += f"; {self.radios.describe()}"
        return text


def _checked_powers(given: Sequence[float] | None, users: int) -> tuple[float, ...]:
    if given is None:
        return (0.0,) * users
    offsets = np.ravel(given).tolist()
    require(users > 1, "user_powers_db needs several users. Set users, or change the SNR instead.")
    require(
        len(offsets) == users,
        f"user_powers_db must hold one value for each of the {users} users, not {offsets}.",
    )
    for offset in offsets:
        require_number("A value of user_powers_db", offset, -60, 60)
    return tuple(map(float, offsets))


def _migrate_state(_: Link, state: dict[str, Any], prefix: str, *__: Any) -> None:
    """In checkpoints before version 4, a link held the transmitter's parts itself."""
    for key in [key for key in state if key.startswith(prefix)]:
        own = key.removeprefix(prefix)
        if own.startswith(("pilot.", "amplifier.")):
            state[f"{prefix}transmitter.{own}"] = state.pop(key)
        elif own.startswith("propagation.waveform."):
            state.setdefault(prefix + own.replace("propagation", "transmitter", 1), state[key])
