"""Working something out once for a link or a waveform, and again only if that has changed."""

import sys
from collections.abc import Callable, Hashable
from dataclasses import is_dataclass
from operator import is_
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from afbm_torch.operators.probes import probes
from afbm_torch.tensors import never_compiled
from afbm_torch.waveforms.base import Waveform

T = TypeVar("T")
_PLAIN = {bool, int, float, complex, str, bytes, type(None)}
_WATCHED_FOLDERS = ("waveforms", "channels", "link")
_PYTHONS_NOTES = {"__slotnames__", "__warningregistry__", "__annotations__"}
# A larger array, such as a file's channels, counts as changed only once it is replaced.
_LARGEST_COMPARED_ARRAY = 2**16


@never_compiled
def prepared(module: nn.Module, key: Hashable, build: Callable[[], T]) -> T:
    """`build()`, which is kept under `key` while the module and the code that it runs stand.

    A change to any of its tensors, attributes or parts counts, and so does a patch of a link's code
    or of the folder that `build` is from. Comparing the tensors costs one wait for their device.
    Nothing is kept while a gradient to the module is wanted, or a graph is exported. The caller
    must not write to the result, and `key` must hold all else that it depends on.
    """
    if torch.compiler.is_exporting():
        return build()
    state = _State(module)
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in state.tensors):
        return build()
    kept = shelf(module).get(key)
    if kept is None or not kept.is_for(state):
        # An inference tensor could not take part in a later training step.
        with torch.inference_mode(False), torch.no_grad():
            value, state, code = build(), _State(module), _watched_code(build)
            objects = state.objects + _members(code)
            kept = shelf(module)[key] = _Kept(value, state.settings, state.bytes(), code, objects)
    return cast(T, kept.value)


class Shelf(dict[Hashable, Any]):
    """What is kept on a module. A deep copy or a pickle of the module starts with an empty one."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Shelf, ()


def shelf(module: nn.Module) -> Shelf:
    return cast(Shelf, vars(module).setdefault("_kept_shelf", Shelf()))


class _State:
    """All that a module holds. Attributes whose names start with `_kept` are caches."""

    def __init__(self, module: nn.Module) -> None:
        self.settings: list[object] = []
        """These are compared by value."""
        self.objects: list[object] = []
        """And these by identity."""
        self.tensors: list[Tensor] = []
        self._visited: set[int] = set()
        self._add(module)

    def bytes(self) -> list[Tensor]:
        """A copy of the tensors' values, as one vector for each device."""
        by_device: dict[torch.device, list[Tensor]] = {}
        for tensor in (tensor.detach().to_dense() for tensor in self.tensors if tensor.numel()):
            flat = (
                tensor.resolve_conj().resolve_neg().contiguous().as_strided([tensor.numel()], [1])
            )
            by_device.setdefault(tensor.device, []).append(flat.view(torch.uint8))
        return [torch.cat(parts) for parts in by_device.values()]

    def _add(self, part: Any) -> None:
        if type(part) in _PLAIN:
            self.settings.append(part)
        elif isinstance(part, Tensor):
            self.settings.append((part.device, part.dtype, part.shape))
            self.tensors.append(part)
        elif isinstance(part, dict):
            for name, value in part.items():
                if not (isinstance(name, str) and name.startswith("_kept")):
                    self.settings.append(name)
                    self._add(value)
        elif isinstance(part, list | tuple | set):
            is_plain = _PLAIN.issuperset(map(type, part))
            self.settings.append(tuple(part) if is_plain else len(part))
            for value in () if is_plain else part:
                self._add(value)
        elif isinstance(part, np.ndarray) and part.size <= _LARGEST_COMPARED_ARRAY:
            self.settings.append((part.dtype.str, part.shape, part.tobytes()))
        else:
            self.objects.append(part)
            if id(part) not in self._visited:
                self._visited.add(id(part))
                self._add_contents(part)

    def _add_contents(self, part: Any) -> None:
        classes = type(part).__mro__
        if not (
            isinstance(part, nn.Module) or is_dataclass(type(part)) or any(map(_ours, classes))
        ):
            return
        self.objects += _members([cls for cls in classes if cls not in nn.Module.__mro__])
        self._add(getattr(part, "__dict__", None))
        if isinstance(part, Waveform) and (
            part._forward_hooks or not (_ours(type(part)) and _ours(part.forward))
        ):
            # A user's code may read anything, such as a global variable. Its output shows that.
            index = torch.arange(part.size, device=part.device)
            self._add(part(probes(index, 1, torch.float32)))


class _Kept(NamedTuple):
    value: object
    settings: list[object]
    values: list[Tensor]
    code: list[object]
    objects: list[object]

    def is_for(self, state: _State) -> bool:
        objects = state.objects + _members(self.code)
        return (
            self.settings == state.settings
            and len(objects) == len(self.objects)
            and all(map(is_, objects, self.objects))
            and all(map(torch.equal, self.values, state.bytes()))
        )


def _ours(code: object) -> bool:
    return str(getattr(code, "__module__", "")).startswith("afbm_torch.")


def _watched_code(build: Callable[[], object]) -> list[object]:
    """The modules of the watched folders, and their classes."""
    folders = (*_WATCHED_FOLDERS, *(build.__module__.split(".")[1:2] if _ours(build) else ()))
    starts = tuple(f"afbm_torch.{folder}." for folder in folders)
    modules = [module for name, module in list(sys.modules.items()) if name.startswith(starts)]
    classes = {one for one in _members(modules) if isinstance(one, type) and _ours(one)}
    return [*modules, *classes]


def _members(owners: list[Any]) -> list[object]:
    return [x for owner in owners for name, x in vars(owner).items() if name not in _PYTHONS_NOTES]
