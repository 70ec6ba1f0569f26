"""The operators that links and receivers make. Each hands over to kernels where those may run.

They only ever give what their base classes give, in which the torch code stands.
"""

from functools import cache

import torch
from torch import Tensor

from afbm_torch.channels.antennas import Antennas
from afbm_torch.copies import changed_modules
from afbm_torch.kernels.choice import CudaBackEnd, LinkKernels, back_end, fault, gpu_back_end
from afbm_torch.link.bands import candidate_count
from afbm_torch.link.effective import EffectiveChannel
from afbm_torch.link.mimo import LinkOperator, MimoChannel
from afbm_torch.operators.base import BlockMatrix, DenseOperator, Operator, cached
from afbm_torch.operators.probed_gram import probed_gram
from afbm_torch.operators.strong import StrongEdges
from afbm_torch.tensors import never_compiled

COPIED = ("link.bands", "link.structure", "operators.strong", "tensors")
COPIED_FOR_MIMO = ("link.mimo", "channels.antennas")
COPIED_FOR_SOLVES = ("detectors.ep.solver", "operators.conjugate_gradients", "operators.scaled")


@never_compiled
def link_kernels(H: Operator, **abilities: bool) -> LinkKernels | None:
    """Those of a link's operator, if they may stand in now. `back_end` takes the `abilities`."""
    if not (isinstance(H, _FastLink) and back_end(H, **abilities)):
        return None
    return (
        None if isinstance(H, FastMimoChannel) and changed_modules(*COPIED_FOR_MIMO) else H._kernels
    )


def _is_one_wide_block(H: Operator) -> bool:
    """Then HᴴH comes faster from its products with unit vectors than from the entries of H."""
    kernels = link_kernels(H)
    return kernels is not None and kernels.factors.is_wide and kernels.factors.blocks == 1


def has_gpu_kernels() -> bool:
    return CudaBackEnd.is_installed


class FastMatrix(DenseOperator):
    @cached
    def column_energy(self) -> Tensor:
        kernels = back_end(self) or gpu_back_end(self)
        return kernels.column_energy(self._matrix) if kernels else super().column_energy


