"""The kernels of GaBP on the strong edges over a batch, on plain arrays."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from afbm_torch.kernels.cpu.banded import BandedMatrices
from afbm_torch.kernels.cpu.denoiser import Levels
from afbm_torch.kernels.cpu.edges import chunks_for
from afbm_torch.kernels.cpu.normal import NormalOperator
from afbm_torch.kernels.cpu.round_trip import FrameLink
from afbm_torch.kernels.cpu.runtime import Workspace, for_each_frame
from afbm_torch.kernels.cpu.simd import LANES
from afbm_torch.kernels.cpu.strong_adjoint import Gradients, run_strong_adjoint
from afbm_torch.kernels.cpu.strong_forward import Scratch, Trace, run_strong
from afbm_torch.kernels.cpu.strong_graph import Graph, complete_graph


@dataclass(frozen=True)
class StrongBatch:
    """Its methods are those of `GaBPBatch`."""

    link: NormalOperator
    matrices: BandedMatrices
    gain: np.ndarray
    y: np.ndarray
    """[B, n, 2], in the row order of `matrices`."""
    noise: np.ndarray
    schedule: np.ndarray
    levels: Levels
    count: int
    """k"""
    candidates: int
    near_share: float

    def forward(self) -> tuple[Tensor, Tensor]:
        (frames, layers), columns = self.schedule.shape[:2], self.matrices.column_energy.shape[1]
        beliefs = np.empty((frames, layers, 3, chunks_for(columns), LANES), np.float32)
        energies = np.empty((frames, layers, 2))

        def detect(frame: int, workspace: Workspace) -> None:
            *_, trace, _ = self._run(frame, 1, workspace)
            beliefs[frame] = trace.beliefs.reshape(layers, -1, 3, LANES).swapaxes(1, 2)
            energies[frame] = trace.energies

        for_each_frame(frames, detect)
        misfits = torch.from_numpy(energies[..., 0] / energies.sum(2)).float()
        return torch.from_numpy(beliefs).flatten(3).mT[:, :, :columns], misfits

    def backward(self, beliefs_grad: Tensor, misfits_grad: Tensor) -> Tensor:
        frames, layers = self.schedule.shape[:2]
        padded = pad(beliefs_grad, (0, 0, 0, -beliefs_grad.shape[2] % LANES))
        d_beliefs = padded.unflatten(2, (-1, LANES)).mT.flatten(2).numpy().copy()
        d_misfits, d_schedule = misfits_grad.contiguous().numpy(), np.zeros(self.schedule.shape)

        def differentiate(frame: int, workspace: Workspace) -> None:
            graph, link, trace, scratch = self._run(frame, layers, workspace)
            d = Gradients(
                state=workspace.zeros("d_state", trace.state.shape[1]),
                sent=workspace.zeros("d_sent", trace.state.shape[1]),
                symbols=workspace.zeros("d_symbols", trace.symbols.shape[1]),
                rows=workspace.zeros("d_rows", trace.rows.shape[1]),
                weak=workspace.zeros("d_weak", trace.weak.shape[1]),
                onsager=workspace.zeros("d_onsager", scratch.y.size),
                beliefs=d_beliefs[frame],
                misfits=d_misfits[frame],
                schedule=d_schedule[frame],
            )
            run_strong_adjoint(graph, link, self.schedule[frame], self.levels, trace, scratch, d)

        for_each_frame(frames, differentiate)
        return torch.from_numpy(d_schedule).float()

    def _graph(self, frame: int, workspace: Workspace) -> Graph:
        column_energy, row_energy = self.matrices.column_energy.numpy(), self.matrices.row_energy
        rows, columns = (chunks_for(x.shape[1]) * LANES for x in (row_energy, column_energy))
        graph = Graph(
            workspace.shaped("strong_values", self.count, columns, 2),
            workspace.shaped("strong_rows", self.count, columns).view(np.int32),
            workspace.array("near", columns),
            workspace.array("far", columns),
            workspace.array("far_rows", rows),
            workspace.shaped("observed", rows, 2),
            row_energy.shape[1],
            self.noise[frame],
            self.gain[frame],
        )
        if self.count:
            self.matrices.peaks(frame, self.candidates, workspace, graph.rows, graph.H)
        energies = column_energy[frame], row_energy[frame]
        complete_graph(graph, self.y[frame], *energies, self.near_share)
        return graph

    def _run(
        self, frame: int, kept_layers: int, workspace: Workspace
    ) -> tuple[Graph, FrameLink, Trace, Scratch]:
        graph, layers = self._graph(frame, workspace), self.schedule.shape[1]
        rows, columns = graph.far_rows.size, graph.near.size
        trace = Trace(
            workspace.shaped("state", kept_layers, 3 * graph.rows.size),
            workspace.shaped("symbols", kept_layers, 3 * columns),
            workspace.shaped("rows", kept_layers, 4 * rows),
            workspace.shaped("weak", kept_layers, 4 * rows),
            workspace.shaped("beliefs", layers, 3 * columns),
            np.empty((layers, 2)),
        )
        scratch = Scratch(
            workspace.array("sums", 4 * rows),
            workspace.array("sent", 3 * graph.rows.size),
            workspace.array("spill", 3 * columns),
            workspace.array("x", 2 * columns),
            workspace.array("y", 2 * rows),
        )
        link = self.link.hardware(frame, workspace)
        run_strong(graph, link, self.schedule[frame], self.levels, trace, scratch)
        return graph, link, trace, scratch
