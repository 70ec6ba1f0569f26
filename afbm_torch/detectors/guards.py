"""Catching the slips that a subclass's author makes, where they would give a wrong number."""

import inspect
import warnings
from collections.abc import Callable, Collection
from difflib import get_close_matches
from functools import wraps
from typing import Any

from afbm_torch.arguments import all_parameters
from afbm_torch.detectors.gaussians import Belief, Gaussian
from afbm_torch.errors import InputError, require

_OPTIONS = (
    "iterations",
    "damping",
    "steps",
    "noise_floor",
    "backend",
    "exact_up_to",
    "lmmse_fallback",
    "strong_edges",
)


def guard_stages(cls: type) -> None:
    """Check what a user's stages return. A `Gaussian` would otherwise pass for a `Belief`."""
    ours = [base for base in reversed(cls.__mro__) if base.__module__.startswith("afbm_torch.")]
    stages = {n: f for base in ours for n, f in vars(base).items() if inspect.isfunction(f)}
    own = {name: f for name, f in vars(cls).items() if inspect.isfunction(f)}
    called = {name for function in own.values() for name in function.__code__.co_names}
    for name, function in own.items() if cls not in ours else ():
        kind = stages[name].__annotations__.get("return") if name in stages else None
        if kind in (Gaussian, Belief):
            setattr(cls, name, _returning(kind, function))
        elif not hasattr(super(cls, cls), name) and name not in called:
            for stage in get_close_matches(name, [n for n in stages if n[0] != "_"], 1, 0.8):
                warnings.warn(
                    f"{cls.__name__}.{name} overrides no stage. Did you mean {stage}?", stacklevel=3
                )


def require_effect(algorithm: object, name: str) -> None:
    """Refuse to set an option of another detector, which none of our stages here would read."""
    cls = type(algorithm)
    if name not in _OPTIONS or hasattr(algorithm, name):
        return
    if any(name in all_parameters(base) for base in cls.__mro__):
        return
    ours = next(base for base in cls.__mro__ if base.__module__.startswith("afbm_torch."))
    # A user's class may have its own use for any of these names but the last.
    is_theirs = ours.__name__ in ("Detector", "Receiver") or (
        ours is not cls and name != "strong_edges"
    )
    require(
        is_theirs,
        f"{name} has no effect on {cls.__name__}, which takes {', '.join(all_parameters(cls))}.",
    )


def _returning(kind: type, stage: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(stage)
    def checked(*positional: Any, **named: Any) -> Any:
        result = stage(*positional, **named)
        _require_kind(result, kind, stage.__qualname__)
        return result

    return checked


def _require_kind(result: Any, kind: Any, origin: str) -> None:
    first, second = kind._fields
    if not isinstance(result, kind):
        wanted = f"at.{kind.__name__}({first}, {second})"
        raise InputError(f"{origin} gave a {type(result).__name__}. Return {wanted}.")
    require(
        (result[0].is_complex() or _is_by_axis(result)) and not result[1].is_complex(),
        f"{origin} must give a complex {first} and a real {second}. For |z|², use z.abs() ** 2.",
    )


def _is_by_axis(result: Any) -> bool:
    return all(not field.is_complex() and field.shape[2:] == (2,) for field in result)


def require_beliefs(layers: Any, frames: int, symbols: int, owner: str) -> None:
    require(
        isinstance(layers, list | tuple) and layers and not isinstance(layers, Belief | Gaussian),
        f"{owner}.beliefs must return a list, with one at.Belief for each layer.",
    )
    for belief in layers:
        _require_kind(belief, Belief, f"{owner}.beliefs")
        shape = (frames, symbols, 2) if _is_by_axis(belief) else (frames, symbols)
        if any(field.shape != shape for field in belief):
            raise InputError(
                f"{owner}.beliefs must give fields of shape {[frames, symbols]}, not "
                f"{[list(field.shape) for field in belief]}. Expand them."
            )


def require_known_controls(given: Collection[str], known: Collection[str]) -> None:
    """Further keys of a schedule are only shown, so one that looks like a control is a slip."""
    for key in (key for key in given if key not in known):
        require(
            key not in ("damping", "beta") and not get_close_matches(key, known, 1, 0.85),
            f"schedule() has the key {key!r}, which steers nothing. Use {', '.join(known)}.",
        )
