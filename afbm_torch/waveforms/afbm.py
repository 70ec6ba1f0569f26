"""Affine Filter Bank Modulation."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afbm_torch.errors import require, require_integer
from afbm_torch.resources import require_memory
from afbm_torch.waveforms.base import Prefix, Waveform, Window
from afbm_torch.waveforms.daft import DAFT
from afbm_torch.waveforms.prototypes import Prototype, prototype_name, prototype_taps, tapered


class _Kept(NamedTuple):
    """What follows from the values of the parameters."""

    parameters: Tensor
    compensation: Tensor
    bases: dict[torch.dtype, Tensor]


class AFBM(Waveform):
    """Affine Filter Bank Modulation: chirp-spread symbols through a filter bank.

        s = G·(I ⊗ Q_P·W_L·diag b̃)·Ξ·x

    A call maps K·L/2 symbols [..., m] to O·N + (K − 1)·N/2 samples [..., M], where O is the
    filter's overlap. `adjoint` demodulates. The parameters `taps`, `spreading.chirps` and
    `chirping.chirps` are frozen until you call `requires_grad_()`. The defaults are the paper's.

    Args:
        subcarriers: L, a multiple of 4.
        fft_size: N, an even number.
        chirp_size: P, an even number with L < P ≤ N.
        symbols: K, the multicarrier symbols in a frame.
        prototype: The filter: "hermite", "phydyas", its taps, or a .csv, .npy or .mat file of them.
        taper: The share of the filter that a Tukey window tapers, from 0 to 1.
        max_doppler: The largest Doppler that the chirps are designed for, in cycles per frame. They
            do not follow the channel's Doppler by themselves.
        guard: ξ, the further bins that the chirps leave for a fractional Doppler.
        c1: The rate of the time-domain chirp of size P; by default (2(f_max + ξ) + 1)/(2P).
        c2: The rate of the other chirp of size P; by default 1/(πP²).
        spreading_c1: Like `c1`, for the transform of size L.
        spreading_c2: Like `c2`, for the transform of size L.

    Examples:
        >>> wave = at.AFBM(prototype="phydyas")
        >>> list(wave(torch.ones(3, 512, dtype=torch.complex64)).shape)
        [3, 1920]
    """

    default_domain = "filtered"

    def __init__(
        self,
        subcarriers: int = 128,
        fft_size: int = 256,
        chirp_size: int = 256,
        symbols: int = 8,
        prototype: Prototype = "hermite",
        *,
        taper: float = 0.0,
        max_doppler: float = 2.0,
        guard: float = 1.0,
        c1: float | None = None,
        c2: float | None = None,
        spreading_c1: float | None = None,
        spreading_c2: float | None = None,
    ) -> None:
        _check_sizes(subcarriers, fft_size, chirp_size, symbols)
        untapered = prototype_taps(prototype, fft_size)
        taps = tapered(untapered, taper)
        super().__init__(symbols * subcarriers // 2, len(taps) + (symbols - 1) * fft_size // 2)
        self.subcarriers, self.fft_size, self.symbols = subcarriers, fft_size, symbols
        self.chirp_size, self.guard = chirp_size, guard
        self.bandwidth = chirp_size / fft_size
        self.doppler_span = fft_size
        if prototype_name(prototype) == "custom":
            self.default_domain = "time"
        self.label = f"afbm-{prototype_name(prototype)}"
        self._untapered, self._first_taps = untapered.tolist(), self._with_fixed_energy(taps)
        self.taps = nn.Parameter(self._first_taps.clone(), requires_grad=False)
        self.spreading = DAFT(subcarriers, max_doppler, guard, spreading_c1, spreading_c2)
        self.chirping = DAFT(chirp_size, max_doppler, guard, c1, c2)
        self._kept_compensation: _Kept | None = None
        self._fixed_compensation: Tensor | None = None
        self._fixed_taps: Tensor | None = None

    def forward(self, x: Tensor) -> Tensor:
        x = self._checked("x", x, self.size).unflatten(-1, (self.symbols, -1))
        return self.window().overlap_add(self._spread(x * self._compensation().to(x.dtype)))

    def adjoint(self, signal: Tensor) -> Tensor:
        u = self.window().fold(self._checked("signal", signal, self.samples))
        bins = _drop_middle(torch.fft.fft(u, norm="ortho"), self.chirping.size)
        spread = self.chirping(torch.fft.ifft(bins, norm="ortho"))[..., : self.subcarriers]
        x = _drop_middle(self.spreading.adjoint(spread), self.subcarriers // 2)
        return (x * self._compensation().to(x.dtype)).flatten(-2)

    def window(self) -> Window:
        taps = self._with_fixed_energy(self.taps) if self._fixed_taps is None else self._fixed_taps
        # The shift puts the filter's peak on sample 0 of u, around which the data lie.
        return Window(taps, self.fft_size, self.fft_size // 2, self.symbols, len(taps) // 2)

    def basis(self, dtype: torch.dtype) -> Tensor:
        compensation, kept = self._compensation(), self._kept_compensation
        is_kept = kept is not None and kept.compensation is compensation
        bases = kept.bases if kept and is_kept and not torch.is_inference_mode_enabled() else {}
        if dtype not in bases:
            bases[dtype] = self._spread(torch.diag(compensation).to(dtype)).T
        return bases[dtype].clone()

    def prefix(self) -> Prefix:
        return Prefix(self.samples, chirp=self.chirping.chirps[0])

    def snapshot(self) -> Self:
        compensation, frozen = self._compensation(), super().snapshot()
        frozen._fixed_compensation = compensation
        frozen._fixed_taps = AFBM.window(frozen).taps
        return frozen

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments()
        name, taps = prototype_name(arguments["prototype"]), self.taps.detach().cpu()
        arguments["prototype"] = name
        # A checkpoint from another machine has the same filter to rounding.
        if not torch.allclose(taps.double(), self._first_taps, rtol=0, atol=1e-13):
            arguments |= {"prototype": self._with_fixed_energy(taps).tolist(), "taper": 0.0}
        elif name == "custom":
            arguments["prototype"] = self._untapered
        return arguments | self.chirping.changes("") | self.spreading.changes("spreading_")

    def _with_fixed_energy(self, taps: Tensor) -> Tensor:
        return taps * (self.fft_size / 2 / taps.square().sum()).sqrt()

    def _spread(self, x: Tensor) -> Tensor:
        """Q_P·W_L on the used positions: [..., L/2] to u [..., N]."""
        spread = self.spreading(_pad_middle(x, self.subcarriers))
        chirped = self.chirping.adjoint(pad(spread, (0, self.chirping.size - self.subcarriers)))
        bins = _pad_middle(torch.fft.fft(chirped, norm="ortho"), self.fft_size)
        return torch.fft.ifft(bins, norm="ortho")

    def _compensation(self) -> Tensor:
        """b̃, which gives each column of S unit energy. It is kept while the parameters stand."""
        if self._fixed_compensation is not None:  # Comparing the parameters would wait for a GPU.
            return self._fixed_compensation
        values = torch.cat([self.taps, self.spreading.chirps, self.chirping.chirps])
        reusable = not values.requires_grad and not torch.is_inference_mode_enabled()
        kept = self._kept_compensation
        is_here = kept is not None and kept.parameters.device == values.device
        if reusable and kept and is_here and torch.equal(kept.parameters, values):
            return kept.compensation
        window = self.window()
        units = torch.eye(self.subcarriers // 2, dtype=torch.complex128, device=values.device)
        power = torch.view_as_real(self._spread(units)).square().sum(-1)
        compensation = (power[:, window.rows()] @ window.taps.double().square()).rsqrt()
        if reusable:
            self._kept_compensation = _Kept(values, compensation, {})
        return compensation


def _pad_middle(x: Tensor, length: int) -> Tensor:
    first, last = x.chunk(2, -1)
    return torch.cat([first, x.new_zeros(*x.shape[:-1], length - x.shape[-1]), last], -1)


def _drop_middle(x: Tensor, length: int) -> Tensor:
    return torch.cat([x[..., : length // 2], x[..., -length // 2 :]], -1)


def _check_sizes(subcarriers: int, fft_size: int, chirp_size: int, symbols: int) -> None:
    require_integer("subcarriers", subcarriers, 4)
    require_integer("fft_size", fft_size)
    require_integer("chirp_size", chirp_size)
    require_integer("symbols", symbols)
    require(subcarriers % 4 == 0, f"subcarriers must be a multiple of 4, not {subcarriers}.")
    require(fft_size % 2 == 0, f"fft_size must be even, not {fft_size}.")
    require(chirp_size % 2 == 0, f"chirp_size must be even, not {chirp_size}.")
    require(
        subcarriers < chirp_size <= fft_size,
        "The sizes must satisfy subcarriers < chirp_size <= fft_size, but they are "
        f"{subcarriers}, {chirp_size} and {fft_size}.",
    )
    require_memory(100 * subcarriers * fft_size, "This waveform", "Reduce subcarriers or fft_size.")
