"""Adapts the docstrings to the site: formulas stay as typed, and defaults show their values."""

import inspect
import re
from typing import Any

import griffe

# The formatter removes the indent of a formula that is a docstring's only further paragraph.
_UNINDENTED = re.compile(r"^(?!.* the )(?=\S.*(?:\S {3,}\S| ← ))", re.MULTILINE)
_CODE_OR_SIGN = re.compile(
    r"^ {4,}(?:>>>|\.\.\.|\*|.*[=←]).*$|`[^`]*`|(\*|(?<=[^\w]|[^\0-~])_)", re.M
)


class Docstrings(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        for parameter in func.parameters:
            if isinstance(parameter.default, griffe.ExprName | griffe.ExprAttribute):
                signature = inspect.signature(griffe.dynamic_import(func.path))
                if isinstance(value := signature.parameters[parameter.name].default, int | float):
                    parameter.default = repr(value)

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            summary, newline, rest = obj.docstring.value.partition("\n")
            text = summary + newline + _UNINDENTED.sub("    ", rest)
            obj.docstring.value = _CODE_OR_SIGN.sub(lambda m: "\\" * bool(m[1]) + m[0], text)
