"""HᴴH·x of a link on the CPU kernel, and its two halves, with their gradients to the vectors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from afbm_torch.kernels.cpu.conjugate_gradients import conjugate_gradients
from afbm_torch.kernels.cpu.factors import Factors
from afbm_torch.kernels.cpu.round_trip import Hardware, Transceiver, half_trips, normal_product
from afbm_torch.kernels.cpu.runtime import Workspace, aligned_copy, for_each_frame, for_each_run
from afbm_torch.kernels.cpu.simd import LANES
from afbm_torch.tensors import never_compiled


class NormalOperator:
    """With several antennas, `factors` are the pairs', in the order [B, streams, antennas]."""

    def __init__(self, factors: Factors, streams: int = 1, antennas: int = 1) -> None:
        self._link = Transceiver(
            *factors.of_waveform(_both_panels),
            factors.window.repeat(2),
            2 * factors.period,
            2 * factors.hop,
            factors.blocks,
            factors.filtered,
            factors.one_prefix,
        )
        self._factors = factors
        self._gains, self._source = (
            by_pair.reshape(-1, streams, antennas, *by_pair.shape[1:])
            for by_pair in (factors.gain_pairs, factors.source)
        )

    @never_compiled
    def __call__(self, x: Tensor) -> Tensor:
        """x is [B, ..., m]."""
        return _SelfAdjoint.apply(self, x)

    def multiply(self, x: Tensor) -> Tensor:
        floats = self._rows(x)
        _, rows, width = floats.shape
        result = np.empty((len(x), rows, len(self._link.analysis) * LANES), np.float32)

        def work(frame: int, workspace: Workspace) -> None:
            channel = self._channel(frame, rows, workspace)
            normal_product(floats[frame], self._link, channel, result[frame])

        for_each_frame(len(x), work)
        return torch.from_numpy(result[..., :width].view(np.complex64).reshape(x.shape))

    @never_compiled
    def half(self, vectors: Tensor, adjoint: bool) -> Tensor:
        """H or Hᴴ times one vector of each frame."""
        return _Half.apply(self, vectors, adjoint)

    def multiply_half(self, vectors: Tensor, adjoint: bool) -> Tensor:
        factors, (frames, streams, antennas) = self._factors, self._source.shape[:3]
        rows = streams * factors.blocks
        # The kernel's `filtered` rows start under the first tap.
        period, shift = (factors.period, factors.shift) if factors.filtered else (1, 0)
        if adjoint:
            y = vectors.detach().resolve_conj().unflatten(1, (-1, period)).roll(shift, 2)
            x = np.empty((frames, rows, len(self._link.analysis) * LANES), np.float32)
        else:
            x, y = self._rows(vectors), vectors.new_empty(frames, antennas * factors.rows)
        floats = y.contiguous().numpy().reshape(frames, antennas, -1).view(np.float32)

        def work(own: slice, workspace: Workspace) -> None:
            half_trips(
                x[own], self._link, self._channel(own, rows, workspace), floats[own], adjoint
            )

        for_each_run(frames, work)
        if adjoint:
            return torch.from_numpy(x.view(np.complex64))[..., : factors.basis.shape[1]].flatten(1)
        return y.unflatten(1, (-1, period)).roll(-shift, 2).flatten(1)

    @never_compiled
    def conjugate_gradients(
        self, scale: Tensor, diagonals: Tensor, steps: int, solution: Tensor, residual: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Advance a solve with scale·HᴴH + diag(shift), without a gradient.

        `diagonals` [B, 2, m] holds the shift and the preconditioner.
        """
        start = self._rows(solution)
        frames, rows, width = start.shape
        vectors = np.zeros((frames, 4, rows, width), np.float32)
        vectors[:, 0], vectors[:, 1] = start, self._rows(residual)
        doubled = diagonals.detach().numpy().repeat(2, -1).reshape(frames, 2, -1, width)
        scales = scale.detach().numpy()

        def work(frame: int, workspace: Workspace) -> None:
            image = workspace.array("image", rows * len(self._link.analysis) * LANES)
            problem = self._channel(frame, rows, workspace), scales[frame], doubled[frame]
            conjugate_gradients(
                self._link, *problem, steps, vectors[frame], image.reshape(rows, -1)
            )

        for_each_frame(frames, work)
        found = torch.from_numpy(vectors.view(np.complex64))
        return found[:, 0].reshape(solution.shape), found[:, 1].reshape(solution.shape)

    def hardware(self, frame: int, workspace: Workspace) -> Hardware:
        blocks = self._link.blocks
        gains, source, u, signals = self._channel(frame, blocks, workspace)
        result = workspace.shaped("image", blocks, len(self._link.analysis) * LANES)
        return Hardware(self._link, gains[0, 0], source[0, 0], u, signals, result)

    def _rows(self, x: Tensor) -> np.ndarray:
        floats = x.detach().resolve_conj().contiguous().numpy().view(np.float32)
        return floats.reshape(len(x), -1, 2 * self._link.synthesis.shape[1])

    def _channel(
        self, frame: int | slice, rows: int, workspace: Workspace
    ) -> tuple[np.ndarray, ...]:
        u = workspace.array("u", rows * len(self._link.synthesis) * LANES).reshape(rows, -1)
        _, _, antennas, _, samples = self._source.shape
        signals = workspace.shaped("signals", 1 + antennas, 2 * samples)
        return self._gains[frame], self._source[frame], u, signals


class _SelfAdjoint(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, operator: NormalOperator, x: Tensor) -> Tensor:
        context.operator = operator
        return operator.multiply(x)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, context.operator(gradient)


class _Half(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, operator: NormalOperator, vectors: Tensor, adjoint: bool) -> Tensor:
        context.operator, context.adjoint = operator, adjoint
        return operator.multiply_half(vectors, adjoint)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[None, Tensor, None]:
        return None, context.operator.half(gradient, not context.adjoint), None


def _both_panels(basis: Tensor, _: Tensor, shift: int) -> tuple[np.ndarray, np.ndarray]:
    rolled = basis.roll(shift, 0)
    return _panels(rolled.T), _panels(rolled.conj())


def _panels(matrix: Tensor) -> np.ndarray:
    floats = torch.view_as_real(matrix.resolve_conj()).flatten(1)
    padded = pad(floats, (0, -floats.shape[1] % LANES))
    return aligned_copy(padded.unflatten(1, (-1, LANES)).transpose(0, 1).numpy())
