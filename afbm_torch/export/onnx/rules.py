"""The ONNX nodes for each torch function that the recorder knows.

A rule takes the `Call`, and then the function's own arguments. It returns its output's name.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from afbm_torch.export.onnx.nodes import Length, Nodes, Traced

_NO_END = 2**62


class Call(NamedTuple):
    nodes: Nodes
    dtype: torch.dtype
    """Of the result."""
    shape: tuple[int, ...]
    """Of the result, with −1 for a length that the graph does not hold yet."""

    def value(self, given: Any) -> str:
        return self.nodes.value(given, self.dtype)


def _elementwise(kind: str, call: Call, *operands: Any) -> str:
    return call.nodes.add(kind, *map(call.value, operands))


def _swapped(kind: str, call: Call, a: Any, b: Any) -> str:
    return _elementwise(kind, call, b, a)


def _compared(kind: str, call: Call, a: Any, b: Any) -> str:
    dtypes = (one.dtype for one in (a, b) if isinstance(one, Traced | Tensor))
    has_float = isinstance(a, float) or isinstance(b, float)
    least = torch.get_default_dtype() if has_float else torch.int64
    dtype = reduce(torch.promote_types, dtypes, least)
    return call.nodes.add(kind, call.nodes.value(a, dtype), call.nodes.value(b, dtype))


def _clamp(call: Call, x: Traced, min: Any = None, max: Any = None) -> str:
    name = call.value(x)
    for kind, limit in (("Max", min), ("Min", max)):
        name = name if limit is None else call.nodes.add(kind, name, call.value(limit))
    return name


def _where(call: Call, condition: Any, a: Any, b: Any) -> str:
    return call.nodes.add(
        "Where", call.nodes.value(condition, torch.bool), *map(call.value, (a, b))
    )


def _reduced(kind: str, call: Call, x: Traced, dim: Any = (), keepdim: bool = False) -> str:
    # Onnxruntime mistakes negative axes of a tensor whose rank it has not inferred.
    axes = [axis % len(x.shape) for axis in ([dim] if isinstance(dim, int) else dim)]
    return call.nodes.add(kind, call.value(x), call.nodes.shape(axes), keepdims=int(keepdim))


def _reshaped(call: Call, x: Traced, *_: Any, **__: Any) -> str:
    return x.name if x.shape == call.shape else call.nodes.add("Reshape", x.name, _shape(call))


def _expanded(call: Call, x: Any, *_: Any) -> str:
    return call.nodes.add("Expand", call.value(x), _shape(call))


def _filled(value: float, call: Call, *_: Any, **__: Any) -> str:
    return _expanded(call, value)


def _shape(call: Call) -> str:
    return call.nodes.shape(call.shape)


def _transposed(call: Call, x: Traced, first: int = -2, second: int = -1) -> str:
    order = list(range(len(x.shape)))
    order[first], order[second] = order[second], order[first]
    return _permuted(call, x, order)


def _permuted(call: Call, x: Traced, *axes: Any) -> str:
    order = axes if isinstance(axes[0], int) else axes[0]
    return call.nodes.add("Transpose", x.name, perm=tuple(axis % len(x.shape) for axis in order))


def _indexed(call: Call, x: Any, index: Any) -> str:
    """By whole numbers, slices, None, an ellipsis, and at most one vector of positions."""
    nodes, name = call.nodes, call.value(x)
    index = list(index) if type(index) is tuple else [index]
    if (ellipsis := next((i for i, one in enumerate(index) if one is ...), None)) is not None:
        skipped = len(x.shape) + 1 - sum(one is not None for one in index)
        index[ellipsis : ellipsis + 1] = [slice(None)] * skipped
    by_axis = [one for one in index if one is not None]
    vectors = [one for one in by_axis if not isinstance(one, int | slice)]
    if len(vectors) > 1 or any((len(one.shape), one.dtype) != (1, torch.int64) for one in vectors):
        raise NotImplementedError("it takes at most one vector as an index")
    for axis, one in reversed(list(enumerate(by_axis))):
        if not isinstance(one, slice):
            name = nodes.add("Gather", name, nodes.value(one, torch.int64), axis=axis)
        elif one != slice(None):
            limits = one.start or 0, _NO_END if one.stop is None else one.stop, axis, one.step or 1
            name = nodes.add("Slice", name, *(nodes.shape([limit]) for limit in limits))
    left = [one for one in index if not isinstance(one, int)]
    new_axes = [axis for axis, one in enumerate(left) if one is None]
    return nodes.add("Unsqueeze", name, nodes.shape(new_axes)) if new_axes else name


def _joined(call: Call, tensors: Sequence[Any], dim: int = 0) -> str:
    return call.nodes.add("Concat", *map(call.value, tensors), axis=dim)


def _gathered(kind: str, call: Call, x: Any, dim: int, index: Any) -> str:
    return call.nodes.add(kind, call.value(x), call.nodes.value(index, torch.int64), axis=dim)


def _scattered(call: Call, x: Any, dim: int, index: Any, values: Any) -> str:
    inputs = call.value(x), call.nodes.value(index, torch.int64), call.value(values)
    return call.nodes.add("ScatterElements", *inputs, axis=dim, reduction="add")


def _padded(call: Call, x: Traced, widths: Sequence[int], mode: str, value: float | None) -> str:
    if mode != "constant":
        raise NotImplementedError("it pads only with a constant")
    widths = [*widths, *[0] * (2 * len(x.shape) - len(widths))]
    pads = call.nodes.shape([*widths[-2::-2], *widths[::-2]])
    return call.nodes.add("Pad", x.name, pads, call.value(value or 0))


def _counted(call: Call, end: Length, device: object = None) -> str:
    return call.nodes.add("Range", *map(call.value, (0, end, 1)))


def _largest(call: Call, x: Traced, k: int, dim: int = -1) -> str:
    return call.nodes.add("TopK", x.name, call.nodes.shape([k]), axis=dim, outputs=2)


def _repeated(call: Call, x: Traced, *times: int) -> str:
    return call.nodes.add("Tile", x.name, call.nodes.shape(times))


def _as_it_is(call: Call, x: Any, *_: Any) -> str:
    return call.value(x)


_ELEMENTWISE = {
    **{name: name.title() for name in ("add", "sub", "mul", "div", "neg", "abs", "floor", "pow")},
    **{name: name.title() for name in ("sqrt", "exp", "log", "cos", "sin", "tanh")},
    **{"matmul": "MatMul", "minimum": "Min", "maximum": "Max", "sigmoid": "Sigmoid"},
    **{name: name.title() for name in ("erf", "atan", "sign", "reciprocal")},
    "remainder": "Mod",
}
_COMPARISONS = {
    "gt": "Greater",
    "ge": "GreaterOrEqual",
    "lt": "Less",
    "le": "LessOrEqual",
    "eq": "Equal",
}
_REDUCTIONS = {"sum": "Sum", "mean": "Mean", "amax": "Max", "amin": "Min"}

RULES: dict[str, Callable[..., str]] = {
    **{name: partial(_elementwise, kind) for name, kind in _ELEMENTWISE.items()},
    **{name: partial(_compared, kind) for name, kind in _COMPARISONS.items()},
    **{name: partial(_reduced, f"Reduce{kind}") for name, kind in _REDUCTIONS.items()},
    **dict.fromkeys(("reshape", "view", "flatten", "unflatten", "unsqueeze"), _reshaped),
    **dict.fromkeys(("squeeze", "reshape_as"), _reshaped),
    **dict.fromkeys(("expand", "expand_as"), _expanded),
    **dict.fromkeys(("to", "float", "double", "detach", "clone", "resolve_conj"), _as_it_is),
    **dict.fromkeys(("zeros", "zeros_like", "new_zeros"), partial(_filled, 0)),
    **dict.fromkeys(("ones", "ones_like", "new_ones"), partial(_filled, 1)),
    **dict.fromkeys(("full_like", "new_full"), lambda call, *given: _expanded(call, given[-1])),
    **dict.fromkeys(("transpose", "mT"), _transposed),
    "contiguous": _as_it_is,
    "permute": _permuted,
    "rsub": partial(_swapped, "Sub"),
    "rdiv": partial(_swapped, "Div"),
    "relu": lambda call, x, inplace=False: _elementwise("Relu", call, x),
    "clamp": _clamp,
    "where": _where,
    "softmax": lambda call, x, dim: call.nodes.add("Softmax", x.name, axis=dim),
    "getitem": _indexed,
    "cat": _joined,
    "gather": partial(_gathered, "GatherElements"),
    "index_select": partial(_gathered, "Gather"),
    "scatter_add": _scattered,
    "pad": _padded,
    "arange": _counted,
    "topk": _largest,
    "repeat": _repeated,
}


def _gru_cell(x: Tensor, state: Tensor, *weights: Tensor) -> Tensor:
    of_input, of_state, input_bias, state_bias = weights
    new, old = (
        _linear(*given).split(state.shape[1], 1)
        for given in ((x, of_input, input_bias), (state, of_state, state_bias))
    )
    reset, keep = (new[0] + old[0]).sigmoid(), (new[1] + old[1]).sigmoid()
    return keep * state + (1 - keep) * (new[2] + reset * old[2]).tanh()


def _linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    return x @ weight.mT if bias is None else x @ weight.mT + bias


def _group_means(x: Tensor, size: int, *, ceil_mode: bool = False) -> Tensor:
    count = (x.shape[-1] + ceil_mode * (size - 1)) // size
    filled = (torch.nn.functional.pad(one, (0, size)) for one in (x, torch.ones_like(x)))
    sums, sizes = (one[..., : count * size].unflatten(-1, (count, size)).sum(-1) for one in filled)
    return sums / sizes


def _parts(x: Tensor, dim: int, index: Callable[[int], Any], step: int = 1) -> tuple[Tensor, ...]:
    if isinstance(x.shape[dim], Length):
        raise NotImplementedError("it splits only an axis of fixed length")
    before = [slice(None)] * (dim % x.dim())
    return tuple(x[*before, index(first)] for first in range(0, x.shape[dim], step))


def _variance(x: Tensor, dim: Any = (), *, keepdim: bool = False, correction: int = 1) -> Tensor:
    squares = (x - x.mean(dim, keepdim=True)).square().sum(dim, keepdim=keepdim)
    return squares / (torch.ones_like(x).sum(dim, keepdim=keepdim) - correction)


def _layer_norm(x: Tensor, shape: Sequence[int], weight: Any, bias: Any, eps: float) -> Tensor:
    axes = tuple(range(-len(shape), 0))
    variance = _variance(x, axes, keepdim=True, correction=0)
    normal = (x - x.mean(axes, keepdim=True)) / (variance + eps).sqrt()
    return normal * (1 if weight is None else weight) + (0 if bias is None else bias)


def _gelu(x: Tensor, approximate: str = "none") -> Tensor:
    if approximate != "none":
        raise NotImplementedError("it has only the exact `gelu`")
    return x * (1 + (x / math.sqrt(2)).erf()) / 2


def _atan2(y: Tensor, x: Tensor) -> Tensor:
    turn = torch.where(x < 0, torch.where(y < 0, -math.pi, math.pi), 0)
    return (y / x.where(x.abs() > 0, 1e-30)).atan() + turn


def _floor_divide(a: Tensor, b: Any) -> Tensor:
    return (a.double() / b).floor().to(a.dtype)


COMPOSED: dict[str, Callable[..., Any]] = {
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / x.sqrt(),
    "log10": lambda x: x.log() / math.log(10),
    "log1p": lambda x: (1 + x.double()).log().to(x.dtype),
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "atan2": _atan2,
    "var": _variance,
    "std": lambda *given, **named: _variance(*given, **named).sqrt(),
    "layer_norm": _layer_norm,
    "gelu": _gelu,
    "silu": lambda x, inplace=False: x * x.sigmoid(),
    "floordiv": _floor_divide,
    "stack": lambda tensors, dim=0: torch.cat([one.unsqueeze(dim) for one in tensors], dim),
    "unbind": lambda x, dim=0: _parts(x, dim, lambda i: i),
    "split": lambda x, size, dim=0: _parts(x, dim, lambda i: slice(i, i + size), size),
    "linear": _linear,
    "gru_cell": _gru_cell,
    "avg_pool1d": _group_means,
}
"""These are written with other torch functions, which are recorded in their place."""
