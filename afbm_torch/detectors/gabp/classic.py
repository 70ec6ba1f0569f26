"""Classic GaBP: the stages under a constant schedule."""

from torch import Tensor

from afbm_torch.detectors.base import MAX_LAYERS
from afbm_torch.detectors.gabp.controls import Plan, Schedule
from afbm_torch.detectors.gabp.scheduled import ScheduledGaBP
from afbm_torch.errors import require_integer, require_positive


class GaBP(ScheduledGaBP):
    """Classic GaBP: α = 1, and `damping` is β, the weight of the new estimate.

    Override any of the stages `start`, `cancel`, `messages`, `combine`, `extrinsic`, `denoise` and
    `damp`, or the whole `layer`. `backend` is "fused" (the CPU kernel), "torch", or "auto" for the
    kernel wherever it gives the same result, which excludes a changed stage.

    With `strong_edges` k, only the k strongest edges of each column carry these messages, and the
    rest are approximated. That is several times as fast on AFBM, where 16 lose next to nothing.

    With several receive `antennas`, each observation at all of them is one vector node. A link's
    operator knows its antennas. A plain `H` needs the keyword, and its rows antenna by antenna.
    """

    label = "gabp"

    def __init__(
        self,
        iterations: int = 20,
        damping: float = 0.5,
        modulation: str = "qpsk",
        *,
        strong_edges: int | None = None,
        backend: str = "auto",
        antennas: int | None = None,
    ) -> None:
        require_integer("iterations", iterations, 1, MAX_LAYERS)
        require_positive("damping", damping, 1)
        super().__init__(modulation, backend, strong_edges, antennas)
        self.iterations, self.damping = iterations, damping

    @property
    def layers(self) -> int:  # type: ignore[override]
        return self.iterations

    def plan(self, features: Tensor) -> Plan:
        ones = features.new_ones(features.shape[0], self.iterations)
        constant = Schedule(self.damping * ones, self.damping * ones, alpha=ones)
        return Plan(constant, constant)
