"""Linear systems in which the pairs of antennas of one user share half of their unknowns.

Each pair has its own gains, and all have the same delays and Dopplers. Eliminating the gains leaves
a Schur complement, which is summed over the pairs. So each pair can go on to solve its own system
as a single link would, with the others' evidence added to it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from afbm_torch.channels.antennas import Antennas


@dataclass(frozen=True)
class SharedSystem:
    """Real and symmetric, [B·pairs, n, n]. The second half of the unknowns is shared."""

    matrix: Tensor
    """A pair's own, with what the user's other pairs say of the shared unknowns."""
    antennas: Antennas
    elimination: Tensor | None
    """[B·pairs, n/2, n]: from a right side to that of the Schur complement."""

    @classmethod
    def of(cls, gram: Tensor, prior: Tensor, antennas: Antennas) -> "SharedSystem":
        """`prior` [n] is the precision of each unknown, which a shared one gets only once."""
        matrix, half = gram + prior.diag(), len(prior) // 2
        if antennas.pairs_per_user == 1:
            return cls(matrix, antennas, None)
        coupling = torch.linalg.solve_ex(matrix[:, :half, :half], gram[:, :half, half:]).result
        identity = torch.eye(half, dtype=gram.dtype, device=gram.device).expand_as(coupling)
        elimination = torch.cat([-coupling.mT, identity], 2)
        others = _of_others(elimination @ gram[:, :, half:], antennas)
        return cls(matrix + pad(others, (half, 0, half, 0)), antennas, elimination)

    def right_side(self, own: Tensor) -> Tensor:
        """The one that goes with `matrix`, from each pair's `own` [B·pairs, n, 1]."""
        if self.elimination is None:
            return own
        others = _of_others(self.elimination @ own, self.antennas)
        return own + pad(others, (0, 0, others.shape[1], 0))

    def pair_sum(self, by_unknown: Tensor) -> Tensor:
        """[B·pairs, n] to [B·pairs], so that a sum over the pairs counts each unknown once."""
        own, shared = by_unknown.chunk(2, 1)
        return own.sum(1) + shared.sum(1) / self.antennas.pairs_per_user


def as_of_one_pair(energy: Tensor, antennas: Antennas) -> Tensor:
    """The energy that noise reaches as rarely in one pair as it reaches this one in a user's all.

    Over A pairs the noise's energy e has the tail exp(−e)·Σ_{k<A} e^k/k!. So one threshold serves
    any number of antennas.
    """
    if antennas.pairs_per_user == 1:
        return energy
    total = antennas.user_sum(energy)
    k = torch.arange(antennas.pairs_per_user, dtype=energy.dtype, device=energy.device)
    terms = k * (total[..., None] + 1e-30).log() - k.clamp(min=1).log().cumsum(0)
    return total - terms.logsumexp(-1)


def _of_others(by_pair: Tensor, antennas: Antennas) -> Tensor:
    return antennas.user_sum(by_pair) - by_pair