class _FastLink(Operator):
    """What a single link and one with several antennas have in common."""

    @cached
    def _kernels(self) -> LinkKernels | None:
        """Whatever the mode. `link_kernels` knows whether they may run."""
        raise NotImplementedError

    def normal(self, x: Tensor) -> Tensor:
        kernels = link_kernels(self)
        return kernels.normal(x) if kernels else super().normal(x)

    @never_compiled
    def own_solver_steps(
        self, scale: Tensor, shift: Tensor, jacobi: Tensor, steps: int, *state: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        if jacobi.dim() != 2 or any(x.requires_grad for x in (shift, jacobi, *state)):
            return None
        if not (kernels := link_kernels(self)) or changed_modules(*COPIED_FOR_SOLVES):
            return None
        diagonals = torch.stack([shift, jacobi], 1)
        return kernels.normal.conjugate_gradients(scale, diagonals, steps, *state)


class FastChannel(_FastLink, EffectiveChannel):
    @cached
    def column_energy(self) -> Tensor:
        if kernels := link_kernels(self):
            return kernels.bands.column_energy
        if not self._has_bands and back_end(self):
            return FastMatrix(self._matrix).column_energy
        return super().column_energy

    @cached
    def gram(self) -> BlockMatrix:
        if (
            self.domain == "affine"
            and self.structure.window.count > 1
            and self.structure.is_unitary
        ):
            return self.in_domain("time").gram  # The same matrix, whose band shows there.
        if _is_one_wide_block(self):
            return dict(probed_gram(self, [{0}]))
        kernels = link_kernels(self, states_its_cost=True)
        return kernels.entries.gram() if kernels else super().gram

    def propagate(self, signal: Tensor) -> Tensor:
        if not (kernels := self._taps_kernel(signal)):
            return super().propagate(signal)
        return kernels.taps(signal, self.taps.gains, self.taps.source, *self.taps.reversed)

    def propagate_back(self, received: Tensor) -> Tensor:
        if not (kernels := self._taps_kernel(received)):
            return super().propagate_back(received)
        return kernels.taps(received, *self.taps.reversed, self.taps.gains, self.taps.source)

    def _taps_kernel(self, signal: Tensor) -> CudaBackEnd | None:
        """A GPU's. `_is_product` holds only while the taps' torch code is the plain sum."""
        kernels, taps = gpu_back_end(self, has_gradient=True), self.taps
        if not kernels or taps.leaks or taps.tails or torch.compiler.is_compiling():
            return None
        found = signal.shape[0], signal.shape[-1], signal.dtype, signal.device
        fits = signal.dim() > 1 and found == (*taps.gains.shape[::2], self.dtype, self.device)
        fits = fits and signal.numel() > 0 and taps.source.shape == taps.gains.shape
        return (
            kernels if fits and self._is_product and not _taps_fault(kernels, self.device) else None
        )

    @cached
    def _kernels(self) -> LinkKernels | None:
        return self._kernels_of_pairs(Antennas())

    def _kernels_of_pairs(self, antennas: Antennas) -> LinkKernels | None:
        kernels = back_end(self, has_gradient=True, states_its_cost=True)
        is_own = self.domain == "affine" or changed_modules(*COPIED) or not self._has_structure
        if is_own or not kernels:
            return None
        window, taps = self.structure.window, self.taps
        return kernels.link(
            antennas.streams,
            antennas.rx,
            basis=self.structure.basis,
            pulse_powers=self.structure.pulse_powers,
            window=window.taps.float(),
            hop=window.hop,
            shift=window.shift,
            blocks=window.count,
            gains=taps.gains.contiguous(),
            source=taps.source,
            lags=taps.lags,
            filtered=self.domain == "filtered",
            modulate=self.waveform,
            demodulate=self.waveform.adjoint,
            kept=self.structure.kept_by_kernels,
        )


@cache
def _taps_fault(kernels: CudaBackEnd, device: torch.device) -> str | None:
    generator = torch.Generator().manual_seed(0)
    signal, gains = torch.randn(2, 2, 3, 300, dtype=torch.complex64, generator=generator)
    source = torch.randint(300, gains.shape, generator=generator)
    return fault(
        "the taps",
        lambda: [kernels.taps(*(x.to(device) for x in (signal, gains, source)))],
        lambda: [(gains[:, None] * signal[:, :, None].take_along_dim(source[:, None], 3)).sum(2)],
    )


class EstimatedChannel(FastChannel):
    """A receiver's estimate in the `time` domain, which keeps to the kernels in training.

    Its gradient to the taps then has no second derivative.
    """

    def apply(self, x: Tensor) -> Tensor:
        kernels = self._kernels_for(x)
        return kernels.differentiable.apply(x) if kernels else super().apply(x)

    def adjoint(self, y: Tensor) -> Tensor:
        kernels = self._kernels_for(y)
        return kernels.differentiable.adjoint(y) if kernels else super().adjoint(y)

    @cached
    def column_energy(self) -> Tensor:
        return self._energies[0] if self._training_kernels else super().column_energy

    def strong_edges(self, count: int, antennas: int = 1) -> StrongEdges:
        if not (kernels := self._training_kernels):
            return super().strong_edges(count)
        found = kernels.differentiable.strongest(kernels.bands, count, candidate_count(count))
        return StrongEdges(*found, row_energy=self._energies[1])

    @property
    def runs_by_parts(self) -> bool:
        return super().runs_by_parts and not self._training_kernels

    @property
    def _training_kernels(self) -> LinkKernels | None:
        is_fixed = self.domain == "time" and not self.structure.requires_grad
        return link_kernels(self, has_gradient=True) if is_fixed else None

    def _kernels_for(self, vectors: Tensor) -> LinkKernels | None:
        kernels = self._training_kernels
        fits = kernels and vectors.dim() > 1 and vectors.shape[0] == self.shape[0]
        return kernels if fits and vectors.dtype == self.dtype else None

    @cached
    def _energies(self) -> tuple[Tensor, Tensor]:
        """Of the columns and of the rows."""
        assert self._kernels is not None
        return self._kernels.differentiable.energies(self._kernels.bands)


class _ProductsOnKernels(Operator):
    """H·x and Hᴴ·y on the kernels too."""

    def apply(self, x: Tensor) -> Tensor:
        kernels = self._kernels_for(x, self.shape[2])
        return kernels.normal.half(x, adjoint=False) if kernels else super().apply(x)  # type: ignore[safe-super]

    def adjoint(self, y: Tensor) -> Tensor:
        kernels = self._kernels_for(y, self.shape[1])
        return kernels.normal.half(y, adjoint=True) if kernels else super().adjoint(y)  # type: ignore[safe-super]

    def _kernels_for(self, vectors: Tensor, length: int) -> LinkKernels | None:
        kernels = link_kernels(self)
        fits = kernels and vectors.dim() > 1 and vectors.numel() and vectors.dtype == self.dtype
        fits = fits and (vectors.shape[0], vectors.shape[-1]) == (self.shape[0], length)
        return kernels if fits else None


class FastMimoChannel(_ProductsOnKernels, _FastLink, MimoChannel):
    @cached
    def _kernels(self) -> LinkKernels | None:
        pairs = self.pairs
        return pairs._kernels_of_pairs(self.antennas) if isinstance(pairs, FastChannel) else None

    def _gram_blocks(self) -> BlockMatrix:
        kernels = not _is_one_wide_block(self) and link_kernels(self, states_its_cost=True)
        return kernels.entries.gram() if kernels else super()._gram_blocks()


class _WhollyOnKernels(_ProductsOnKernels, FastChannel):
    def strong_edges(self, count: int, antennas: int = 1) -> StrongEdges:
        kernels = link_kernels(self)
        if not kernels:
            return super().strong_edges(count)
        return StrongEdges(*kernels.strongest(count, candidate_count(count)))


def on_kernels(H: Operator) -> Operator:
    """The same matrices. A single link's then have their products and strong edges on kernels."""
    if not (isinstance(H, FastChannel) and link_kernels(H)):
        return H
    twin = object.__new__(_WhollyOnKernels)
    vars(twin).update(vars(H))
    return twin


def of_pairs(pairs: EffectiveChannel, antennas: Antennas) -> LinkOperator:
    """The frames' operator, from that of their pairs of antennas."""
    return pairs if antennas.is_single else FastMimoChannel(pairs, antennas)
