"""Building a class from plain settings, checked against its signature, and the way back."""

import importlib
import inspect
import json
import math
import os
import sys
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, get_origin, get_type_hints

from pydantic import TypeAdapter, ValidationError
from pydantic.errors import PydanticUserError
from torch import nn

from afbm_torch.arguments import RemembersArguments
from afbm_torch.detectors.exact import EP, LMMSE
from afbm_torch.detectors.gabp import GaBP
from afbm_torch.detectors.unfolded_ep import UnfoldedEP
from afbm_torch.detectors.unfolded_gabp import UnfoldedGaBP
from afbm_torch.errors import InputError, require, suggest
from afbm_torch.io.yaml_files import parse_scalar
from afbm_torch.waveforms.afbm import AFBM
from afbm_torch.waveforms.afdm import AFDM
from afbm_torch.waveforms.base import Waveform
from afbm_torch.waveforms.ofdm import OFDM
from afbm_torch.waveforms.otfs import OTFS

T = TypeVar("T")
Allowed = Collection[str | type]
"""The classes that the user has named, as classes or as paths such as `module.Class`."""

WAVEFORMS: dict[str, type] = {"afbm": AFBM, "afdm": AFDM, "ofdm": OFDM, "otfs": OTFS}
DETECTORS: dict[str, type] = {cls.label: cls for cls in (UnfoldedGaBP, UnfoldedEP, GaBP, LMMSE, EP)}


def build(cls: type[T], settings: object, where: str) -> T:
    """Call `cls` with `settings`. Errors name the key under the section `where`."""
    given, parameters = section(settings, where), parameters_of(cls)
    names = {name.lower(): name for name in parameters}
    hints = {}
    with suppress(NameError, TypeError):
        hints = get_type_hints(cls.__init__)
    arguments = {}
    for key, value in given.items():
        require(key.lower() in names, f"Unknown key {where}.{key}. {suggest(key, names)}")
        name = names[key.lower()]
        arguments[name] = _validated(f"{where}.{key}", value, hints.get(name, Any))
    for name, parameter in parameters.items():
        known = name in arguments or parameter.default is not parameter.empty
        require(known, f"{where}.{name} has no default. Give it a value.")
    try:
        built = cls(**arguments)
    except InputError as error:
        raise InputError(f"{where}: {error}") from error
    if isinstance(built, nn.Module):
        vars(built)["_settings"] = arguments
    return built


def section(settings: object, where: str) -> dict[str, Any]:
    if not isinstance(settings, Mapping | None):
        raise InputError(f"{where} must be a section of `key: value` lines, not {settings!r}.")
    return dict(settings or {})


def parameters_of(cls: type) -> dict[str, inspect.Parameter]:
    parameters = list(inspect.signature(cls.__init__).parameters.values())[1:]  # type: ignore[misc]
    return {p.name: p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}


def _validated(key: str, value: Any, annotation: Any) -> Any:
    if get_origin(annotation) is list and not isinstance(value, list):
        value = [value]
    for item in value if isinstance(value, list) else [value]:
        require(not isinstance(item, float) or math.isfinite(item), f"{key} must be finite.")
    try:
        return TypeAdapter(annotation).validate_python(value, strict=True)
    except PydanticUserError:  # A type such as a tensor; the class checks it.
        return value
    except ValidationError as error:
        if isinstance(value, str) and not isinstance(parse_scalar(value), str):
            return _validated(key, parse_scalar(value), annotation)  # A number in quotes.
        expected = error.errors()[-1]["msg"].removeprefix("Input ").replace("valid", "finite", 1)
        expected = expected if "number" in expected else expected.replace("a finite", "of type")
        raise InputError(f"{key} {expected}, not {value!r}.") from error


def find_class(name: object, ours: Mapping[str, type], allowed: Allowed) -> type:
    """One of our classes by name, or a user's if they named it. No file can cause an import."""
    name = str(name)
    if "." not in name:
        key = name.lower().replace("-", "_")
        require(key in ours, f"Unknown type {name!r}. {suggest(key, ours)}")
        return ours[key]
    found = next(
        (cls for cls in allowed if isinstance(cls, type) and class_path(cls) == name), None
    )
    if found is None:
        require(
            name in allowed,
            f"The file names the class {name}, which is not part of afbm_torch. If you trust it, "
            f"pass --allow-class {name} (in Python: classes=[...]).",
        )
        found = _imported(name)
    base = Waveform if ours is WAVEFORMS else nn.Module
    require(
        isinstance(found, type) and issubclass(found, base),
        f"{name} must be a subclass of {class_path(base)}.",
    )
    return found


def _imported(path: str) -> Any:
    module, _, name = path.rpartition(".")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot import {path} ({error}). Put its module in this folder or on PYTHONPATH."
        ) from error


def class_path(cls: type) -> str:
    return f"{cls.__module__}.{cls.__name__}"


def describe(component: object, ours: Mapping[str, type]) -> dict[str, Any]:
    """The settings that build `component` again."""
    cls = type(component)
    name = next((name for name, known in ours.items() if known is cls), class_path(cls))
    if isinstance(component, RemembersArguments):
        known = component.arguments()
    else:
        known = vars(component) | vars(component).get("_settings", {})
    arguments = {key: known.get(key, p.default) for key, p in parameters_of(cls).items()}
    return {"type": name} | plain_values(arguments, name)


def plain_values(arguments: Mapping[str, Any], owner: str) -> dict[str, Any]:
    def convert(value: Any) -> Any:
        return os.fspath(value) if isinstance(value, os.PathLike) else value.tolist()

    try:
        return dict(json.loads(json.dumps(arguments, default=convert)))
    except AttributeError as error:
        raise InputError(
            f"{owner} cannot be stored. Its constructor's arguments must be numbers, text or "
            "lists, kept as attributes of the same names."
        ) from error


def build_detector(settings: object, modulation: str | None, allowed: Allowed) -> nn.Module:
    """A detector for `modulation`, which it is given if it takes one."""
    arguments = section(settings, "detector")
    cls = find_class(arguments.pop("type", "unfolded_gabp"), DETECTORS, allowed)
    if modulation and "modulation" in parameters_of(cls):
        require(
            str(arguments.setdefault("modulation", modulation)).lower() == modulation,
            "detector.modulation differs from link.modulation. Set only the latter.",
        )
    detector: nn.Module = build(cls, arguments, "detector")
    return detector
