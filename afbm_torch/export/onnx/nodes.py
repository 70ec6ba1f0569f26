"""The nodes of a graph that is being recorded, and the lengths of its tensors' axes."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Length(int):
    """A length that depends on B, n or m.

    The recorder follows two sizes of input. This is the length at the first, and `other` is that
    at the second. Lengths that agree at both are taken for one, which the export's check confirms.
    """

    other: int
    name: str
    """Of a tensor [1] in the graph that holds it."""
    nodes: "Nodes"


def lengths_of(length: int) -> tuple[int, int]:
    return (int(length), length.other) if isinstance(length, Length) else (length, length)


def _arithmetic(kind: str, compute: Callable[[int, int], int], swapped: bool) -> Callable[..., Any]:
    def method(own: Length, given: Any) -> Any:
        if not isinstance(given, int):
            return NotImplemented
        a, b = (given, own) if swapped else (own, given)
        name = own.nodes.add(kind, own.nodes.shape([a]), own.nodes.shape([b]))
        first, second = map(compute, lengths_of(a), lengths_of(b))
        return own.nodes.length(first, second, lambda: name)

    return method


for _kind, _name in (("Add", "add"), ("Sub", "sub"), ("Mul", "mul"), ("Div", "floordiv")):
    for _prefix in ("", "r"):
        _method = _arithmetic(_kind, getattr(operator, _name), swapped=bool(_prefix))
        setattr(Length, f"__{_prefix}{_name}__", _method)


class Traced(NamedTuple):
    """A tensor of the graph."""

    name: str
    dtype: torch.dtype
    shape: tuple[int, ...]


class Node(NamedTuple):
    kind: str
    inputs: tuple[str, ...]
    attributes: tuple[tuple[str, Any], ...]
    outputs: int


class Nodes:
    """Equal nodes and equal constants are stored once."""

    def __init__(self) -> None:
        self.names: dict[Node, str] = {}
        self.constants: dict[str, Tensor] = {}
        self.lengths: dict[tuple[int, int], Length] = {}
        self._constant_names: dict[object, str] = {}

    def add(self, kind: str, *inputs: str, outputs: int = 1, **attributes: Any) -> str:
        """The name of its output. Further outputs have that name with `.1`, `.2` and so on."""
        node = Node(kind, inputs, tuple(attributes.items()), outputs)
        return self.names.setdefault(node, f"n{len(self.names)}")

    def constant(self, values: Tensor) -> str:
        key = values.dtype, values.shape, values.numpy(force=True).tobytes()
        name = self._constant_names.setdefault(key, f"c{len(self._constant_names)}")
        if name not in self.constants:
            self.constants[name] = values.detach().clone()
        return name

    def value(self, given: Any, dtype: torch.dtype) -> str:
        """A tensor or a number, in this precision."""
        if isinstance(given, Length):
            given = Traced(self.add("Squeeze", given.name), torch.int64, ())
        if not isinstance(given, Traced):
            return self.constant(torch.as_tensor(given, dtype=dtype))
        return given.name if given.dtype == dtype else self.add("Cast", given.name, to=dtype)

    def shape(self, lengths: Sequence[int]) -> str:
        """A list of lengths or of axes."""
        if not any(isinstance(one, Length) for one in lengths):
            return self.constant(torch.tensor(list(lengths), dtype=torch.int64))
        parts = [one.name if isinstance(one, Length) else self.shape([one]) for one in lengths]
        return parts[0] if len(parts) == 1 else self.add("Concat", *parts, axis=0)

    def length(self, first: int, second: int, source: Callable[[], str]) -> int:
        """The length with these two values. `source` puts it in the graph if it is new."""
        if first != second and (first, second) not in self.lengths:
            new = self.lengths[first, second] = Length(first)
            new.other, new.name, new.nodes = second, source(), self
        return self.lengths.get((first, second), first)

    def leading_to(self, output: str) -> tuple[dict[Node, str], dict[str, Tensor]]:
        """The nodes and the constants on which `output` depends."""
        needed, nodes = {output}, {}
        for node, name in reversed(self.names.items()):
            if needed.intersection(output_names(name, node.outputs)):
                needed.update(node.inputs)
                nodes[node] = name
        constants = {name: values for name, values in self.constants.items() if name in needed}
        return dict(reversed(nodes.items())), constants


def output_names(name: str, count: int) -> list[str]:
    return [name, *(f"{name}.{index}" for index in range(1, count))]
