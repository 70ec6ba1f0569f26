"""GaBP with vector observation nodes, for several receive antennas.

A node is one observation at all R antennas, and an edge has R gains h = ‖h‖·q. Each node solves
with its own R × R covariance, and hands every edge a scalar observation through the gain ‖h‖. So
the stages from `messages` on are those of one antenna. Axes of antennas follow that of the batch.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from afbm_torch.copies import copied_by_kernel
from afbm_torch.detectors.gabp.controls import Plan
from afbm_torch.detectors.gabp.stages import Graph
from afbm_torch.detectors.gabp.strong import StrongStages
from afbm_torch.detectors.gaussians import Belief, Gaussian
from afbm_torch.operators.whitening import whitener
from afbm_torch.tensors import power


@dataclass(frozen=True)
class NodeGraph(Graph):
    """`y` is [B, R, n]. `H` holds ‖h‖ for each edge, [B, n, m]."""

    directions: Tensor
    """q, [B, R, n, m], of length 1."""

    @classmethod
    def of_antennas(cls, y: Tensor, H: Tensor, noise: Tensor, antennas: int) -> "NodeGraph":
        """From y [B, R·n] and H [B, R·n, m]."""
        gains = H.reshape(H.shape[0], antennas, -1, H.shape[2])
        lengths, energies, directions = polar_form(gains)
        y = y.reshape(y.shape[0], antennas, -1)
        return cls(y, lengths, energies, noise[:, None, None], directions)

    def at_edges(self, by_node: Tensor) -> Tensor:
        """[B, any, n] to [B, any, *the edges' axes]."""
        return by_node[..., None]

    def node_sums(self, by_edge: Tensor) -> Tensor:
        """[B, any, *the edges' axes] to [B, any, n]."""
        return by_edge.sum(3)

    def covariance(self, powers: Tensor) -> Tensor:
        """Σ powers·q·qᴴ over each node's edges, [B, R, R, n]."""
        weighted, conjugates = self.directions * powers[:, None], self.directions.conj()
        return torch.stack([self.node_sums(q[:, None] * conjugates) for q in weighted.unbind(1)], 1)

    @property
    def identity(self) -> Tensor:
        """[1, R, R, 1]"""
        antennas = self.y.shape[1]
        return torch.eye(antennas, dtype=self.noise.dtype, device=self.y.device)[None, :, :, None]


def polar_form(gains: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """‖h‖, ‖h‖² and q for h [B, R, ...]. An edge without any gain points evenly to all antennas."""
    energies = power(gains).sum(1)
    is_zero = (energies < 1e-30).to(energies.dtype)
    scale = (energies + is_zero * gains.shape[1]).rsqrt()
    lengths = torch.complex(energies * scale, torch.zeros_like(energies))
    return lengths, energies, (gains + is_zero[:, None]) * scale[:, None]


class Nodes(NamedTuple):
    residual: Tensor
    """e, [B, R, n]."""
    covariance: Tensor
    """V, [B, R, R, n]."""

    @property
    def misfit(self) -> Tensor:
        """As for one antenna, [B]: Σ‖e‖²/(Σ‖e‖² + Σ tr V)."""
        observed = power(self.residual).sum((1, 2))
        diagonal = (self.covariance[:, r, r].real for r in range(self.residual.shape[1]))
        return observed / (observed + torch.stack(list(diagonal), 1).sum((1, 2)))


class NodeStages(StrongStages):
    def node_layer(
        self, graph: NodeGraph, replicas: Gaussian, plan: Plan, index: int
    ) -> tuple[Belief, Gaussian]:
        """`layer`, on vector nodes."""
        nodes = self.node_residual(graph, replicas)
        control = plan.control(index, nodes.misfit)
        heard = self.along_edges(graph, nodes, whitener(nodes.covariance, graph.noise))
        messages = self.messages(graph, self.node_cancel(graph, replicas, heard))
        belief = self.combine(messages)
        if index < self.layers - 1:
            extrinsic = self.extrinsic(belief, messages).scaled(control.alpha)
            replicas = self.damp(replicas, self.denoise(extrinsic), control)
        return belief.scaled(control.alpha), replicas

    def node_residual(self, graph: NodeGraph, replicas: Gaussian) -> Nodes:
        """Each node without all its symbols, and the covariance of what that leaves.

        e = y − Σ h·x̂      V = Σ v·h·hᴴ + σ²·I
        """
        replica_sum = graph.node_sums(graph.directions * (graph.H * replicas.mean)[:, None])
        spread = graph.covariance(graph.power * replicas.variance)
        return Nodes(graph.y - replica_sum, spread + graph.noise[..., None] * graph.identity)

    def along_edges(self, graph: NodeGraph, nodes: Nodes, W: Tensor) -> Gaussian:
        """The node's residual as each edge hears it, with the antennas combined at their best.

        mean = qᴴV⁻¹e / qᴴV⁻¹q      variance = 1 / qᴴV⁻¹q      V⁻¹ = Wᴴ·W
        """
        residual = graph.at_edges((W * nodes.residual[:, None]).sum(2))
        rows = (graph.at_edges(row) * graph.directions for row in W.unbind(1))
        directions = torch.stack([row.sum(1) for row in rows], 1)
        variance = 1 / power(directions).sum(1)
        return Gaussian((directions.conj() * residual).sum(1) * variance, variance)

    def node_cancel(self, graph: NodeGraph, replicas: Gaussian, heard: Gaussian) -> Gaussian:
        """Put each edge's own symbol back. With a = hᴴV⁻¹h, `messages` then gives

        u = (hᴴV⁻¹e + a·x̂)/(1 − v·a)      p = a/(1 − v·a)
        """
        variance = heard.variance - graph.power * replicas.variance
        return Gaussian(heard.mean + graph.H * replicas.mean, variance.maximum(graph.noise))


copied_by_kernel(__name__, digest="bae6f062")
