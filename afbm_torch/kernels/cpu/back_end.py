"""All that the rest of the package takes from the CPU's kernels."""

from collections.abc import Callable
from typing import Any

import torch

from afbm_torch.kernels.cpu import stages
from afbm_torch.kernels.cpu.dense import dense_column_energy
from afbm_torch.kernels.cpu.link import LinkKernels
from afbm_torch.kernels.cpu.nodes import MOST_ANTENNAS
from afbm_torch.kernels.cpu.recursion import Recursion
from afbm_torch.kernels.cpu.simd import LANES
from afbm_torch.kernels.cpu.single_stage import Outputs, Stage


class BackEnd:
    link = LinkKernels
    gabp = Recursion
    column_energy = staticmethod(dense_column_energy)
    most_antennas = MOST_ANTENNAS

    @staticmethod
    def stage(
        name: str, constants: tuple[Any, ...], shape: torch.Size, in_torch: Callable[..., Outputs]
    ) -> Callable[..., Outputs]:
        """The kernel of that name in `stages.py`, which gives what `in_torch` gives."""
        if name == "denoise" and shape[1:].numel() < LANES:
            return in_torch
        both = getattr(stages, name), getattr(stages, f"{name}_adjoint")
        return Stage(*both, constants, shape, in_torch).__call__
