"""Small tools for tensors that every folder needs."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from afbm_torch.copies import copied_by_kernel
from afbm_torch.errors import InputError, require

F = TypeVar("F", bound=Callable[..., Any])


def power(values: Tensor) -> Tensor:
    """|z|², without the root that `abs` takes."""
    if not values.is_complex():
        return values.square()
    return values.real.square().addcmul(values.imag, values.imag)


def is_fixed(length: int) -> bool:
    """False for an axis of a graph that is being exported, which may have any length later."""
    return type(length) is int


def from_host(values: Sequence[Any], device: torch.device, dtype: Any = None) -> Tensor:
    """A few numbers as a tensor on the device, by a copy that does not wait for it."""
    return torch.tensor(values, dtype=dtype).to(device, non_blocking=True)


def checked_tensor(name: str, value: object) -> Tensor:
    try:
        return torch.as_tensor(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a tensor of numbers ({error}).") from error


class Checks:
    """Conditions on a device's values, which are all read in one wait."""

    def __init__(self) -> None:
        self._pending: list[tuple[Tensor, str]] = []

    def require(self, condition: Tensor, message: str) -> None:
        if condition.device.type == "cpu":
            require(condition, message)
        else:
            self._pending.append((condition, message))

    def settle(self, question: Tensor) -> bool:
        """Raise for the first condition that fails, or else answer a further `question`."""
        conditions = [*(one.to(question.device) for one, _ in self._pending), question]
        *held, answer = torch.stack(conditions).tolist()
        for holds, (_, message) in zip(held, self._pending, strict=True):
            require(holds, message)
        return bool(answer)


def checked_noise(noise_var: object, y: Tensor, checks: Checks | None = None) -> Tensor:
    """In float64, which holds the square of any scale of float32."""
    noise = checked_tensor("noise_var", noise_var)
    require(not noise.is_complex(), "noise_var must be real.")
    noise = torch.as_tensor(noise_var, dtype=torch.float64)
    if torch.compiler.is_exporting():
        return noise.to(y.device).expand(y.shape[0])
    require(
        noise.shape in ((), (1,), (len(y),)),
        f"noise_var must be a number or [{len(y)}], not {list(noise.shape)}.",
    )
    is_valid = ((noise >= 0) & (noise < torch.inf)).all()
    (checks.require if checks else require)(is_valid, "noise_var must be finite and not negative.")
    return noise.to(y.device, non_blocking=noise.device.type == "cpu").expand(len(y))


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's global generators, from which a user's class may draw, and restore them."""
    devices = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(devices):
        torch.default_generator.manual_seed(seed)
        if devices:
            torch.cuda.manual_seed(seed)
        yield


def never_compiled(function: F) -> F:
    """`torch.compiler.disable`, without the seconds that it takes to load the compiler."""

    @wraps(function)
    def call(*positional: Any, **named: Any) -> Any:
        if "torch._dynamo" not in sys.modules:
            return function(*positional, **named)
        return torch.compiler.disable(function)(*positional, **named)

    return cast(F, call)


copied_by_kernel(__name__, digest="205792dc")
