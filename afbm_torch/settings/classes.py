"""Finding the class or function that a setting names. No file can cause an import by itself."""

import importlib
import sys
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from afbm_torch.errors import InputError, require, suggest

Allowed = Collection[str | type]
"""The classes that the user has named, as classes or as paths such as `module.Class`."""


def listed(allowed: Allowed | str | type) -> Allowed:
    return [allowed] if isinstance(allowed, str | type) else allowed


def find(name: object, ours: Mapping[str, Any], allowed: Allowed, kind: str = "type") -> Any:
    """One of `ours` by its name, or a user's by its path if they have named it."""
    name = str(name)
    if "." not in name:
        key = name.lower().replace("-", "_")
        require(key in ours, f"Unknown {kind} {name!r}. {suggest(key, ours)}")
        return ours[key]
    allowed = listed(allowed)
    for known in allowed:
        if not isinstance(known, str) and class_path(known) == name:
            return known
    require(
        not name.endswith("<lambda>"),
        f"The run's {kind} is a lambda, which no file can hold. Pass it again, as {kind}=.",
    )
    if name.startswith("__main__."):  # A notebook's class may have moved to a module since.
        for known in allowed:
            path = known if isinstance(known, str) else class_path(known)
            if path != name and path.endswith(name.removeprefix("__main__")):
                return _imported(known) if isinstance(known, str) else known
    require(
        name in allowed,
        f"The settings name {name}, which is not part of afbm_torch. If you trust it, "
        f"pass --allow-class {name} (in Python: classes=[...]).",
    )
    return _imported(name)


def find_class(name: object, ours: Mapping[str, type], allowed: Allowed, base: type) -> type:
    found = find(name, ours, allowed)
    require(
        isinstance(found, type) and issubclass(found, base),
        f"{name} must be a subclass of {class_path(base)}.",
    )
    return found


def class_path(named: Any) -> str:
    """`module.Name` of a class or a function; of its class, for any other object."""
    named = named if hasattr(named, "__name__") else type(named)
    return f"{named.__module__}.{named.__name__}"


def _imported(path: str) -> Any:
    module, _, name = path.rpartition(".")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        remedy = (
            "It is from a script or notebook. Use it from Python there, or name it in a module."
            if module == "__main__"
            else "Put its module in this folder or on PYTHONPATH."
        )
        raise InputError(f"Cannot import {path} ({error}). {remedy}") from error
