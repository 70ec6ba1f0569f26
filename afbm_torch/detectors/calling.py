"""Calling any detector: one of ours, a user's module, or a plain function."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from afbm_torch.detectors.base import Detector, overrides
from afbm_torch.errors import require
from afbm_torch.link.frames import Frames
from afbm_torch.modulation import constellation
from afbm_torch.operators.base import Operator

AnyDetector = Callable[..., Tensor]


def uncompiled(detector: Any) -> Any:
    """What `torch.compile` has wrapped, or else the detector itself."""
    return getattr(detector, "_orig_mod", detector)


def detector_name(detector: object) -> str:
    detector = uncompiled(detector)
    return str(getattr(detector, "label", getattr(detector, "__name__", type(detector).__name__)))


def approximation(detector: object) -> str:
    """Words to follow its name, so that its speed and BER do not pass for exact GaBP's."""
    count = getattr(uncompiled(detector), "strong_edges", None)
    return "" if count is None else f" on {count} strong edges a column"


@torch.no_grad()
def listed_schedule(detector: object) -> dict[str, list[float]]:
    """Its values by layer, if it has a `schedule`."""
    schedule = getattr(detector, "schedule", None)
    given = schedule() if callable(schedule) else {}
    listed = {name: torch.as_tensor(values).flatten().tolist() for name, values in given.items()}
    return {name: values for name, values in listed.items() if values}


def call(detector: Any, y: Tensor, H: Tensor | Operator, noise_var: Tensor) -> Tensor:
    """A user's own code gets its own copy of `H`, as a tensor, unless it asks for the operator."""
    return detector(y, _as_taken(detector, H), noise_var.clone())


def detect(detector: AnyDetector, frames: Frames, snr_db: float | Tensor, name: str) -> Tensor:
    """The LLRs, [B, m, bits a symbol]."""
    y, noise_var = frames.observe(snr_db)
    llr = call(detector, y, frames.H, noise_var)
    require(
        isinstance(llr, Tensor) and llr.shape == frames.bits.shape and llr.is_floating_point(),
        f"{name} must return real LLRs of shape {list(frames.bits.shape)} for this link.",
    )
    return llr


def detect_layers(detector: Any, frames: Frames, snr_db: float | Tensor, name: str) -> Tensor:
    """The LLRs after each layer that it shows, [layers, B, m, bits a symbol]."""
    if not shows_layers(detector):
        return detect(detector, frames, snr_db, name)[None]
    y, noise_var = frames.observe(snr_db)
    llrs = detector.layer_llrs(y, _as_taken(detector, frames.H), noise_var.clone())
    llrs = torch.stack(list(llrs)) if isinstance(llrs, list | tuple) and llrs else llrs
    require(
        isinstance(llrs, Tensor) and llrs.shape[1:] == frames.bits.shape and len(llrs),
        f"{name}.layer_llrs must return LLRs of shape {['layers', *frames.bits.shape]}.",
    )
    if _has_our_forward(detector) and not uncompiled(detector)._forward_hooks:
        return llrs
    # Nothing ties its `forward` to its layers, and the BER must be that of what it outputs.
    return torch.cat([llrs[:-1], detect(detector, frames, snr_db, name)[None]])


def shows_layers(detector: object) -> bool:
    detector = uncompiled(detector)
    if isinstance(detector, Detector):
        return _has_our_forward(detector) or overrides(detector, Detector, "layer_llrs")
    return hasattr(detector, "layer_llrs")


def _has_our_forward(detector: object) -> bool:
    detector = uncompiled(detector)
    return isinstance(detector, Detector) and not overrides(detector, Detector, "forward")


def _as_taken(detector: object, H: Tensor | Operator) -> Tensor | Operator:
    staged = _has_our_forward(detector) and overrides(uncompiled(detector), Detector, "beliefs")
    if staged or getattr(detector, "accepts_operator", False):
        return H
    return (H.dense() if isinstance(H, Operator) else H).clone()


@contextmanager
def evaluating(detectors: Iterable[object]) -> Iterator[None]:
    """Put the modules among `detectors` in evaluation mode for a while."""
    modules = [d for d in detectors if isinstance(d, nn.Module)]
    modes = {part: part.training for module in modules for part in module.modules()}
    for module in modules:
        module.eval()
    try:
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode


def example_frames(
    detector: object, frames: int, rows: int, columns: int
) -> tuple[Tensor, Tensor, Tensor]:
    """y, H and noise_var in double precision, at an SNR where the LLRs are far from saturated."""
    generator, name = torch.Generator().manual_seed(0), getattr(detector, "modulation", None)
    points = constellation(name if isinstance(name, str) else "qpsk")
    H = torch.randn(frames, rows, columns, dtype=torch.complex128, generator=generator) / rows**0.5
    bits = torch.randint(2, (frames, columns, points.bits), generator=generator)
    noise_var = torch.linspace(0.5, 1, frames, dtype=torch.float64) / 2**points.bits
    noise = (
        torch.randn(frames, rows, dtype=H.dtype, generator=generator) * noise_var[:, None].sqrt()
    )
    return (H @ points.map(bits, H.dtype)[..., None])[..., 0] + noise, H, noise_var
