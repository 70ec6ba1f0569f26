"""GaBP on each column's strongest edges, with vector nodes: `strong.py` with `nodes.py`.

The weak edges have the powers of `WeakPower`. Its near part lies along the strong edges' own
directions, and its far part is spread over the antennas as the column's strong edges are.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from afbm_torch.detectors.gabp.controls import Plan
from afbm_torch.detectors.gabp.nodes import NodeGraph, Nodes, NodeStages, polar_form
from afbm_torch.detectors.gabp.strong import WeakPower
from afbm_torch.detectors.gaussians import Belief, Gaussian
from afbm_torch.detectors.problem import Problem
from afbm_torch.operators.base import Operator
from afbm_torch.operators.whitening import whitener


@dataclass(frozen=True)
class StrongNodeGraph(NodeGraph):
    """The edges' axes are [k + 1, m]. The last edge of a column has h = 0, and joins no node."""

    rows: Tensor
    """Each edge's node, [B, k + 1, m]."""
    whole: Operator
    weak: WeakPower
    spatial: Tensor
    """C, [B, R, R, m]: Σ h·hᴴ over each column's strong edges, scaled to a trace of 1."""

    @classmethod
    def strongest(cls, problem: Problem, count: int, antennas: int) -> "StrongNodeGraph":
        rows, gains, node_energy = problem.H.strong_edges(count, antennas)
        gains = torch.cat([gains, gains.new_zeros(*gains.shape[:2], 1, gains.shape[3])], 2)
        lengths, energies, directions = polar_form(gains)
        weak = WeakPower.of(rows, energies[:, :-1], problem.H.column_energy, node_energy)
        rows = torch.cat([rows, rows.new_zeros(rows.shape[0], 1, rows.shape[2])], 1)
        shares = (energies + 1e-20) / (energies + 1e-20).sum(1, keepdim=True)
        weighted, conjugates = directions * shares[:, None], directions.conj()
        spatial = torch.stack([(q[:, None] * conjugates).sum(2) for q in weighted.unbind(1)], 1)
        y = problem.y.reshape(problem.y.shape[0], antennas, -1)
        noise = problem.floored_noise[:, None, None]
        return cls(y, lengths, energies, noise, directions, rows, problem.H, weak, spatial)

    def at_edges(self, by_node: Tensor) -> Tensor:
        rows = self.rows.flatten(1)[:, None].expand(-1, by_node.shape[1], -1)
        return by_node.gather(2, rows).reshape(*by_node.shape[:2], *self.rows.shape[1:])

    def node_sums(self, by_edge: Tensor) -> Tensor:
        values = by_edge[:, :, :-1].flatten(2)
        rows = self.rows[:, :-1].flatten(1)[:, None].expand(values.shape)
        return values.new_zeros(*values.shape[:2], self.y.shape[2]).scatter_add(2, rows, values)

    def far_covariance(self, variance: Tensor) -> Tensor:
        """Σ_m far_m·v_m·C_m, shared out among the nodes: [B, 1, m] to [B, R, R, n]."""
        total = (self.spatial * (self.weak.far * variance)[:, None]).sum(3, keepdim=True)
        return total * self.weak.far_rows[:, None, None]


class StrongNodeStages(NodeStages):
    def strong_node_layer(
        self, graph: StrongNodeGraph, replicas: Gaussian, onsager: Tensor, plan: Plan, index: int
    ) -> tuple[Belief, Gaussian, Tensor]:
        """`strong_layer`, on vector nodes. The Onsager term is [B, R, n], and z = V⁻¹·e."""
        nodes = self.strong_node_residual(graph, replicas, onsager)
        control, W = plan.control(index, nodes.misfit), whitener(nodes.covariance, graph.noise)
        heard = self.along_edges(graph, nodes, W)
        inverse = (W.conj()[:, :, :, None] * W[:, :, None]).sum(1)
        z = (inverse * nodes.residual[:, None]).sum(2)

        messages = self.messages(graph, self.node_cancel(graph, replicas, heard))
        strong = self.combine(messages)
        weak = self.weak_node_messages(graph, replicas, heard, inverse, z)
        belief = Belief(
            strong.weighted_mean + weak.weighted_mean, strong.precision + weak.precision
        )
        if index < self.layers - 1:
            posterior = self.denoise(self.extrinsic(belief, messages).scaled(control.alpha))
            replicas, variance = self.damp(replicas, posterior, control), posterior.variance[:, -1:]
            along = graph.weak.near * variance / heard.variance * heard.mean
            near = graph.node_sums(graph.directions * along[:, None])
            far = (graph.far_covariance(variance) * z[:, None]).sum(2)
            onsager = onsager + control.mean_damping * (control.alpha * (near + far) - onsager)
        return belief.scaled(control.alpha), replicas, onsager

    def strong_node_residual(
        self, graph: StrongNodeGraph, replicas: Gaussian, onsager: Tensor
    ) -> Nodes:
        """With x̄ and v̄ the symbols' own estimates, and b the weak edges' covariance:

        e = y − H·x̄ − Σ_strong h·(x̂ − x̄) + o      V = Σ_strong v·h·hᴴ + b(v̄) + σ²·I
        """
        mean, variance = replicas.mean[:, -1:], replicas.variance[:, -1:]
        replica_sum = graph.whole.apply(mean[:, 0]).reshape(graph.y.shape)
        replica_sum = replica_sum + graph.node_sums(
            graph.directions * (graph.H * (replicas.mean - mean))[:, None]
        )
        spread = graph.covariance(graph.power * replicas.variance + graph.weak.near * variance)
        spread = spread + graph.far_covariance(variance)
        return Nodes(
            graph.y - replica_sum + onsager, spread + graph.noise[..., None] * graph.identity
        )

    def weak_node_messages(
        self,
        graph: StrongNodeGraph,
        replicas: Gaussian,
        heard: Gaussian,
        inverse: Tensor,
        z: Tensor,
    ) -> Belief:
        """What all of a symbol's weak edges w say, [B, 1, m]. `inverse` is V⁻¹.

        U = Σ wᴴ·z + Q·x̄      P = Q = Σ wᴴ·V⁻¹·w
        """
        weight, weak = 1 / heard.variance, graph.weak
        strong = (graph.H.conj() * heard.mean * weight).sum(1, keepdim=True)
        mean_inverse = (inverse * weak.far_rows[:, None, None]).sum(3, keepdim=True)
        far = weak.far * (graph.spatial.conj() * mean_inverse).real.sum((1, 2))[:, None]
        precision = weak.near * weight[:, :-1].sum(1, keepdim=True) + far
        matched = graph.whole.adjoint(z.flatten(1))[:, None] - strong
        return Belief(matched + precision * replicas.mean[:, -1:], precision)


def strong_node_beliefs(
    detector: StrongNodeStages, problem: Problem, plan: Plan, count: int, antennas: int
) -> list[Belief]:
    graph, detector = StrongNodeGraph.strongest(problem, count, antennas), detector._on_edges()
    replicas, onsager, layers = detector.start(graph), torch.zeros_like(graph.y), []
    for index in range(detector.layers):
        inputs = graph, replicas, onsager, plan, index
        belief, replicas, onsager = detector.strong_node_layer(*inputs)
        layers.append(Belief(belief.weighted_mean[:, 0], belief.precision[:, 0]))
    return layers
