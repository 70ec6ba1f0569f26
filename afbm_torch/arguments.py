"""Objects that remember how they were built, so that they can be stored as plain settings."""

import inspect
from typing import Any, Self


class RemembersArguments:
    _built_with: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *positional: Any, **named: Any) -> Self:
        instance = super().__new__(cls)
        instance.__dict__["_built_with"] = positional, named
        return instance

    def arguments(self) -> dict[str, Any]:
        """Constructor arguments, defaults included, that build this object again."""
        positional, named = self._built_with
        bound = inspect.signature(type(self).__init__).bind(self, *positional, **named)
        bound.apply_defaults()
        return dict(list(bound.arguments.items())[1:])
