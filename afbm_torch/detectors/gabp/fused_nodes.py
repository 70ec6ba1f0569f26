"""What the fused back end hands to the kernel for vector nodes, and what that costs."""

import numpy as np
from torch import Tensor

from afbm_torch.detectors.problem import Problem
from afbm_torch.kernels.cpu.denoiser import Levels
from afbm_torch.kernels.cpu.edges import Edges
from afbm_torch.kernels.cpu.nodes import NodeBatch, dense_node_edges
from afbm_torch.kernels.cpu.runtime import Workspace
from afbm_torch.link.effective import shared_matrix
from afbm_torch.link.fast import link_kernels


def grid_entries(H):  # type: ignore[no-untyped-def]
    kernels = link_kernels(H, states_its_cost=True)
    return kernels and kernels.entries


def node_batch(
    problem: Problem, schedule: np.ndarray, levels: Levels, antennas: int
) -> tuple[NodeBatch, list[Tensor]]:
    """The batch, and any dense matrix that it reads."""
    H, gains = problem.H.unscaled, problem.H.gain.tolist()
    entries = grid_entries(H)
    read = [] if entries else [shared_matrix(H)]

    def edges(frame: int, workspace: Workspace) -> Edges:
        if entries:
            return entries.node_edges(frame, gains[frame], workspace)
        return dense_node_edges(read[0][frame], gains[frame], antennas)

    blocks = entries.blocks if entries else 1
    y = problem.y.detach().resolve_conj().unflatten(1, (antennas, -1)).mT.contiguous().numpy()
    inputs = y, problem.floored_noise.detach().numpy(), schedule, levels
    return NodeBatch(edges, blocks, H.shape[2] // blocks, *inputs, precisions=True), read


def node_operations(problem: Problem, layers: int, of_scalar_edge: int, antennas: int) -> int:
    """A batch's. Only half of each Hermitian or triangular matrix is formed."""
    if entries := grid_entries(problem.H.unscaled):
        building, edges = entries.edge_operations, entries.node_edge_count
    else:
        by_antenna = shared_matrix(problem.H.unscaled).unflatten(1, (antennas, -1))
        building, edges = 0, int(by_antenna.any(1).sum())
    # v·h·hᴴ and W·h take 4·R² each. h·x̂, v·h and the products with W·h take 22 for each antenna,
    # of which a scalar edge has counted one.
    further = 8 * antennas**2 + 22 * (antennas - 1)
    solving = problem.y.numel() * (3 * antennas**2 + 4 * antennas)
    return building + edges * (of_scalar_edge + layers * further) + layers * solving
