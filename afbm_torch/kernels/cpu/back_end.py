"""All that the rest of the package takes from the CPU's kernels."""

from afbm_torch.kernels.cpu.dense import dense_column_energy
from afbm_torch.kernels.cpu.link import LinkKernels


class BackEnd:
    link = LinkKernels
    column_energy = staticmethod(dense_column_energy)
