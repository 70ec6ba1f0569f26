"""A detector's figures on the validation frames."""

from dataclasses import dataclass, field
from statistics import fmean

import torch
from torch import Tensor

from afbm_torch import processes
from afbm_torch.receivers.calling import wrong_bits
from afbm_torch.training.data import Part


@dataclass(frozen=True)
class Validation:
    rates: dict[str, Tensor]
    """By link: each frame's weighted bit error rate, after any decoder."""
    loss: float
    nmse: float | None = None
    """A receiver's weighted mean."""
    blers: dict[str, float] = field(default_factory=dict)
    """Of the coded links."""

    @property
    def bers(self) -> dict[str, float]:
        return {label: rates.mean().item() for label, rates in self.rates.items()}

    @property
    def frame_rates(self) -> Tensor:
        """The mean over the links, whose frames of one index are not independent."""
        return torch.stack(list(self.rates.values())).mean(0)

    @property
    def ber(self) -> float:
        return self.frame_rates.mean().item()


@dataclass
class Scores:
    """Collects a validation, batch by batch."""

    _found: dict[str, dict[int, tuple[float, float]]] = field(default_factory=dict)
    _nmses: list[float] = field(default_factory=list)
    _blocks: list[tuple[str, float]] = field(default_factory=list)

    def add_channel(self, part: Part, nmse: Tensor) -> None:
        self._nmses += (nmse * part.frames.weight).tolist()

    def add(self, part: Part, llr: Tensor, losses: Tensor, detector: object = None) -> None:
        wrong = wrong_bits(detector, llr, part.frames)
        rates = wrong.double().mean(1) * part.frames.weight
        if part.frames.code:
            self._blocks += [(part.label, x) for x in (wrong.any(1) * part.frames.weight).tolist()]
        pairs = zip(rates.tolist(), losses.tolist(), strict=True)
        self._found.setdefault(part.label, {}).update(zip(part.indices, pairs, strict=True))

    def gathered(self) -> Validation:
        """The same in every process, all of which must call it."""
        found: dict[str, dict[int, tuple[float, float]]] = {}
        for share in processes.gather(self._found):
            for label, frames in share.items():
                found.setdefault(label, {}).update(frames)
        rates, losses = {}, []
        for label, frames in found.items():
            table = torch.tensor([frames[i] for i in sorted(frames)], dtype=torch.float64)
            rates[label], loss = table.unbind(1)
            losses.append(loss)
        nmses = [nmse for share in processes.gather(self._nmses) for nmse in share]
        blocks = [block for share in processes.gather(self._blocks) for block in share]
        blers = {label: fmean(x for own, x in blocks if own == label) for label in dict(blocks)}
        nmse = fmean(nmses) if nmses else None
        return Validation(rates, torch.cat(losses).mean().item(), nmse, blers)
