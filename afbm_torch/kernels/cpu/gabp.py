"""The GaBP kernels over a batch, on plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from afbm_torch.kernels.cpu.edges import TRIPLE, Edges, chunks_for
from afbm_torch.kernels.cpu.gabp_adjoint import Gradients, run_adjoint
from afbm_torch.kernels.cpu.gabp_forward import Trace, run_forward
from afbm_torch.kernels.cpu.runtime import Workspace, for_each_frame
from afbm_torch.kernels.cpu.simd import LANES


@dataclass(frozen=True)
class GaBPBatch:
    edges: Callable[[int, Workspace], Edges]
    """A frame's edges."""
    blocks: int
    width: int
    """The columns come in `blocks` runs of `width`, each padded to whole chunks."""
    y: np.ndarray
    """[B, n, 2]"""
    noise: np.ndarray
    schedule: np.ndarray
    """[B, layers, 2, 3], as `gabp_forward.controls` reads it."""
    levels: tuple[float, ...]
    """The positive amplitudes, in rising order."""
    precisions: bool
    """Whether P is wanted even for QPSK, whose LLRs do without it."""

    def forward(self) -> tuple[Tensor, Tensor]:
        """Each layer's (Re U, Im U, P) before α, [B, layers, m, 3], and misfit, [B, layers]."""
        frames, layers = self.schedule.shape[:2]
        beliefs = np.empty((frames, layers, self._belief_size), np.float32)
        misfits = np.empty((frames, layers), np.float32)

        def detect(frame: int, workspace: Workspace) -> None:
            _, trace = self._run(frame, 1, workspace)
            beliefs[frame] = trace.beliefs
            misfits[frame] = trace.energies[:, 0] / trace.energies.sum(1)

        for_each_frame(frames, detect)
        return self._from_chunks(beliefs), torch.from_numpy(misfits)

    def backward(self, beliefs_grad: Tensor, misfits_grad: Tensor) -> Tensor:
        """The schedule's gradient. Each frame runs again, so a thread keeps one frame's layers."""
        d_beliefs, d_misfits = self._to_chunks(beliefs_grad), misfits_grad.contiguous().numpy()
        d_schedule = np.zeros(self.schedule.shape)

        def differentiate(frame: int, workspace: Workspace) -> None:
            own = d_beliefs[frame], d_misfits[frame], d_schedule[frame]
            self._differentiate(frame, workspace, *own)

        for_each_frame(len(d_schedule), differentiate)
        return torch.from_numpy(d_schedule).float()

    def _differentiate(
        self,
        frame: int,
        workspace: Workspace,
        d_beliefs: np.ndarray,
        d_misfits: np.ndarray,
        d_schedule: np.ndarray,
    ) -> None:
        edges, trace = self._run(frame, self.schedule.shape[1], workspace)
        d_state = workspace.zeros("d_state", trace.state.shape[1])
        d = Gradients(d_state, np.zeros_like(trace.rows[0]), d_beliefs, d_misfits, d_schedule)
        run_adjoint(edges, self.noise[frame], self.schedule[frame], self.levels, trace, d)

    @property
    def _belief_size(self) -> int:
        return self.blocks * chunks_for(self.width) * TRIPLE

    def _run(self, frame: int, kept_layers: int, workspace: Workspace) -> tuple[Edges, Trace]:
        edges, layers = self.edges(frame, workspace), self.schedule.shape[1]
        state = workspace.array("state", kept_layers * len(edges.column) * TRIPLE)
        trace = Trace(
            state.reshape(kept_layers, len(edges.column) * TRIPLE),
            workspace.array("rows", layers * self.y.shape[1] * 3).reshape(layers, -1, 3),
            workspace.array("beliefs", layers * self._belief_size).reshape(layers, -1),
            np.ones((layers, 2)),
            workspace.array("scratch", self._belief_size),
        )
        trace.beliefs.fill(0)
        run_forward(
            edges,
            self.y[frame],
            self.noise[frame],
            self.schedule[frame],
            self.levels,
            self.precisions,
            trace,
        )
        return edges, trace

    def _from_chunks(self, beliefs: np.ndarray) -> Tensor:
        chunked = torch.from_numpy(beliefs).unflatten(-1, (self.blocks, -1, 3, LANES))
        return chunked.mT.flatten(3, 4)[:, :, :, : self.width].flatten(2, 3)

    def _to_chunks(self, beliefs: Tensor) -> np.ndarray:
        padded = pad(beliefs.unflatten(2, (self.blocks, -1)), (0, 0, 0, -self.width % LANES))
        return padded.unflatten(3, (-1, LANES)).mT.flatten(2).numpy().copy()
