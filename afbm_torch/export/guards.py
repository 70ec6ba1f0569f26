"""What torch's tracer assumed of the lengths, which it records as guards.

A graph follows the one path that the code took at the traced size, and a guard says at which other
sizes the code takes it too. A guard from a stage's own code means that the graph lacks a branch.
One from inside torch is mostly harmless, such as that a length is not 1, but `split` has one for
its number of parts. So the graph is tried where each of those fails.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch.export import ExportedProgram

from afbm_torch.errors import InputError
from afbm_torch.export.sizes import Size

Axes = Sequence[Mapping[int, str]]
"""For each input, the name of each free axis: "B", "n" or "m"."""

_NAMES = "B", "n", "m"
# Multiples of the traced lengths. Up to the first, a graph is quick to try.
_NEAR, _FAR = 16, 4096
_PASS_CALLS_ON = Path(torch.__file__).parent, Path(__file__).parent


def sizes_past_guards(program: ExportedProgram, axes: Axes, traced: Size, step: int) -> set[Size]:
    """The nearest sizes at which a guard fails. A branch that cannot be tried is refused.

    Rows and columns come in multiples of `step`.
    """
    found, ways = set(), list(_ways(traced, step))
    for condition, source in _guards(program, axes):
        if not any(map(Path(source.filename).is_relative_to, _PASS_CALLS_ON)):
            raise InputError(
                f"in `{source.name}`, line {source.lineno} of {Path(source.filename).name}: "
                f"Python reads a length, so the graph would be right only where {condition}"
            )
        holds = _as_function(condition)
        nearest = {next((s for s in way if not holds(*s)), None) for way in ways}
        sizes = {size for size in nearest if size}
        if not sizes and not holds(*(_FAR * length for length in traced)):
            raise InputError(f"torch can trace one of its functions only where {condition}")
        found |= sizes
    return found


def _guards(program: ExportedProgram, axes: Axes) -> Iterator[tuple[str, Any]]:
    """Each as Python in B, n and m, with the line of code that caused it."""
    import sympy  # It takes a while to load.
    from torch.utils._sympy.printers import PythonPrinter

    given = program.graph.find_nodes(op="placeholder")[-len(axes) :]
    lengths = [
        (node.meta["val"].shape[axis].node, name)
        for node, free in zip(given, axes, strict=True)
        for axis, name in free.items()
    ]
    # Each axis of each input had a symbol of its own, before the tracer found that some are equal.
    names = {length._expr: sympy.Symbol(name, integer=True) for length, name in lengths}
    for guard in lengths[0][0].shape_env.guards:
        if (condition := guard.expr.xreplace(names)) != sympy.true:
            yield PythonPrinter().doprint(condition), guard.sloc.framework_loc


def _as_function(condition: str) -> Callable[..., bool]:
    function: Callable[..., bool]
    function = eval(f"lambda {', '.join(_NAMES)}: {condition}", {"math": math, "torch": torch})
    return function


def _ways(start: Size, step: int) -> Iterator[list[Size]]:
    """From `start`, down and up each axis."""
    B, n, m = start
    for frames in (range(B, 0, -1), range(B, _NEAR * B)):
        yield [Size(one, n, m) for one in frames]
    for rows in (range(n, 0, -step), range(n, _NEAR * n, step)):
        # With far fewer rows than columns, rounding alone would fail the comparison.
        yield [Size(B, one, min(m, one)) for one in rows]
    for columns in (range(m, 0, -step), range(m, _NEAR * m, step)):
        yield [Size(B, n, one) for one in columns]
