"""The detectors' common interface, its checks and the normalisation."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from afbm_torch.arguments import RemembersArguments
from afbm_torch.errors import InputError, require
from afbm_torch.link.operator import DenseOperator, Operator
from afbm_torch.modulation import constellation

MAX_LAYERS = 10_000


class Beliefs(NamedTuple):
    """Gaussian beliefs after each layer, as (precision x mean, precision)."""

    weighted_mean: Tensor
    """[layers, B, m, 2]"""
    precision: Tensor
    """[layers, B, m]"""


@dataclass(frozen=True)
class Problem:
    """y = gain·H·x + w, scaled so that the columns of gain·H have a mean energy of 1."""

    y: Tensor
    H: Operator
    gain: Tensor
    """[B]"""
    noise: Tensor
    """[B]: the variance of w. Each detector floors it where its arithmetic needs."""

    def matched(self) -> Tensor:
        return self.H.adjoint(self.y) * self.gain[:, None]

    def normal(self, x: Tensor) -> Tensor:
        """The scaled HᴴH·x, for x of shape [B, vectors, m]."""
        return self.H.normal(x) * self.gain.square()[:, None, None]


class Detector(RemembersArguments, nn.Module):
    """Soft detection of x in y = H·x + w, for unit-energy QAM and w ~ CN(0, noise_var·I)."""

    label = "detector"

    def __init__(self, modulation: str) -> None:
        super().__init__()
        self.constellation = constellation(modulation)

    @property
    def modulation(self) -> str:
        return self.constellation.name

    def arguments(self) -> dict[str, Any]:
        """An attribute such as `damping` may have been set since the detector was built."""
        now = {k: v for k, v in vars(self).items() if isinstance(v, int | float | str)}
        return {name: now.get(name, value) for name, value in super().arguments().items()}

    def forward(self, y: Tensor, H: Tensor | Operator, noise_var: float | Tensor) -> Tensor:
        """LLRs log P(1)/P(0), [B, m, bits a symbol].

        Args:
            y: [B, n], complex.
            H: [B, n, m], or a link's effective channel.
            noise_var: A number, or [B].
        """
        weighted_mean, precision = self._detect(y, H, noise_var)
        return self.constellation.llr(weighted_mean[-1], precision[-1])

    def layer_llrs(self, y: Tensor, H: Tensor | Operator, noise_var: float | Tensor) -> Tensor:
        """The LLRs after each layer, [layers, B, m, bits a symbol]."""
        return self.constellation.llr(*self._detect(y, H, noise_var))

    def _beliefs(self, problem: Problem) -> Beliefs:
        raise NotImplementedError

    def _detect(self, y: Tensor, H: Tensor | Operator, noise_var: float | Tensor) -> Beliefs:
        y, operator, noise = _checked(y, H, noise_var)
        if 0 in operator.shape:
            nothing = noise.new_zeros(1, len(y), operator.shape[2], 2)
            return Beliefs(nothing, nothing[..., 0])
        energy = operator.column_energy.mean(-1)
        require(
            energy.isfinite().all(),
            "H holds NaN, infinity, or values whose squares overflow. Remove or rescale them.",
        )
        gain = normalising_gain(energy)
        return self._beliefs(Problem(y * gain[:, None], operator, gain, scaled_noise(noise, gain)))


def normalising_gain(mean_energy: Tensor) -> Tensor:
    return torch.where(mean_energy > 1e-36, mean_energy, 1.0).rsqrt()


def scaled_noise(noise_var: Tensor, gain: Tensor) -> Tensor:
    return (noise_var * gain * gain).clamp(max=1e30)


def _checked(y: object, H: object, noise_var: object) -> tuple[Tensor, Operator, Tensor]:
    y = _tensor("y", y)
    matrix = H if isinstance(H, Operator) else _tensor("H", H)
    require(y.dim() == 2, f"y must be [B, n], not {list(y.shape)}. For one frame, pass y[None].")
    require(
        len(matrix.shape) == 3 and matrix.shape[:2] == y.shape,
        f"H must be [{len(y)}, {y.shape[1]}, m] to match y, not {list(matrix.shape)}.",
    )
    require(y.device == matrix.device, f"y is on {y.device} and H on {matrix.device}. Move one.")
    require(y.isfinite().all(), "y holds NaN or infinity. Remove those frames.")
    if isinstance(matrix, Tensor):
        dtype = torch.promote_types(torch.promote_types(y.dtype, matrix.dtype), torch.complex64)
        matrix = DenseOperator(matrix.to(dtype))
    noise = _tensor("noise_var", noise_var)
    require(not noise.is_complex(), "noise_var must be real.")
    if not isinstance(noise_var, Tensor):
        noise = torch.tensor(noise_var, dtype=torch.float64)
    require(
        noise.shape in ((), (1,), (len(y),)),
        f"noise_var must be a number or [{len(y)}], not {list(noise.shape)}.",
    )
    require((noise.isfinite() & (noise >= 0)).all(), "noise_var must be finite and not negative.")
    return y.to(matrix.dtype), matrix, noise.to(y.device, matrix.dtype.to_real()).expand(len(y))


def _tensor(name: str, value: object) -> Tensor:
    try:
        return torch.as_tensor(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a tensor of numbers ({error}).") from error
