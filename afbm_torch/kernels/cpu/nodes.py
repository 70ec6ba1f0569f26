"""The kernels of GaBP with vector nodes over a batch, on plain arrays."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from afbm_torch.kernels.cpu.edges import PAIR, TRIPLE, Edges
from afbm_torch.kernels.cpu.gabp import GaBPBatch
from afbm_torch.kernels.cpu.nodes_adjoint import NodeGradients, run_nodes_adjoint
from afbm_torch.kernels.cpu.nodes_forward import Node, NodeTrace, run_nodes
from afbm_torch.kernels.cpu.runtime import Workspace
from afbm_torch.kernels.cpu.simd import LANES

MOST_ANTENNAS = 16
"""The loops over the antennas are unrolled, and take too long to compile for more."""


@dataclass(frozen=True)
class NodeBatch(GaBPBatch):
    """`y` is [B, nodes, R], complex, and `edges` gives a row for each node."""

    def _differentiate(
        self,
        frame: int,
        workspace: Workspace,
        d_beliefs: np.ndarray,
        d_misfits: np.ndarray,
        d_schedule: np.ndarray,
    ) -> None:
        edges, trace = self._run(frame, self.schedule.shape[1], workspace)
        if not len(edges.column):
            return
        d_state, d_sent = workspace.zeros("d_edges", 2 * trace.state.shape[1]).reshape(2, -1)
        white = np.zeros(self.y.shape[2], np.complex64)
        d = NodeGradients(d_state, d_sent, d_beliefs, d_misfits, d_schedule, white)
        run_nodes_adjoint(edges, *self._inputs(frame), trace, self._node(edges, workspace), d)

    def _run(  # type: ignore[override]
        self, frame: int, kept_layers: int, workspace: Workspace
    ) -> tuple[Edges, NodeTrace]:
        edges, layers = self.edges(frame, workspace), self.schedule.shape[1]
        trace = NodeTrace(
            state=workspace.shaped("state", kept_layers, len(edges.column) * TRIPLE),
            messages=workspace.shaped("messages", kept_layers, len(edges.column) * TRIPLE),
            beliefs=workspace.zeros("beliefs", layers * self._belief_size).reshape(layers, -1),
            energies=np.ones((layers, 2)),
        )
        if len(edges.column):
            run_nodes(edges, *self._inputs(frame), trace, self._node(edges, workspace))
        return edges, trace

    def _inputs(self, frame: int) -> tuple[object, ...]:
        antennas = tuple(range(self.y.shape[2]))
        return self.y[frame], self.noise[frame], self.schedule[frame], self.levels, antennas

    def _node(self, edges: Edges, workspace: Workspace) -> Node:
        count, widest = self.y.shape[2], int(np.diff(edges.row_start).max())
        return Node(
            residual=np.zeros(count, np.complex64),
            matrix=np.zeros((count, count), np.complex64),
            whitener=np.zeros((count, count), np.complex64),
            white=np.zeros(count, np.complex64),
            gains=workspace.array("white_gains", widest * count * PAIR),
        )


def dense_node_edges(matrix: Tensor, gain: float, antennas: int) -> Edges:
    """Those of `gain` times a matrix [R·nodes, m], without chunks that are 0 at all antennas."""
    padded = pad(gain * matrix.detach(), (0, -matrix.shape[1] % LANES))
    pairs = torch.view_as_real(padded).unflatten(1, (-1, LANES)).unflatten(0, (antennas, -1))
    chunks = pairs.permute(1, 2, 0, 4, 3)
    is_used = chunks.flatten(2).any(2)
    row_start = pad(is_used.sum(1).cumsum(0), (1, 0))
    value = chunks[is_used].contiguous().flatten()
    return Edges(row_start.int().numpy(), is_used.nonzero()[:, 1].int().numpy(), value.numpy())
