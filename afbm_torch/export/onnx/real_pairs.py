"""Running complex torch code on real tensors alone, since ONNX has no complex numbers."""

from collections.abc import Callable
from functools import partial, partialmethod
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from afbm_torch.errors import InputError

# These act on the real and the imaginary part alike.
_BY_PART = {
    *("getitem", "cat", "stack", "unbind", "split", "chunk", "gather", "flip", "roll", "where"),
    *("reshape", "view", "flatten", "unflatten", "squeeze", "unsqueeze", "expand", "expand_as"),
    *("permute", "transpose", "clone", "contiguous", "detach", "resolve_conj"),
    *("sum", "mean", "cumsum", "neg", "new_zeros", "zeros_like", "pad", "scatter_add"),
}


class Pair:
    """Stands in for a complex tensor under `RealPairs`."""

    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = real, imag

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "device", "requires_grad", "ndim", "dim", "size"):
            return getattr(self.real, name)
        if name.startswith("_"):
            raise AttributeError(name)
        return partial(self._method, name)

    @property
    def dtype(self) -> torch.dtype:
        return self.real.dtype.to_complex()

    @property
    def mT(self) -> "Pair":
        return Pair(self.real.mT, self.imag.mT)

    @property
    def mH(self) -> "Pair":
        return Pair(self.real.mT, -self.imag.mT)

    def _method(self, name: str, *rest: Any, **named: Any) -> Any:
        return _apply(getattr(Tensor, name), (self, *rest), named)

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, given: Any = (), named: Any = None) -> Any:
        return _apply(function, given, named or {})


for _name in ("add", "sub", "mul", "truediv", "matmul"):
    setattr(Pair, f"__{_name}__", lambda a, b, name=_name: _RULES[name](a, b))
    setattr(Pair, f"__r{_name}__", lambda a, b, name=_name: _RULES[name](b, a))
for _name in ("__getitem__", "__neg__", "__abs__", "__pow__"):
    setattr(Pair, _name, partialmethod(Pair._method, _name))


class RealPairs(TorchFunctionMode):
    """Within this, what would make a complex tensor makes a `Pair`."""

    def __torch_function__(self, function: Any, _: Any, given: Any = (), named: Any = None) -> Any:
        makes = function in (torch.complex, torch.polar, torch.view_as_complex)
        if makes or _has_complex([*given, *(named or {}).values()]):
            return _apply(function, given, named or {})
        if function in (torch.clamp, Tensor.clamp) and given[0].is_floating_point():
            # The exporter fails on one whole and one fractional limit.
            given = [float(v) if type(v) is int else v for v in given]
            named = {k: float(v) if type(v) is int else v for k, v in (named or {}).items()}
        return function(*given, **named or {})


def _has_complex(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_complex, value))
    return isinstance(value, Pair | complex) or (isinstance(value, Tensor) and value.is_complex())


def _apply(function: Callable[..., Any], given: Any, named: dict[str, Any]) -> Any:
    name = function.__name__.strip("_")
    if name in _BY_PART:
        operands: tuple[int, ...] = (
            (1, 2) if function is torch.where else (0, 2) if name == "where" else (0,)
        )
        operands += tuple(i for i, value in enumerate(given) if isinstance(value, Pair))
        real, imag = (
            function(
                *(_part(v, part) if i in operands else v for i, v in enumerate(given)), **named
            )
            for part in ("real", "imag")
        )
        return tuple(map(Pair, real, imag)) if isinstance(real, tuple | list) else Pair(real, imag)
    if name not in _RULES or named:
        raise InputError(f"`{name}` on a complex tensor has no ONNX form; use its .real and .imag")
    return _RULES[name](*given)


def _part(value: Any, part: str) -> Any:
    if isinstance(value, list | tuple):
        return [_part(item, part) for item in value]
    if _has_complex(value):
        return getattr(value, part)
    return value if part == "real" else 0 * value


def _add(a: Any, b: Any) -> Pair:
    return Pair(_part(a, "real") + _part(b, "real"), _part(a, "imag") + _part(b, "imag"))


def _subtract(a: Any, b: Any) -> Pair:
    return Pair(_part(a, "real") - _part(b, "real"), _part(a, "imag") - _part(b, "imag"))


def _product(times: Callable[[Any, Any], Any], a: Any, b: Any) -> Pair:
    if not _has_complex(a):
        return Pair(times(a, b.real), times(a, b.imag))
    if not _has_complex(b):
        return Pair(times(a.real, b), times(a.imag, b))
    return Pair(
        times(a.real, b.real) - times(a.imag, b.imag), times(a.real, b.imag) + times(a.imag, b.real)
    )


def _divide(a: Any, b: Any) -> Pair:
    if _has_complex(b):
        a, b = a * Pair(b.real, -b.imag), b.real**2 + b.imag**2
    return Pair(a.real / b, a.imag / b)


def _magnitude(a: Pair) -> Tensor:
    return (a.real.square() + a.imag.square()).sqrt()


_RULES: dict[str, Callable[..., Any]] = {
    "add": _add,
    "sub": _subtract,
    "mul": partial(_product, lambda a, b: a * b),
    "matmul": partial(_product, torch.matmul),
    "bmm": partial(_product, torch.matmul),
    "div": _divide,
    "truediv": _divide,
    "addcmul": lambda a, b, c: a + b * c,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "square": lambda a: a * a,
    "conj": lambda a: Pair(a.real, -a.imag),
    "abs": _magnitude,
    "angle": lambda a: torch.atan2(a.imag, a.real),
    "sgn": lambda a: a / _magnitude(a).clamp(min=1e-30),
    "exp": lambda a: _RULES["polar"](a.real.exp(), a.imag),
    "polar": lambda size, angle: Pair(size * angle.cos(), size * angle.sin()),
    "complex": Pair,
    "real": lambda a: a.real,
    "imag": lambda a: a.imag,
    "is_complex": lambda _: True,
    "view_as_real": lambda a: torch.stack([a.real, a.imag], -1),
    "view_as_complex": lambda a: Pair(*a.unbind(-1)),
}
