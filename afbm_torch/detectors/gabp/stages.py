"""GaBP, stage by stage. docs/reference/algorithms.md has the stages on one page.

After Ranasinghe, Chang and Abreu, "Low-Complexity Receiver Design for Affine Filter Bank
Modulation", arXiv:2506.17010, whose steps the docstrings name. The edge (n, m) joins observation n
and symbol m, and tensors are [B, n, m] unless stated. On a CPU, B may be only a part of the batch.
"""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from afbm_torch.copies import copied_by_kernel
from afbm_torch.detectors.base import Detector
from afbm_torch.detectors.gabp.controls import Control, Plan
from afbm_torch.detectors.gaussians import Belief, Gaussian
from afbm_torch.tensors import power


@dataclass(frozen=True)
class Graph:
    """The problem, shaped to broadcast over the edges."""

    y: Tensor
    """[B, n, 1]"""
    H: Tensor
    power: Tensor
    """|H|²"""
    noise: Tensor
    """σ², [B, 1, 1]."""

    @classmethod
    def of(cls, y: Tensor, H: Tensor, noise: Tensor) -> "Graph":
        return cls(y[..., None], H, power(H), noise[:, None, None])


class GaBPStages(Detector):
    layers: int

    def _on_edges(self, frames: slice = slice(None)) -> Self:
        """With any priors cut to these frames, and shaped to broadcast over the edges."""
        prior = self.constellation.prior_llr
        return self if prior is None else self.given(prior[frames, None])

    def start(self, graph: Graph) -> Gaussian:
        """The soft replicas before the first layer: x̂_nm = 0 and v_nm = 1, or the prior's."""
        return Gaussian(*self.constellation.prior(graph.H))

    def layer(
        self, graph: Graph, replicas: Gaussian, plan: Plan, index: int
    ) -> tuple[Belief, Gaussian]:
        """One iteration: the symbols' beliefs [B, 1, m], and the edges' new soft replicas."""
        misfit = self.misfit(graph, replicas) if plan.depends_on_misfit else 0.5
        control = plan.control(index, misfit)
        messages = self.messages(graph, self.cancel(graph, replicas))
        belief = self.combine(messages)
        if index < self.layers - 1:
            extrinsic = self.extrinsic(belief, messages).scaled(control.alpha)
            replicas = self.damp(replicas, self.denoise(extrinsic), control)
        return belief.scaled(control.alpha), replicas

    def cancel(self, graph: Graph, replicas: Gaussian) -> Gaussian:
        """Soft interference cancellation: observation n without all symbols but m.

        r̃_nm = y_n − Σ_{e≠m} h_ne·x̂_ne      s_nm = Σ_{e≠m} |h_ne|²·v_ne + σ²
        """
        replica, spread = graph.H * replicas.mean, graph.power * replicas.variance
        cancelled = graph.y - replica.sum(2, keepdim=True) + replica
        # Taking one term out of a rounded sum can leave less than nothing.
        interference = (spread.sum(2, keepdim=True) - spread).clamp(min=0)
        return Gaussian(cancelled, interference + graph.noise)

    def messages(self, graph: Graph, cancelled: Gaussian) -> Belief:
        """What observation n says of symbol m, under the scalar Gaussian approximation.

        u_nm = h*_nm·r̃_nm / s_nm      p_nm = |h_nm|² / s_nm
        """
        weight = 1 / cancelled.variance
        return Belief(graph.H.conj() * cancelled.mean * weight, graph.power * weight)

    def combine(self, messages: Belief) -> Belief:
        """The consensus of all observations, [B, 1, m]. Times α, it is the layer's output.

        U_m = Σ_n u_nm      P_m = Σ_n p_nm
        """
        return Belief(
            messages.weighted_mean.sum(1, keepdim=True), messages.precision.sum(1, keepdim=True)
        )

    def extrinsic(self, belief: Belief, messages: Belief) -> Belief:
        """Belief generation: what all observations but n say of symbol m.

            U_m − u_nm      P_m − p_nm

        The paper's extrinsic mean is their ratio, and its variance 1/(P_m − p_nm).
        """
        return Belief(
            belief.weighted_mean - messages.weighted_mean,
            (belief.precision - messages.precision).clamp(min=0),
        )

    def denoise(self, belief: Belief) -> Gaussian:
        """Soft replica generation: the posterior mean x′ and variance v′ over the constellation.

        QPSK: x′ = c·(tanh(2c·Re U) + j·tanh(2c·Im U))      c = √½      v′ = 1 − |x′|²
        """
        return Gaussian(*self.constellation.denoise(*belief))

    def damp(self, old: Gaussian, new: Gaussian, control: Control) -> Gaussian:
        """Damping. The paper has one β for both.

        x̂ ← β_x·x′ + (1 − β_x)·x̂      v ← β_v·v′ + (1 − β_v)·v
        """
        return Gaussian(
            control.mean_damping * new.mean + (1 - control.mean_damping) * old.mean,
            control.variance_damping * new.variance + (1 - control.variance_damping) * old.variance,
        )

    def misfit(self, graph: Graph, replicas: Gaussian) -> Tensor:
        """How far the residual exceeds what the variances predict, [B]. Not in the paper.

            E = Σ_n |y_n − Σ_m h_nm·x̂_nm|²      V = Σ_n (Σ_m |h_nm|²·v_nm + σ²)      E/(E + V)

        It is 1/2 where the variances are right, and nears 1 in a frame that diverges.
        """
        residual = graph.y - (graph.H * replicas.mean).sum(2, keepdim=True)
        variance = (graph.power * replicas.variance).sum(2, keepdim=True) + graph.noise
        observed, predicted = power(residual).sum((1, 2)), variance.sum((1, 2))
        return observed / (observed + predicted)


copied_by_kernel(__name__, digest="75f204b4")
