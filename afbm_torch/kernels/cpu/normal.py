"""HᴴH·x of a link on the CPU kernel, and its two halves, with their gradients to the vectors."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from afbm_torch.kernels.cpu.conjugate_gradients import conjugate_gradients
from afbm_torch.kernels.cpu.factors import Factors
from afbm_torch.kernels.cpu.round_trip import (
    FrameLink,
    Transceiver,
    find_runs,
    half_trips,
    normal_product,
    through_taps,
)
from afbm_torch.kernels.cpu.runtime import Workspace, aligned_copy, for_each_frame, for_each_run
from afbm_torch.kernels.cpu.simd import LANES
from afbm_torch.tensors import never_compiled


class NormalOperator:
    """With several antennas, `factors` are the pairs', in the order [B, streams, antennas]."""

    def __init__(self, factors: Factors, streams: int = 1, antennas: int = 1) -> None:
        self._factors = factors
        self._gains, self._runs = (
            by_pair.reshape(-1, streams, antennas, *by_pair.shape[1:])
            for by_pair in (factors.gain_pairs, _runs(factors.source))
        )

    @cached_property
    def _link(self) -> Transceiver:
        factors = self._factors
        sizes = 2 * factors.period, 2 * factors.hop, factors.blocks
        panels = factors.of_waveform(_both_panels)
        return Transceiver(*panels, factors.window.repeat(2), *sizes, factors.filtered)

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
        """H or Hᴴ times [B, ..., length]."""
        return _Half.apply(self, vectors, adjoint)

    def multiply_half(self, vectors: Tensor, adjoint: bool) -> Tensor:
        factors, (frames, streams, antennas) = self._factors, self._gains.shape[:3]
        rows, width = streams * factors.blocks, factors.basis.shape[1]
        given = vectors.detach().reshape(frames, -1, vectors.shape[-1])
        first_axes = given.shape[:2]
        if adjoint:
            y = self._rolled(given, factors.shift)
            x = np.empty((*first_axes, rows, len(self._link.analysis) * LANES), np.float32)
        else:
            x = as_floats(given).reshape(*first_axes, rows, -1)
            y = given.new_empty(*first_axes, antennas * factors.rows)
        floats = as_floats(y).reshape(*first_axes, antennas, -1)

        def work(own: slice, workspace: Workspace) -> None:
            half_trips(
                x[own], self._link, self._channel(own, rows, workspace), floats[own], adjoint
            )

        for_each_run(frames, work)
        if adjoint:
            result = torch.from_numpy(x.view(np.complex64))[..., :width]
        else:
            result = self._rolled(y, -factors.shift)
        return result.reshape(*vectors.shape[:-1], -1)

    @never_compiled
    def conjugate_gradients(
        self, scale: Tensor, diagonals: Tensor, steps: int, solution: Tensor, residual: Tensor
    ) -> tuple[Tensor, Tensor] | None:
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

    def hardware(self, frame: int, workspace: Workspace) -> FrameLink:
        blocks = self._link.blocks
        gains, runs, u, signals = self._channel(frame, blocks, workspace)
        result = workspace.shaped("image", blocks, len(self._link.analysis) * LANES)
        return FrameLink(self._link, gains[0, 0], runs[0, 0], u, signals, result)

    def _rolled(self, y: Tensor, shift: int) -> Tensor:
        """The kernel's `filtered` rows start under the first tap."""
        if not self._factors.filtered:
            return y
        return y.unflatten(2, (-1, self._factors.period)).roll(shift, 3).flatten(2)

    def _rows(self, x: Tensor) -> np.ndarray:
        return as_floats(x).reshape(len(x), -1, 2 * self._link.synthesis.shape[1])

    def _channel(
        self, frame: int | slice, rows: int, workspace: Workspace
    ) -> tuple[np.ndarray, ...]:
        u = workspace.array("u", rows * len(self._link.synthesis) * LANES).reshape(rows, -1)
        _, _, antennas, _, floats = self._gains.shape
        signals = workspace.shaped("signals", 1 + antennas, floats)
        return self._gains[frame], self._runs[frame], u, signals


class WideOperator(NormalOperator):
    """For `time` matrices with a wide basis. The waveform's own code runs around the taps."""

    def multiply(self, x: Tensor) -> Tensor:
        return self.multiply_half(self.multiply_half(x, False), True)

    def multiply_half(self, vectors: Tensor, adjoint: bool) -> Tensor:
        factors, (frames, streams, antennas) = self._factors, self._gains.shape[:3]
        ends, other_ends = (antennas, streams) if adjoint else (streams, antennas)
        apart = vectors.detach().reshape(-1, vectors.shape[-1] // ends)
        signals = apart if adjoint else factors.modulate(apart)
        result = signals.new_zeros(len(apart) // ends * other_ends, factors.rows)
        sent, received = (
            as_floats(own).reshape(frames, -1, count, 2 * factors.rows)
            for own, count in zip(
                (result, signals) if adjoint else (signals, result),
                (streams, antennas),
                strict=True,
            )
        )

        def work(own: slice, _: Workspace) -> None:
            through_taps(self._gains[own], self._runs[own], sent[own], received[own], adjoint)

        for_each_run(frames, work)
        return (factors.demodulate(result) if adjoint else result).reshape(*vectors.shape[:-1], -1)

    def conjugate_gradients(self, *_: Any) -> None:
        """The loop stays in torch, where the waveform is."""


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


def as_floats(vectors: Tensor) -> np.ndarray:
    """[B, vectors, 2 · length]"""
    pairs = vectors.detach().resolve_conj().contiguous().numpy().view(np.float32)
    return pairs.reshape(len(pairs), -1, pairs.shape[-1])


def _runs(source: np.ndarray) -> np.ndarray:
    """[B, paths, runs, 2]. Frames that share their source are searched once."""
    distinct = source if source.strides[0] else source[:1]
    rows = np.ascontiguousarray(distinct).reshape(-1, source.shape[2])
    most = find_runs(rows, np.empty((len(rows), 0, 2), np.int64))
    runs = np.zeros((len(rows), most, 2), np.int64)
    find_runs(rows, runs)
    return runs.reshape(*distinct.shape[:2], most, 2).repeat(len(source) // len(distinct), 0)


def _both_panels(factors: Factors) -> tuple[np.ndarray, np.ndarray]:
    rolled = torch.from_numpy(factors.basis).roll(factors.shift, 0)
    return _panels(rolled.T), _panels(rolled.conj())


def _panels(matrix: Tensor) -> np.ndarray:
    floats = torch.view_as_real(matrix.resolve_conj()).flatten(1)
    padded = pad(floats, (0, -floats.shape[1] % LANES))
    return aligned_copy(padded.unflatten(1, (-1, LANES)).transpose(0, 1).numpy())
