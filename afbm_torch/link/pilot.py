"""A known sequence that is added to the symbols."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from afbm_torch.errors import InputError, require, require_positive
from afbm_torch.link.gold import gold_bits
from afbm_torch.modulation import constellation

PilotSequence = Tensor | np.ndarray | Sequence[complex] | Sequence[Sequence[float]]
# Gives the share about the same pace as the sequence under one learning rate.
_SHARE_RATE = 4.0


class Pilot(nn.Module):
    """The symbols √(1 − ρ)·x + √ρ·p, which have the mean energy of x.

    Each of the `streams` has its own part of the `size` symbols of p. The parameters are frozen
    until you call `requires_grad_()`.
    """

    def __init__(
        self, size: int, share: float, sequence: PilotSequence | None = None, streams: int = 1
    ) -> None:
        super().__init__()
        require_positive("pilot_share", share, 1)
        require(share < 1, "pilot_share must be below 1, or no energy is left for the data.")
        self._first_share, self._default = share, torch.view_as_real(gold_qpsk(size))
        pairs = self._default.clone() if sequence is None else _as_pairs(sequence, size)
        self._streams = streams
        require(
            pairs.reshape(streams, -1).any(1).all(),
            "pilot_sequence is all 0 for a stream, whose channel could then not be estimated.",
        )
        self.pairs = nn.Parameter(pairs, requires_grad=False)
        self.share_change = nn.Parameter(torch.zeros((), dtype=pairs.dtype), requires_grad=False)

    @property
    def share(self) -> Tensor:
        """ρ. What is learned is a factor on its odds."""
        grown = self._first_share * (_SHARE_RATE * self.share_change).exp()
        return grown / (grown + (1 - self._first_share))

    @property
    def sequence(self) -> Tensor:
        """p, [streams·m], with a mean energy of 1 in each stream."""
        pairs = self.pairs.unflatten(0, (self._streams, -1))
        scales = pairs.square().sum(2).mean(1).rsqrt()
        return torch.view_as_complex(pairs * scales[:, None, None]).flatten()

    @property
    def data_gain(self) -> Tensor:
        """√(1 − ρ)"""
        return (1 - self.share).sqrt()

    def forward(self, x: Tensor) -> Tensor:
        """[..., streams·m] to the same. Symbols [..., m] are taken as the first stream's."""
        sequence, size = self.sequence, len(self.pairs) // self._streams
        sequence = sequence[:size] if x.shape[-1] == size else sequence
        return self.data_gain * x + (self.share.sqrt() * sequence).to(x.dtype)

    def stated_share(self) -> float:
        """ρ as it was given, to the last digit, until it is learned."""
        return self.share.item() if self.share_change else self._first_share

    def arguments(self) -> dict[str, object]:
        """The arguments of a `Link` that has this pilot."""
        pairs = self.pairs.detach().cpu()
        return {
            "pilot_share": self.stated_share(),
            "pilot_sequence": None if torch.equal(pairs, self._default) else pairs.tolist(),
        }


def gold_qpsk(size: int) -> Tensor:
    """QPSK symbols from the Gold sequence of 3GPP TS 38.211, section 5.2.1, with c_init = 1."""
    return constellation("qpsk").map(gold_bits(2 * size, 1).reshape(size, 2), torch.complex128)


def _as_pairs(sequence: PilotSequence, size: int) -> Tensor:
    remedy = f"pilot_sequence must be {size} finite complex numbers or [real, imaginary] pairs"
    try:
        values = torch.as_tensor(sequence, dtype=torch.complex128).detach().cpu().resolve_conj()
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{remedy}.") from error
    is_pairs = values.shape == (size, 2) and not values.imag.any()
    require(
        is_pairs or values.shape == (size,),
        f"{remedy}, not {list(values.shape)}. A learned one fits only its own frame: for the "
        "default sequence, set link.pilot_sequence to null.",
    )
    require(values.isfinite().all() and values.any(), f"{remedy}, and not all 0.")
    return (values.real if is_pairs else torch.view_as_real(values)).contiguous().clone()
