"""Computing, while a graph is traced, all that does not depend on its inputs.

That is most of what a link does. It shortens the graph, and lets such code branch on its values.
"""

import hashlib
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

_SYMBOLS = (torch.SymInt, torch.SymFloat, torch.SymBool)


@contextmanager
def folded_constants() -> Iterator[None]:
    # Torch's tracers belong to one thread, so another computes with real numbers.
    untraced = ThreadPoolExecutor(1, initializer=lambda: torch.set_grad_enabled(False))
    with untraced, _Folding(untraced):
        yield


class _Folding(TorchFunctionMode):
    def __init__(self, untraced: Executor) -> None:
        super().__init__()
        self._untraced = untraced
        self._constants: dict[object, Tensor] = {}

    def __torch_function__(self, function: Any, _: Any, given: Any = (), named: Any = None) -> Any:
        named = named or {}
        if not any(map(_is_traced, _leaves([given, list(named.values())]))):
            return self._untraced.submit(function, *given, **named).result()
        return function(*self._shared(given), **{k: self._shared(v) for k, v in named.items()})

    def _shared(self, value: Any) -> Any:
        """With equal constants as one tensor, which the file then holds once."""
        if type(value) in (list, tuple):
            return type(value)(map(self._shared, value))
        is_constant = isinstance(value, Tensor) and not _is_traced(value)
        return self._untraced.submit(self._constant, value).result() if is_constant else value

    def _constant(self, value: Tensor) -> Tensor:
        content = value.numpy(force=True).copy()
        key = value.dtype, content.shape, hashlib.sha256(content.data).digest()
        return self._constants.setdefault(key, torch.from_numpy(content))


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, slice):
        value = value.start, value.stop, value.step
    if isinstance(value, list | tuple):
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def _is_traced(value: object) -> bool:
    is_stand_in = isinstance(value, Tensor) and type(value) not in (Tensor, nn.Parameter)
    return is_stand_in or isinstance(value, _SYMBOLS)
