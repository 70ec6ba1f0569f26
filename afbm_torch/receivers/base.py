"""The receivers' common interface."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from afbm_torch.arguments import RemembersArguments
from afbm_torch.channels.propagation import Paths
from afbm_torch.detectors.base import Workload
from afbm_torch.detectors.guards import require_effect
from afbm_torch.detectors.problem import checked_antenna_noise, checked_vectors
from afbm_torch.errors import InputError, require
from afbm_torch.link.code import Feedback
from afbm_torch.link.frames import Frames
from afbm_torch.link.link import Link
from afbm_torch.modulation import Constellation, Modulation, constellation
from afbm_torch.operators.base import Operator
from afbm_torch.receivers.knowledge import Knowledge, require_code, require_pilot
from afbm_torch.receivers.limits import require_tractable
from afbm_torch.tensors import checked_noise, never_compiled


class Estimate(NamedTuple):
    """What a receiver makes of a batch of frames.

    Examples:
        >>> frames = at.load_link("general-joint").frames(range(1))
        >>> estimate = at.load_receiver("general-joint")(*frames.receive(snr_db=20))
        >>> list(estimate.llr.shape), list(estimate.paths.delays.shape), estimate.failed.tolist()
        ([1, 512, 2], [1, 10], [False])
    """

    llr: Tensor
    """[B, m, bits per symbol]: log P(1)/P(0)."""
    channel: Any
    """The `Operator` from the sent symbols to the samples. `dense()` is its matrix [B, M, m], and
    `taps.gains` [B, lags, M] at `taps.lags` [B, lags] are the channel alone, with the prefix's
    phase: r[i] = Σ_ℓ gains[ℓ, i]·s[(i − lag_ℓ) mod M]. With several antennas the gains are
    [B, rx, streams, lags, M]. Your own receiver may give any `Operator`, that matrix, or None."""
    noise_var: Tensor
    """As it was given, or else estimated: [B], or [B, rx] with several receive antennas."""
    paths: Paths | None = None
    """Each field [B, slots], the strongest first, with the offsets of timing and carrier included.
    An unused slot has the gain 0. With several antennas they are [B, users, slots], and the gains
    [B, users, slots, rx, tx]. Under diffuse fading they are only the strongest peaks, and `channel`
    is the better estimate."""
    failed: Tensor | None = None
    """[B] or [B, users]: whether it did not lock. Those LLRs are 0."""
    spent: int = 0
    """The decoder's iterations that the receiver has run. A call fills this in."""
    feedback: Feedback | None = None
    """Where they have got to. `link.code.decode(llr, spent, feedback)` runs the rest."""


class Observation(NamedTuple):
    """All that a receiver is given of a batch, whether it is simulated or read from a file."""

    signal: Tensor
    """The samples r [B, M]; or with `H`, the observations y [B, n]."""
    noise_var: Tensor | None
    link: Link | None = None
    H: Tensor | Operator | None = None


