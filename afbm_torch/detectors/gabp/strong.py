"""GaBP with the paper's messages on each column's k strongest edges only.

The weak rest, W = H − H_strong, is treated to first order, as in approximate message passing
(Donoho, Maleki and Montanari, PNAS 106(45), 2009). Edge tensors are [B, k + 1, m]. The last edge of
a column has h = 0 and sends nothing, so the usual stages leave on it the symbol's own damped
estimate (x̄, v̄), which stands for all weak edges. Rows' tensors are [B, n].
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from afbm_torch.copies import copied_by_kernel
from afbm_torch.detectors.gabp.controls import Plan
from afbm_torch.detectors.gabp.stages import GaBPStages, Graph
from afbm_torch.detectors.gaussians import Belief, Gaussian
from afbm_torch.detectors.problem import Problem
from afbm_torch.operators.base import Operator
from afbm_torch.tensors import power

# Chosen on validation frames. With 0, six paths and 16-QAM have 15 % more errors than exact GaBP.
NEAR_SHARE = 0.6
REPLACED_STAGES = ("layer", "cancel", "misfit")


@dataclass(frozen=True)
class WeakPower:
    """A model of |W|² with its column sums C and, where it can, its row sums.

    A pulse's tail lies beside its peak and meets the same interference. So the share `NEAR_SHARE`
    of C_m is spread over the rows of the column's strong edges, and the rest has rank one:

        |w_nm|² ≈ near_m·[(n, m) is strong] + far_m·far_rows_n
    """

    near: Tensor
    """[B, 1, m]"""
    far: Tensor
    """[B, 1, m]"""
    far_rows: Tensor
    """[B, n], with a sum of 1."""

    @classmethod
    def of(cls, rows: Tensor, strong: Tensor, columns: Tensor, whole_rows: Tensor) -> "WeakPower":
        """From the strong edges' rows and |h|² [B, k, m], and H's energies by column and row."""
        count = strong.shape[1]
        weak = (columns[:, None] - strong.sum(1, keepdim=True)).clamp(min=0)
        near = weak * (NEAR_SHARE / count if count else 0)
        left = whole_rows.scatter_add(1, rows.flatten(1), -(strong + near).flatten(1)).clamp(min=0)
        return cls(near, weak - count * near, left / left.sum(1, keepdim=True).clamp(min=1e-20))


@dataclass(frozen=True)
class StrongGraph(Graph):
    """`H` and `power` are those of the strong edges, [B, k + 1, m]."""

    rows: Tensor
    """Each edge's row."""
    whole: Operator
    weak: WeakPower

    @classmethod
    def strongest(cls, problem: Problem, count: int) -> "StrongGraph":
        rows, H, row_energy = problem.H.strong_edges(count)
        weak = WeakPower.of(rows, power(H), problem.H.column_energy, row_energy)
        rows, H = (torch.cat([x, x.new_zeros(x.shape[0], 1, x.shape[2])], 1) for x in (rows, H))
        y, noise = problem.y[..., None], problem.floored_noise[:, None, None]
        return cls(y, H, power(H), noise, rows, problem.H, weak)

    def at_edges(self, by_row: Tensor) -> Tensor:
        """Each edge's entry of `by_row` [B, n]."""
        return by_row.gather(1, self.rows.flatten(1)).reshape(self.rows.shape)

    def row_sums(self, by_edge: Tensor) -> Tensor:
        """The sum over each row's strong edges, [B, n]."""
        rows, values = self.rows[:, :-1].flatten(1), by_edge[:, :-1].flatten(1)
        return values.new_zeros(self.y.shape[:2]).scatter_add(1, rows, values)

    def from_columns(self, by_column: Tensor) -> Tensor:
        """`row_sums`, where all edges of a column have its value in `by_column` [B, 1, m]."""
        return self.row_sums(by_column.expand(self.rows.shape))

    def to_rows(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Σ h·(x̂ − x̄) and Σ |h|²·v over each row's strong edges, [B, n]."""
        return self.row_sums(self.H * (mean - mean[:, -1:])), self.row_sums(self.power * variance)

    def to_columns(self, z: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Σ h*·z_n and Σ weight_n over each column's strong edges, [B, 1, m]."""
        matched = (self.H.conj() * self.at_edges(z)).sum(1, keepdim=True)
        return matched, self.at_edges(weight)[:, :-1].sum(1, keepdim=True)


class StrongStages(GaBPStages):
    def strong_layer(
        self, graph: StrongGraph, replicas: Gaussian, onsager: Tensor, plan: Plan, index: int
    ) -> tuple[Belief, Gaussian, Tensor]:
        """One iteration: the symbols' beliefs [B, 1, m], the new replicas and the new `onsager`.

        A weak edge's replica differs from x̄ by what its own row said of the symbol. Summed over a
        row, that is the Onsager term o, which starts at 0 and is damped like x̄:

            o ← β_x·α·b(v′)·z + (1 − β_x)·o      z = e/V
        """
        rows = self.residual(graph, replicas, onsager)
        observed, predicted = power(rows.mean).sum(1), rows.variance.sum(1)
        control = plan.control(index, observed / (observed + predicted))
        messages = self.messages(graph, self.strong_cancel(graph, replicas, rows))
        strong, weak = self.combine(messages), self.weak_messages(graph, replicas, rows)
        belief = Belief(
            strong.weighted_mean + weak.weighted_mean, strong.precision + weak.precision
        )
        if index < self.layers - 1:
            posterior = self.denoise(self.extrinsic(belief, messages).scaled(control.alpha))
            replicas = self.damp(replicas, posterior, control)
            gain = control.alpha[:, 0] * self.weak_variance(graph, posterior) / rows.variance
            onsager = onsager + control.mean_damping[:, 0] * (gain * rows.mean - onsager)
        return belief.scaled(control.alpha), replicas, onsager

    def residual(self, graph: StrongGraph, replicas: Gaussian, onsager: Tensor) -> Gaussian:
        """Each observation without all symbols, and its variance.

        e = y − H·x̄ − Σ_strong h·(x̂ − x̄) + o      V = Σ_strong |h|²·v + b(v̄) + σ²
        """
        replica_sum, spread = graph.to_rows(*replicas)
        replica_sum = replica_sum + graph.whole.apply(replicas.mean[:, -1])
        spread = spread + self.weak_variance(graph, replicas)
        return Gaussian(graph.y[..., 0] - replica_sum + onsager, spread + graph.noise[:, 0])

    def weak_variance(self, graph: StrongGraph, estimates: Gaussian) -> Tensor:
        """b(v)_n = Σ_m |w_nm|²·v_m, with the symbols' own variances."""
        variance, weak = estimates.variance[:, -1:], graph.weak
        near = graph.from_columns(weak.near * variance)
        return near + weak.far_rows * (weak.far * variance).sum(2)

    def strong_cancel(self, graph: StrongGraph, replicas: Gaussian, rows: Gaussian) -> Gaussian:
        """Put each edge's own symbol back: r̃_nm = e_n + h_nm·x̂_nm and s_nm = V_n − |h_nm|²·v_nm."""
        variance = graph.at_edges(rows.variance) - graph.power * replicas.variance
        mean = graph.at_edges(rows.mean) + graph.H * replicas.mean
        return Gaussian(mean, variance.maximum(graph.noise))

    def weak_messages(self, graph: StrongGraph, replicas: Gaussian, rows: Gaussian) -> Belief:
        """What all of a symbol's weak edges say, [B, 1, m].

        U = Wᴴ·z + Q·x̄      P = Q = Σ_n |w_nm|²/V_n
        """
        weight, weak = 1 / rows.variance, graph.weak
        z = rows.mean * weight
        strong, near = graph.to_columns(z, weight)
        precision = weak.near * near + weak.far * (weak.far_rows * weight).sum(1)[:, None, None]
        matched = graph.whole.adjoint(z)[:, None] - strong
        return Belief(matched + precision * replicas.mean[:, -1:], precision)


def strong_beliefs(detector: StrongStages, graph: StrongGraph, plan: Plan) -> list[Belief]:
    """The torch back end."""
    detector = detector._on_edges()
    replicas, onsager, layers = detector.start(graph), torch.zeros_like(graph.y[..., 0]), []
    for index in range(detector.layers):
        belief, replicas, onsager = detector.strong_layer(graph, replicas, onsager, plan, index)
        layers.append(Belief(belief.weighted_mean[:, 0], belief.precision[:, 0]))
    return layers


copied_by_kernel(__name__, digest="dff7d036")
