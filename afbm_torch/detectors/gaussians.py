"""The two forms of a circular complex Gaussian that the stages hand to each other."""

from typing import NamedTuple

import torch
from torch import Tensor

from afbm_torch.copies import copied_by_kernel


class Gaussian(NamedTuple):
    """An estimate of symbols or observations: a complex `mean` and a real `variance`.

    Examples:
        >>> at.Gaussian(mean=torch.tensor([1j]), variance=torch.tensor([0.5])).variance
        tensor([0.5000])
    """

    mean: Tensor
    """Complex."""
    variance: Tensor
    """Real, and of the same shape."""


class Belief(NamedTuple):
    """Evidence about symbols, as (U, P) = (precision × mean, precision).

    In this form independent evidence adds up, and no evidence at all is (0, 0). Exact EP keeps
    the real and the imaginary axis apart: both of its fields are real, with a last axis of 2.

    Examples:
        >>> belief = at.Belief(torch.tensor([2 + 4j]), torch.tensor([4.0]))
        >>> belief.mean, belief.scaled(0.5).precision
        (tensor([0.5000+1.j]), tensor([2.]))
    """

    weighted_mean: Tensor
    """U, complex."""
    precision: Tensor
    """P, real."""

    @property
    def mean(self) -> Tensor:
        """U/P, and 0 where there is no evidence."""
        return self.weighted_mean / self.precision.where(self.precision > 0, 1)

    def scaled(self, alpha: Tensor | float) -> "Belief":
        """The same mean, with the variance divided by α."""
        return Belief(self.weighted_mean * alpha, self.precision * alpha)

    def by_symbol(self) -> "Belief":
        """With a complex U. Axes that were apart keep their means, and share their variances."""
        if self.weighted_mean.is_complex():
            return self
        precision = 1 / (1 / self.precision.clamp(min=1e-30)).mean(-1)
        return Belief(torch.complex(*self.mean.unbind(-1)) * precision, precision)


copied_by_kernel(__name__, digest="d2487100")