class Receiver(RemembersArguments, nn.Module):
    """The base class of receivers, which go from samples to LLRs without being told the channel.

    A receiver reads only the waveform, the pilot, any code and the largest delay and Doppler from
    its `link`, which `load_receiver` and `train` set. A subclass defines `receive`.

    Args:
        modulation: A name such as "16qam", or an `at.Constellation`.

    Examples:
        This one correlates with the pilot, and then runs LMMSE:

        >>> class Correlator(at.Receiver):
        ...     def receive(self, known, r, noise_var):
        ...         pilot = known.pilot_symbols.expand(len(r), -1)  # √ρ·p
        ...         echoes = known.echoes(known.waveform(pilot))  # [B, K, M], by delay mode
        ...         matched = known.expansion.projected(echoes.conj() * r[:, None])  # [B, K, Q]
        ...         H = known.channel(matched / pilot[0].abs().square().sum())
        ...         y = (r - H.apply(pilot)) / known.data_gain
        ...         llr = at.LMMSE(self.modulation)(y, known.pilot.data_columns(H), 1.0)
        ...         return [at.Estimate(llr, H, noise_var)]
        >>> link = at.Link(at.AFDM(128), at.ChannelModel(max_delay=3), pilot_share=0.5)
        >>> list(Correlator()(*link.frames(range(2)).receive(snr_db=20), link=link).llr.shape)
        [2, 128, 2]
    """

    label = "receiver"
    """The name in tables and figures. A subclass that sets none goes by its class's name."""

    decoder_iterations = 0
    """Those that it runs itself. Evaluation takes them off the final decoder's."""

    fits_feedback = False
    """Whether it sets those by each link, and so takes links with a code and without."""

    off_grid = False
    """Whether its `Knowledge` has margins, and allows for paths between the lags on any link."""

    any_modulation = False
    """Whether it takes its modulation from the link."""

    is_given_channel = False
    """True only for a wrapped detector."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "label" not in vars(cls):
            cls.label = cls.__name__

    def __init__(self, modulation: Modulation = "qpsk") -> None:
        super().__init__()
        self.constellation = constellation(modulation)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "link":  # Not a part, or its parameters would be stored as the receiver's.
            require(isinstance(value, Link | None), "A receiver's link must be an at.Link.")
            vars(self)["_link"] = value
        else:
            require_effect(self, name)
            super().__setattr__(name, value)

    @property
    def link(self) -> Link | None:
        link: Link | None = vars(self).get("_link")
        return link

    @link.setter
    def link(self, link: Link | None) -> None:
        """`__setattr__` does this, as torch would not call a setter with a module."""

    @property
    def modulation(self) -> str | Constellation:
        return self.constellation.modulation

    def forward(
        self, r: Tensor, noise_var: float | Tensor | None = None, *, link: Link | None = None
    ) -> Estimate:
        """Decode a batch of frames. This is what a call runs.

        Args:
            r: The samples of whole frames without their prefixes, [B, M], at any scale. With
                several antennas at either end, they are [B, rx, M].
            noise_var: σ² of a sample, a number or [B]. If the antennas' noises or gains differ,
                it is [B, rx] or [1, rx]. None estimates it for each antenna.
            link: A link in place of the receiver's own.

        Returns:
            The estimate after the last round.
        """
        return self.estimates(r, noise_var, link=link)[-1]

    def estimates(
        self, r: Tensor, noise_var: float | Tensor | None = None, *, link: Link | None = None
    ) -> list[Estimate]:
        """The estimate after each round."""
        link = link or self.link
        if not isinstance(link, Link):
            raise InputError(f"{self.label} needs an at.Link. Set its `link`, or pass link=.")
        own = self.for_link(link)
        found = own.receive(*own._checked(r, noise_var, link))
        require(
            isinstance(found, list) and found and all(isinstance(one, Estimate) for one in found),
            f"{type(self).__name__}.receive must return a list, with one at.Estimate a round.",
        )
        return [one._replace(spent=own.decoder_iterations) for one in found]

    def receive(self, known: Knowledge, r: Tensor, noise_var: Tensor | None) -> list[Estimate]:
        """The algorithm, which a subclass defines.

        Args:
            known: What the receiver knows of the link. Its `expansion` describes the taps by K
                delay modes and Q slow functions, and has `shape` (K, Q), `lags`, `delay_modes` and
                `slow`. Set `off_grid = True` in your class for lags and Dopplers with margins.
            r: The checked samples, [B, M] or [B, rx, M].
            noise_var: σ² as [B] or [B, rx] in float64, or None if it is unknown.

        Returns:
            One estimate for each round.
        """
        raise InputError(f"{type(self).__name__} must define `receive`.")

    def schedule(self) -> dict[str, Tensor]:
        """Values by round, which TensorBoard shows during training."""
        return {}

    def memory(self, link: Link, work: Workload) -> float:
        """Roughly the bytes that `work` takes, so that a job which cannot fit is refused."""
        return 2 * work.dense_bytes

    # The rest is how evaluation, training and the commands run it.

    @property
    def has_layers(self) -> bool:
        """Whether it can give an estimate after each round."""
        return True

    @property
    def stops_early(self) -> bool:
        """Whether a frame may skip rounds."""
        return False

    def for_link(self, link: Link) -> Self:
        """Itself, or a twin with the same weights that has taken its settings from the link."""
        return self

    def require_unknown_noise(self, name: str, link: Link) -> None:
        """Refuse a link on which it cannot estimate the noise, before any work."""

    def require_link(self, name: str, link: Link) -> None:
        """Refuse a link that it cannot run on, before any work. Messages call it `name`."""
        self.require_modulation(name, link)
        require_pilot(name, link)
        require_tractable(link)
        if self.decoder_iterations:
            require_code(name, link.code).left_after(self.decoder_iterations)

    def require_modulation(self, name: str, link: Link) -> None:
        own, sent = self.modulation, link.constellation.modulation
        require(
            own == sent or self.any_modulation,
            f"{name} is built for {own}, but the link sends {sent}. Take one that is built for "
            f"{sent}, with any detector inside it, or set the link's modulation to {own}.",
        )

    def observation(
        self, link: Link, frames: Frames, snr_db: float | Tensor, estimate_noise: bool = False
    ) -> Observation:
        r, noise_var = frames.receive(snr_db)
        return Observation(r, None if estimate_noise else noise_var, link)

    def estimates_from(self, given: Observation, every_round: bool = False) -> list[Estimate]:
        estimates = self.estimates(given.signal, given.noise_var, link=given.link)
        return estimates if every_round else estimates[-1:]

    def on_frames(
        self,
        link: Link,
        frames: Frames,
        snr_db: float | Tensor,
        *,
        every_round: bool = False,
        estimate_noise: bool = False,
    ) -> list[Estimate]:
        """Its last estimate of simulated frames, or that of every round."""
        given = self.observation(link, frames, snr_db, estimate_noise)
        estimates, shape = self.estimates_from(given, every_round), frames.bits.shape
        for llr in (estimate.llr for estimate in estimates):
            require(
                isinstance(llr, Tensor) and llr.shape == shape and llr.is_floating_point(),
                f"{self.label} must return real LLRs of shape {list(shape)} for this link.",
            )
        return estimates

    @never_compiled
    def _checked(
        self, given: object, noise_var: object, link: Link
    ) -> tuple[Knowledge, Tensor, Tensor | None]:
        if torch.compiler.is_exporting():  # A graph cannot check its input.
            assert isinstance(given, Tensor)
            known = Knowledge.of(link, torch.zeros(0, dtype=given.dtype), self.off_grid)
            return known, given, None if noise_var is None else checked_noise(noise_var, given)
        self.require_modulation(self.label, link)
        shape = *link.antennas.axis(link.antennas.rx), link.waveform.samples
        wanted = f"[B, {', '.join(map(str, shape))}]"
        r = checked_vectors("r", given, wanted)
        require(len(r), "r holds no frames. Pass at least one.")
        require(
            r.shape[1:] == shape,
            f"r must be {wanted} for {link.waveform.label}, not {list(r.shape)}. Give the "
            "samples of whole frames, without prefixes and before any filter bank. For other sizes "
            "or antennas, pass link=.",
        )
        require(
            r.device == link.waveform.device,
            f"r is on {r.device} and the link on {link.waveform.device}. Move one.",
        )
        require(r.is_complex(), "r must be complex baseband samples. Join its two parts.")
        r = r.to(torch.promote_types(r.dtype, torch.complex64))
        noise = None if noise_var is None else checked_antenna_noise(noise_var, r)
        require(
            noise is None or noise.shape[1:] in ((), (link.antennas.rx,)),
            f"noise_var must be a number, [B] or [B, {link.antennas.rx}] for this link's antennas.",
        )
        return Knowledge.of(link, r, self.off_grid), r, noise
