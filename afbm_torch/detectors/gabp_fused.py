"""The fused GaBP kernels as an autograd function. See `gabp_torch` for the arguments."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from afbm_torch.detectors.base import Problem
from afbm_torch.kernels.edges import TRIPLE, Edges, chunks_for
from afbm_torch.kernels.gabp_adjoint import Gradients, run_adjoint
from afbm_torch.kernels.gabp_forward import Trace, run_forward
from afbm_torch.kernels.runtime import Workspace, for_each_frame
from afbm_torch.kernels.simd import LANES
from afbm_torch.modulation import Constellation


class _Batch:
    """A problem and its schedule as the arrays that the kernels take."""

    def __init__(
        self, problem: Problem, noise: Tensor, schedule: Tensor, points: Constellation
    ) -> None:
        self.H, self.gain, self.noise = problem.H, problem.gain.tolist(), noise.detach().numpy()
        self.y = torch.view_as_real(problem.y.detach().contiguous()).numpy()
        self.schedule = schedule.detach().contiguous().numpy()
        self.levels = tuple(sorted(level for level in points.levels if level > 0))
        self.frames, self.layers = schedule.shape[:2]
        self.width = self.H.shape[2] // self.H.blocks
        self.belief_size = self.H.blocks * chunks_for(self.width) * TRIPLE

    def run(self, frame: int, kept_layers: int, workspace: Workspace) -> tuple[Edges, Trace]:
        edges = self.H.edges(frame, self.gain[frame], workspace)
        state = workspace.array("state", kept_layers * len(edges.column) * TRIPLE)
        trace = Trace(
            state.reshape(kept_layers, len(edges.column) * TRIPLE),
            workspace.array("rows", self.layers * self.y.shape[1] * 3).reshape(self.layers, -1, 3),
            workspace.array("beliefs", self.layers * self.belief_size).reshape(self.layers, -1),
            np.ones((self.layers, 2)),
            workspace.array("scratch", self.belief_size),
        )
        trace.beliefs.fill(0)
        run_forward(
            edges, self.y[frame], self.noise[frame], self.schedule[frame], self.levels, trace
        )
        return edges, trace

    def from_chunks(self, beliefs: np.ndarray) -> Tensor:
        chunked = torch.from_numpy(beliefs).unflatten(-1, (self.H.blocks, -1, 3, LANES))
        return chunked.mT.flatten(3, 4)[:, :, :, : self.width].flatten(2, 3)

    def to_chunks(self, beliefs: Tensor) -> np.ndarray:
        padded = pad(beliefs.unflatten(2, (self.H.blocks, -1)), (0, 0, 0, -self.width % LANES))
        return padded.unflatten(3, (-1, LANES)).mT.flatten(2).numpy().copy()


class FusedRecursion(torch.autograd.Function):
    """Backward runs each frame again, so only one frame's layers a thread are ever in memory."""

    @staticmethod
    def forward(
        context: Any, problem: Problem, noise: Tensor, schedule: Tensor, points: Constellation
    ) -> tuple[Tensor, Tensor]:
        batch = context.batch = _Batch(problem, noise, schedule, points)
        beliefs = np.empty((batch.frames, batch.layers, batch.belief_size), np.float32)
        misfits = np.empty((batch.frames, batch.layers), np.float32)

        def detect(frame: int, workspace: Workspace) -> None:
            _, trace = batch.run(frame, 1, workspace)
            beliefs[frame] = trace.beliefs
            misfits[frame] = trace.energies[:, 0] / trace.energies.sum(1)

        for_each_frame(batch.frames, detect)
        return batch.from_chunks(beliefs), torch.from_numpy(misfits)

    @staticmethod
    @once_differentiable
    def backward(context: Any, beliefs_grad: Tensor, misfits_grad: Tensor) -> tuple[Any, ...]:
        batch = context.batch
        d_beliefs, d_misfits = batch.to_chunks(beliefs_grad), misfits_grad.contiguous().numpy()
        d_schedule = np.zeros(batch.schedule.shape)

        def differentiate(frame: int, workspace: Workspace) -> None:
            edges, trace = batch.run(frame, batch.layers, workspace)
            d_state = workspace.array("d_state", trace.state.shape[1])
            d_state.fill(0)
            d_rows = np.zeros_like(trace.rows[0])
            d = Gradients(d_state, d_rows, d_beliefs[frame], d_misfits[frame], d_schedule[frame])
            run_adjoint(edges, batch.noise[frame], batch.schedule[frame], batch.levels, trace, d)

        for_each_frame(batch.frames, differentiate)
        return None, None, torch.from_numpy(d_schedule).float(), None
