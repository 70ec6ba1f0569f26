"""Making sure that what is stored will load to the same behaviour."""

import inspect
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from afbm_torch.channels.model import ChannelModel
from afbm_torch.detectors.calling import evaluating, example_frames, unchecked
from afbm_torch.errors import InputError, require
from afbm_torch.link.link import Link
from afbm_torch.receivers.base import Observation, Receiver
from afbm_torch.receivers.known_channel import as_receiver
from afbm_torch.settings.components import DETECTORS
from afbm_torch.settings.links import build_links, by_prototype, link_classes, link_sections
from afbm_torch.tensors import seeded
from afbm_torch.waveforms.afdm import AFDM

_TOLERANCE = 1e-4
_TORCH_OWN = set(vars(nn.Module()))


def plain_attributes(detector: nn.Module) -> dict[str, Any]:
    """The numbers, text, lists and dicts that a module and its parts hold, by dotted name."""
    return {name: value for name, value in _attributes(detector).items() if _is_plain(value)}


def restore_attributes(detector: nn.Module, attributes: Mapping[str, Any]) -> None:
    """Set plain attributes. A stored one can never replace a method, a tensor or a part."""
    present, parts = plain_attributes(detector), dict(detector.named_modules())
    for name, value in attributes.items():
        owner, _, key = name.rpartition(".")
        part = parts.get(owner)
        require(
            part is not None
            and _is_plain(value)
            and _is_plain(getattr(part, key, None))
            and key not in _TORCH_OWN
            and not hasattr(getattr(type(part), key, None), "__get__"),
            f"The stored attribute {name} does not fit {type(detector).__name__}.",
        )
        setattr(parts[owner], key, tuple(value) if isinstance(present.get(name), tuple) else value)


def require_same_detector(original: nn.Module, loaded: nn.Module, link: Link | None) -> None:
    name = type(original).__name__
    remedy = "Keep each constructor argument as a number, text or list under its own name."
    own, theirs = _make_up(original), _make_up(loaded)
    changed = [key or "its class" for key in own | theirs if own.get(key) != theirs.get(key)]
    require(not changed, f"{name} would load with another {', '.join(changed)}. {remedy}")
    arrays = _arrays(original)
    lost = [key for key, array in _arrays(loaded).items() if not _equal(arrays.get(key), array)]
    require(not lost, f"{name} would lose the values of {', '.join(lost)}. Use register_buffer.")
    with _quietly(), evaluating([original, loaded]):
        device = next(original.parameters(), torch.zeros(0)).device
        given, outcomes = _example(original, link, device), []
        for detector in (original, loaded.to(device)):
            with seeded(0):
                outcomes.append(_outcome(detector, given))
        require(_agree(*outcomes), f"{name} would give other LLRs once it is loaded. {remedy}")


def detector_signature(detector: nn.Module) -> list[float]:
    """A few LLRs of a user's detector on fixed frames, by which an edit of its class shows."""
    if type(detector) in DETECTORS.values():
        return []
    cpu = torch.device("cpu")
    with _quietly(), evaluating([detector]), unchecked([detector]), seeded(0):
        if isinstance(detector, Receiver):
            given = _received(detector, cpu)
        else:
            given = _on_matrices(detector, (2, 16, 8), torch.complex64, cpu)
        llr = _outcome(detector, given)
    return [] if llr is None else llr.double().nan_to_num().flatten()[:32].tolist()


def behaves_as(detector: nn.Module, signature: list[float]) -> bool:
    """Within what another machine's rounding does."""
    found = detector_signature(detector) if signature else []
    scale = max(map(abs, signature), default=0)
    return len(found) == len(signature) and np.allclose(found, signature, 0, 1e-3 * scale)


def require_same_links(links: Mapping[str, Link], layer: Mapping[str, Any]) -> None:
    """The links that `layer` describes must make the frames that `links` make."""
    with _quietly(), seeded(0):
        for (label, link), section in zip(links.items(), _one_by_one(layer), strict=True):
            refusal = InputError(
                f"The link {label} would make other frames once it is loaded. Pass its settings to "
                "the constructors of its waveform and channel, rather than setting them later."
            )
            expected = link_signature(link)
            try:
                (rebuilt,) = build_links(section, link_classes([link]))
                found = link_signature(rebuilt)
            except Exception as error:  # A user's class, which lacks what was set later.
                raise refusal from error
            parts = (link.channel, rebuilt.channel), (link.waveform, rebuilt.waveform)
            if not _agree(expected, found) or any(scalars(a) != scalars(b) for a, b in parts):
                raise refusal


