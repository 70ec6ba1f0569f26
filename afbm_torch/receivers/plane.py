"""A coarse grid in frequency and time, on which the channel is a gain for each cell."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from afbm_torch.receivers.expansion import Expansion
from afbm_torch.tensors import power

_FREQUENCIES_PER_LAG, _TIMES_PER_FUNCTION = 2, 4


@dataclass(frozen=True)
class Plane:
    spectrum: Tensor
    """[frequencies]: the sent power, with a mean of 1."""
    by_frequency: Tensor
    """[frequencies, K]: each delay mode's response."""
    by_time: Tensor
    """[Q, times]: each slow function's mean over the cell."""
    cells: Tensor
    """[M, times]: 1 where a sample lies in the cell."""

    @classmethod
    def of(cls, space: Expansion, sent: Tensor) -> "Plane":
        """`sent` [..., M] are typical frames."""
        count, samples = _FREQUENCIES_PER_LAG * len(space.lags), sent.shape[-1]
        frequencies = torch.arange(count).to(sent.real) / count
        by_frequency = torch.exp(-2j * torch.pi * frequencies[:, None] * space.lags)
        index, times = (
            torch.arange(samples, device=sent.device),
            len(space.slow) * _TIMES_PER_FUNCTION,
        )
        cells = one_hot(index * min(times, samples) // samples).to(sent.real)
        fine = (
            power(torch.fft.fft(sent, count * -(-samples // count)))
            .reshape(-1, count * -(-samples // count))
            .mean(0)
        )
        spectrum = fine.roll(len(fine) // count // 2).reshape(count, -1).mean(1)
        by_time = (space.slow @ cells / cells.sum(0)).to(sent)
        return cls(
            spectrum / spectrum.mean(), by_frequency @ space.delay_modes.to(sent), by_time, cells
        )

    def response(self, coefficients: Tensor) -> Tensor:
        """H(ν, t): [B, K, Q] to [B, frequencies, times]."""
        return self.by_frequency @ coefficients @ self.by_time

    def weighted(self, coefficients: Tensor, by_cell: Tensor, by_sample: Tensor) -> Tensor:
        """The gradient by c* of Σ_i by_sample[i]·mean_ν by_cell(ν, t_i)·|H(ν, t_i)|²."""
        weights = by_cell * (by_sample @ self.cells)[:, None] / len(self.spectrum)
        return self.by_frequency.mH @ (weights * self.response(coefficients)) @ self.by_time.mH
