"""Compiling kernels, and running them over a batch's frames."""

import hashlib
import math
import pickle
import queue
from collections.abc import Callable, Iterator
from functools import wraps
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch

from afbm_torch.threads import share_out

# Numba's cache notices changes only in a kernel's own file, not in the helpers that it inlines.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:8]
# Without reference counting, passing an array to a helper costs nothing.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_CACHE_LINE = 64
_LARGEST_IDLE_WORKSPACE = 2**29


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile an entry point on first use and keep the machine code on disk."""
    function.__qualname__ += f"_{_DIGEST}"
    try:
        compiled = numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:  # No folder is writable.
        compiled = numba.njit(function, nogil=True, **_OPTIONS)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        try:
            return compiled(*arguments)
        except OSError:  # It has compiled, but the disk is full.
            return compiled(*arguments)
        except (EOFError, pickle.UnpicklingError):  # Recompiling empties a damaged cache.
            compiled.recompile()
            return compiled(*arguments)

    return call


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


def called(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that is too large to copy into each kernel that calls it."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def _aligned_empty(size: int, dtype: type) -> np.ndarray:
    length = size * np.dtype(dtype).itemsize
    raw = np.empty(length + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + length].view(dtype)


def aligned_copy(values: np.ndarray) -> np.ndarray:
    copy = _aligned_empty(values.size, np.float32).reshape(values.shape)
    copy[:] = values
    return copy


class Workspace:
    """One thread's scratch arrays. Fresh pages would cost as much as a layer, so they are kept."""

    def __init__(self) -> None:
        self._arrays: dict[str, np.ndarray] = {}
        self._views: dict[str, np.ndarray] = {}

    def array(self, name: str, size: int, dtype: type = np.float32) -> np.ndarray:
        return self.shaped(name, size, dtype=dtype)

    def zeros(self, name: str, size: int) -> np.ndarray:
        array = self.array(name, size)
        array.fill(0)
        return array

    def shaped(self, name: str, *shape: int, dtype: type = np.float32) -> np.ndarray:
        """The last view is kept too: each frame asks for dozens, and holds the GIL meanwhile."""
        view = self._views.get(name)
        if view is None or view.shape != shape:
            size, view = math.prod(shape), None
            if name not in self._arrays or self._arrays[name].size < size:
                self._arrays.pop(name, None)
                self._views.pop(name, None)
                self._arrays[name] = _aligned_empty(size + size // 16, dtype)
            view = self._views[name] = self._arrays[name][:size].reshape(shape)
        return view

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._arrays.values())


_idle_workspaces: queue.SimpleQueue[Workspace] = queue.SimpleQueue()


def for_each_frame(count: int, work: Callable[[int, Workspace], None]) -> None:
    """Call `work(frame, workspace)` for each frame, on as many threads as torch is set to use."""

    def drain(frames: Iterator[int]) -> None:
        workspace = _idle_workspace()
        for frame in frames:
            work(frame, workspace)
        if workspace.nbytes <= _LARGEST_IDLE_WORKSPACE:
            _idle_workspaces.put(workspace)

    share_out(count, drain)


def for_each_run(count: int, work: Callable[[slice, Workspace], None]) -> None:
    """Each thread takes one run of frames, where a call for each would cost as much as its work."""
    size = max(-(-count // torch.get_num_threads()), 1)
    runs = [slice(first, first + size) for first in range(0, count, size)]
    for_each_frame(len(runs), lambda index, workspace: work(runs[index], workspace))


def _idle_workspace() -> Workspace:
    try:
        return _idle_workspaces.get_nowait()
    except queue.Empty:
        return Workspace()
