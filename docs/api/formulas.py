"""Keeps Markdown from mangling the plain-text formulas of the docstrings."""

import re
from typing import Any

import griffe

# The formatter removes the indent of a formula that is a docstring's only further paragraph.
_UNINDENTED = re.compile(r"^(?!.* the )(?=\S.*(?:\S {3,}\S| ← ))", re.MULTILINE)
_CODE_OR_SIGN = re.compile(
    r"^ {4,}(?:>>>|\.\.\.|\*|.*[=←]).*$|`[^`]*`|(\*|(?<=[^\w]|[^\0-~])_)", re.M
)


class Formulas(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            summary, newline, rest = obj.docstring.value.partition("\n")
            text = summary + newline + _UNINDENTED.sub("    ", rest)
            obj.docstring.value = _CODE_OR_SIGN.sub(lambda m: "\\" * bool(m[1]) + m[0], text)
