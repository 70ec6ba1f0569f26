"""Compiling kernels, and running them over a batch's frames."""

import hashlib
import os
import queue
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch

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
        return numba.njit(function, cache=True, nogil=True, **_OPTIONS)
    except RuntimeError:  # No folder is writable.
        return numba.njit(function, nogil=True, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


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

    def array(self, name: str, size: int, dtype: type = np.float32) -> np.ndarray:
        if name not in self._arrays or self._arrays[name].size < size:
            self._arrays.pop(name, None)
            self._arrays[name] = _aligned_empty(size + size // 16, dtype)
        return self._arrays[name][:size]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._arrays.values())


_idle_workspaces: queue.SimpleQueue[Workspace] = queue.SimpleQueue()
_pool: ThreadPoolExecutor


def _start_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="afbm")


_start_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_pool)


def for_each_frame(count: int, work: Callable[[int, Workspace], None]) -> None:
    """Call `work(frame, workspace)` for each frame, on as many threads as torch is set to use.

    Numba starts no threads of its own, and torch's are idle meanwhile.
    """
    frames = iter(range(count))

    def drain() -> None:
        try:
            workspace = _idle_workspaces.get_nowait()
        except queue.Empty:
            workspace = Workspace()
        for frame in frames:
            work(frame, workspace)
        if workspace.nbytes <= _LARGEST_IDLE_WORKSPACE:
            _idle_workspaces.put(workspace)

    helpers = [_pool.submit(drain) for _ in range(min(torch.get_num_threads(), count) - 1)]
    try:
        drain()
    finally:
        for helper in helpers:
            helper.result()
