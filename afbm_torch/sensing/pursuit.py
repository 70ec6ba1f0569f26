"""The two steps of the path search. The radar takes the first, and has its own second in `fit`.

It is Newtonised orthogonal matching pursuit: Mamandipoor, Ramasamy and Madhow, IEEE Trans. Signal
Process. 64(19), 2016. It fits z ≈ Σ g·b(τ, f) in white noise. A `Dictionary` says what z and the
responses b are: samples for the radar, and the taps' coefficients for the receiver.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from afbm_torch.channels.antennas import Antennas
from afbm_torch.channels.propagation import Paths
from afbm_torch.sensing.sharing import SharedSystem
from afbm_torch.sensing.spans import Spans
from afbm_torch.tensors import power

SEARCH_POINTS = 4
"""In each sample of delay, and in each cycle of Doppler."""
_LONGEST_STEP = 0.3


class Map(NamedTuple):
    """The matched filter on a grid."""

    delays: Tensor
    """[D]"""
    dopplers: Tensor
    """[F]"""
    matched: Tensor
    """bᴴ·e, [B, D, F]."""
    energies: Tensor
    """‖b‖², which broadcasts to that shape."""

    @property
    def explained(self) -> Tensor:
        """|bᴴ·e|²/‖b‖²: the energy of e that one path at each point would explain."""
        return power(self.matched) / self.energies


class Dictionary(ABC):
    observed: Tensor
    """z, [B, ...]."""
    spans: Spans
    antennas: Antennas
    """B counts their pairs. Those of one user find the same delays and Dopplers."""
    damping: tuple[float, float, float, float]
    """Of a Gauss-Newton step: as by a prior on each of the four `directions`."""

    @abstractmethod
    def correlate(self, residual: Tensor) -> Map:
        """For e in the shape of z."""

    @abstractmethod
    def directions(self, paths: Paths) -> Tensor:
        """b, j·b, g·∂b/∂τ and g·∂b/∂f: [B, 4, paths, ...]."""

    def no_paths(self) -> Paths:
        none = self.observed.flatten(1)[:, :0]
        return Paths(none, none.real, none.real)


def with_new_path(dictionary: Dictionary, paths: Paths, residual: Tensor) -> Paths:
    """One more, at the peak of the residual's map. A user's pairs of antennas sum their maps."""
    found = dictionary.correlate(residual)
    peak = dictionary.antennas.user_sum(found.explained.flatten(1)).argmax(1, keepdim=True)
    energy = found.energies.expand_as(found.matched).flatten(1).gather(1, peak)
    row, column = peak // len(found.dopplers), peak % len(found.dopplers)
    gain = found.matched.flatten(1).gather(1, peak) / energy
    new = Paths(gain, found.delays[row], found.dopplers[column])
    return Paths(*(torch.cat(both, 1) for both in zip(paths, new, strict=True)))


def newton_step(dictionary: Dictionary, paths: Paths) -> tuple[Paths, Tensor]:
    """A Gauss-Newton step on all paths together, and the residual that it predicts."""
    observed, antennas = dictionary.observed, dictionary.antennas
    rows, target = as_real(dictionary.directions(paths).flatten(1, 2)), as_real(observed[:, None])
    gains = torch.cat([paths.gains.real, paths.gains.imag], 1).to(rows)[:, None]
    residual = target - gains @ rows[:, : gains.shape[2]]
    damping = rows.new_tensor(dictionary.damping).repeat_interleave(paths.gains.shape[1])
    system = SharedSystem.of(rows @ rows.mT, damping, antennas)
    step = torch.linalg.solve_ex(system.matrix, system.right_side(rows @ residual.mT)).result
    real, imaginary, later, faster = step.to(paths.delays).reshape(step.shape[0], 4, -1).unbind(1)
    later, faster = (
        antennas.user_mean(x).clamp(-_LONGEST_STEP, _LONGEST_STEP) for x in (later, faster)
    )
    moved = Paths(
        paths.gains + torch.complex(real, imaginary),
        (paths.delays + later).clamp(*dictionary.spans.delays),
        (paths.dopplers + faster).clamp(*dictionary.spans.dopplers),
    )
    return moved, as_complex(residual - step.mT @ rows, observed)


def at_frame_start(paths: Paths, middle: float | Tensor, amplitude: Tensor) -> Paths:
    """The gains times `amplitude` [B, 1], with the phases that `link.propagation` takes.

    A dictionary refers them to the time `middle`, where a phase and a Doppler are least entangled.
    """
    angles = 2 * torch.pi * middle * paths.dopplers
    turns = torch.polar(amplitude.to(angles).expand_as(angles), angles)
    return paths._replace(gains=paths.gains * turns)


def strongest_first(paths: Paths, is_present: Tensor, antennas: Antennas) -> Paths:
    """The others become unused slots, in which every field is 0."""
    present = Paths(*(field.where(is_present, 0) for field in paths))
    order = antennas.user_sum(power(present.gains)).argsort(1, descending=True)
    return Paths(*(field.gather(1, order) for field in present)).by_user(antennas)


def as_real(values: Tensor) -> Tensor:
    """[B, n, ...] to [B, n, real pairs]. Close paths at a high SNR need double precision."""
    return torch.view_as_real(values.resolve_conj()).flatten(2).double()


def as_complex(pairs: Tensor, like: Tensor) -> Tensor:
    return torch.view_as_complex(pairs.to(like.real.dtype).reshape(*like.shape, 2))
