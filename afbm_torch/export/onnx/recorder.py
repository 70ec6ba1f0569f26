"""Recording torch code as ONNX nodes, a hundred times as fast as torch's own exporter.

The code runs once, on tensors without data. Whatever does not depend on them is computed, and
becomes a constant. A function without a rule raises NotImplementedError.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from afbm_torch.export.onnx.nodes import Length, Node, Nodes, Traced, lengths_of, output_names
from afbm_torch.export.onnx.rules import COMPOSED, RULES, Call

_ASKS_NO_VALUES = {
    *("dtype", "device", "requires_grad", "dim", "ndim", "is_complex", "is_floating_point", "len")
}
_TAKES_ONLY_THE_DTYPE = ("new_zeros", "new_ones", "new_full")
_ONNX_TYPES = {torch.float32: 1, torch.int64: 7, torch.bool: 9, torch.float64: 11}


class Input(NamedTuple):
    axes: Sequence[str | int]
    """The name of each free axis, and the length of each other."""
    shapes: tuple[Sequence[int], Sequence[int]]
    """At two sizes, between which all free axes differ."""


class _Form(NamedTuple):
    dtype: torch.dtype
    shape: tuple[int, ...]


def recorded(function: Callable[..., Tensor], inputs: Mapping[str, Input], opset: int) -> Any:
    """An ONNX model of `function`, whose inputs and whose output `llr` are float32."""
    recorder = _Recorder()
    given = [recorder.stand_in(name, torch.float32, *one.shapes) for name, one in inputs.items()]
    with recorder:
        result = function(*given)
    return _model(recorder.nodes, inputs, vars(result)["traced"], opset)


class _Recorder(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.nodes, self._forms = Nodes(), dict[str, list[_Form]]()

    def stand_in(self, name: str, dtype: torch.dtype, *shapes: Sequence[int]) -> Tensor:
        def length(axis: int, first: int, second: int) -> int:
            source = partial(self.nodes.add, "Shape", name, start=axis, end=axis + 1)
            return self.nodes.length(first, second, source)

        tensor = torch.empty(shapes[0], dtype=dtype, device="meta")
        shape = tuple(map(length, range(tensor.dim()), *shapes))
        vars(tensor)["traced"] = Traced(name, dtype, shape)
        return tensor

    def __torch_function__(self, function: Any, _: Any, given: Any = (), named: Any = None) -> Any:
        name = (function.__self__ if function.__name__ == "__get__" else function).__name__
        name, named = name.strip("_") if name.startswith("__") else name, named or {}
        if name in _ASKS_NO_VALUES:
            return function(*given, **named)
        values, options = _mapped(_in_graph, given), _mapped(_in_graph, named)
        if name in _TAKES_ONLY_THE_DTYPE and isinstance(values[0], Traced):
            values = torch.zeros(0, dtype=values[0].dtype), *values[1:]
        if name == "to":
            targets = (one for one in values[1:] if not isinstance(one, torch.device))
            values = values[0], *(getattr(one, "dtype", one) for one in targets)
        if not _is_traced([values, list(options.values())]):
            return function(*values, **options)
        if name in ("shape", "size"):
            return values[0].shape[given[1]] if given[1:] else torch.Size(values[0].shape)
        if name in COMPOSED:
            with self:
                return COMPOSED[name](*given, **named)
        if name not in RULES:
            raise NotImplementedError(f"it has no rule for `{name}`")
        first, second = (self._result_forms(function, values, options, size) for size in (0, 1))
        if function is Tensor.where:
            values = values[1], values[0], values[2]
        pairs = zip(first[0].shape, second[0].shape, strict=True)
        shape = tuple(a if a == b else self.nodes.lengths.get((a, b), -1) for a, b in pairs)
        output = RULES[name](Call(self.nodes, first[0].dtype, shape), *values, **options)
        results = [
            self.stand_in(own, a.dtype, a.shape, b.shape)
            for own, a, b in zip(output_names(output, len(first)), first, second, strict=True)
        ]
        return torch.return_types.topk((results[0], results[1])) if name == "topk" else results[0]

    def _result_forms(self, function: Any, given: Any, named: Any, size: int) -> list[_Form]:
        """Torch finds them from tensors without data. That is slow, and layers repeat."""

        def form(value: Any) -> Any:
            if isinstance(value, Traced | Tensor):
                return _Form(value.dtype, tuple(map(form, value.shape)))
            return lengths_of(value)[size] if isinstance(value, Length) else value

        def empty(value: Any) -> Any:
            is_tensor = isinstance(value, _Form)
            return (
                torch.empty(value.shape, dtype=value.dtype, device="meta") if is_tensor else value
            )

        forms = _mapped(form, (given, named))
        if (key := repr((function, forms))) not in self._forms:
            given, named = _mapped(empty, forms)
            result = function(*given, **named | ({"device": "meta"} if "device" in named else {}))
            results = result if isinstance(result, tuple) else [result]
            self._forms[key] = [_Form(one.dtype, tuple(one.shape)) for one in results]
        return self._forms[key]


def _in_graph(value: Any) -> Any:
    """A stand-in as its tensor in the graph. Constants that were meant for its device stay here."""
    if isinstance(value, Tensor):
        return vars(value).get("traced", value)
    return torch.device("cpu") if isinstance(value, torch.device) else value


def _mapped(change: Callable[[Any], Any], value: Any) -> Any:
    if type(value) in (list, tuple, torch.Size):
        return (list if type(value) is list else tuple)([_mapped(change, one) for one in value])
    if type(value) is dict:
        return {key: _mapped(change, one) for key, one in value.items()}
    if type(value) is slice:
        return slice(*map(change, (value.start, value.stop, value.step)))
    return change(value)


def _is_traced(value: Any) -> bool:
    if type(value) is slice:
        value = value.start, value.stop
    if type(value) in (list, tuple):
        return any(map(_is_traced, value))
    return isinstance(value, Traced | Length)


def _model(recorded: Nodes, inputs: Mapping[str, Input], result: Traced, opset: int) -> Any:
    from onnx import helper, numpy_helper

    def attributes(node: Node) -> dict[str, Any]:
        return {key: _ONNX_TYPES[value] if key == "to" else value for key, value in node.attributes}

    output = recorded.value(result, torch.float32)
    needed, constants = recorded.leading_to(output)
    nodes = [
        helper.make_node(
            node.kind,
            node.inputs,
            output_names(name, node.outputs),
            **attributes(node),
        )
        for node, name in needed.items()
    ]
    axis_names: dict[tuple[int, int], str | int] = {}
    for one in inputs.values():
        axis_names |= dict(zip(zip(*one.shapes, strict=True), one.axes, strict=True))
    described = partial(helper.make_tensor_value_info, elem_type=_ONNX_TYPES[torch.float32])
    output_axes = [axis_names.get(lengths_of(length), int(length)) for length in result.shape]
    graph = helper.make_graph(
        [*nodes, helper.make_node("Identity", [output], ["llr"])],
        "detector",
        inputs=[described(name, shape=one.axes) for name, one in inputs.items()],
        outputs=[described("llr", shape=output_axes)],
        initializer=[numpy_helper.from_array(c.numpy(), name) for name, c in constants.items()],
    )
    return helper.make_model_gen_version(graph, opset_imports=[helper.make_opsetid("", opset)])