def scalars(part: object) -> dict[str, Any]:
    """A waveform's or channel's public numbers and text, whose effect a few frames may not show."""
    names = (name for name in dir(part) if not name.startswith("_"))
    values = {name: inspect.getattr_static(part, name, None) for name in names}
    return {
        name: value
        for name, value in values.items()
        if isinstance(value, int | float | str)
        and name not in ("label", "training", "default_domain")
    }


def _one_by_one(layer: Mapping[str, Any]) -> list[Any]:
    return [one for section in link_sections(layer) for one in by_prototype(section)]


@torch.no_grad()
def link_signature(link: Link) -> Tensor:
    """A few numbers that change with almost any change to the link's frames."""
    frames = link.frames(range(4), stream="validation", importance_sampling=True)
    parts = [frames.signal, frames.noise, frames.H.adjoint(frames.signal)]
    if link.pilot and frames.air:
        parts.append(frames.air.samples.flatten(1))
    ramped = [(p * torch.linspace(1, 2, p.shape[1], device=p.device)).real for p in parts]
    return torch.cat([frames.weight, *(p.double().abs().mean(1) for p in ramped)]).cpu()


def _received(receiver: Receiver, device: torch.device) -> Observation:
    """Samples of a small link."""
    channel = ChannelModel(paths=2, max_delay=2, max_doppler=0.5)
    rate = 0.5 if receiver.decoder_iterations else None
    link = Link(AFDM(64), channel, receiver.modulation, pilot_share=0.3, code_rate=rate).to(device)
    r, noise_var = link.frames(range(2), stream="validation", dtype=torch.complex128).receive(10)
    return Observation(r, noise_var, link)


def _on_matrices(
    detector: nn.Module, sizes: tuple[int, int, int], dtype: torch.dtype, device: torch.device
) -> Observation:
    y, H, noise_var = example_frames(detector, *sizes)
    noise_var = noise_var.to(device, dtype.to_real())
    return Observation(y.to(device, dtype), noise_var, H=H.to(device, dtype))


def _example(detector: nn.Module, link: Link | None, device: torch.device) -> Observation:
    is_ours = type(detector) in DETECTORS.values()
    if isinstance(detector, Receiver):
        return _received(detector, device)
    if link is not None and not is_ours:
        frames = link.frames(range(3), stream="validation")
        return as_receiver(detector).observation(link, frames, torch.tensor([5.0, 15, 30]))
    # Double precision spares our own detectors the compiling of a kernel.
    dtype = torch.complex128 if is_ours else torch.complex64
    return _on_matrices(detector, (3, 32, 16), dtype, device)


def _outcome(detector: nn.Module, given: Observation) -> Tensor | None:
    """The LLRs, or None from a detector that cannot run this example, as one of a fixed size."""
    try:
        return torch.as_tensor(as_receiver(detector).estimates_from(given)[-1].llr).cpu()
    except Exception:  # Its parts, attributes and weights have been compared instead.
        return None


def _agree(first: Tensor | None, second: Tensor | None) -> bool:
    if first is None or second is None or first.shape != second.shape:
        return first is second
    scale = float(first.double().nan_to_num(0, 0, 0).abs().mean())
    return torch.allclose(first.double(), second.double(), _TOLERANCE, _TOLERANCE * scale, True)


def _make_up(detector: nn.Module) -> dict[str, str]:
    """The classes of a module's parts, and the functions that they hold."""
    parts = {name: type(part).__qualname__ for name, part in detector.named_modules()}
    functions = {
        name: getattr(value, "__qualname__", type(value).__qualname__)
        for name, value in _attributes(detector).items()
        if callable(value)
    }
    return parts | functions


def _arrays(detector: nn.Module) -> dict[str, Any]:
    """Tensors and arrays that no `state_dict` holds."""
    found, stored = _attributes(detector) | dict(detector.named_buffers()), detector.state_dict()
    return {
        k: v for k, v in found.items() if isinstance(v, Tensor | np.ndarray) and k not in stored
    }


def _equal(first: Any, second: Any) -> bool:
    first, second = (x.tolist() if hasattr(x, "tolist") else x for x in (first, second))
    return bool(first == second)


def _attributes(detector: nn.Module) -> dict[str, Any]:
    return {
        f"{owner}.{key}".lstrip("."): value
        for owner, part in detector.named_modules()
        for key, value in vars(part).items()
        if key not in _TORCH_OWN | {"_built_with", "_settings", "_link", "_compiled_call_impl"}
    }


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return type(value) in (list, tuple) and all(map(_is_plain, value))
    if type(value) is dict:
        return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    return value is None or isinstance(value, int | float | str)


@contextmanager
def _quietly() -> Iterator[None]:
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        yield
