"""Running Python functions on as many threads as torch is set to use."""

import ctypes
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def share_out(count: int, work: Callable[[Iterator[int]], None]) -> None:
    """Call `work(indices)` on each thread. All draw from one iterator over `range(count)`."""
    indices, threads = iter(range(count)), min(torch.get_num_threads(), count)
    failures: list[BaseException] = []
    finished: list[int] = []

    def drawn() -> Iterator[int]:
        for index in indices:
            yield index
            finished.append(index)

    def task() -> None:
        try:
            work(drawn())
        except BaseException as failure:  # Nothing may unwind through the C caller.
            failures.append(failure)

    _run_on_threads(task, threads)
    if failures:
        raise failures[0]
    if len(finished) != count:
        raise RuntimeError("A thread was interrupted.")


def _run_on_threads(task: Callable[[], None], count: int) -> None:
    """Run `task` once on each of `count` threads: torch's own OpenMP threads, where it has them.

    Those spin for milliseconds after each operation, and would take the cores from any others.
    """
    if count <= 1:
        task()
    elif start_team := _openmp_team():
        start_team(_Task(lambda _: task()), None, count, 0)
    else:
        with ThreadPoolExecutor(count) as pool:
            for _ in range(count):
                pool.submit(task)


@cache
def _openmp_team() -> Any:
    """GNU OpenMP's entry point, which torch has loaded on Linux."""
    return getattr(ctypes.CDLL(None), "GOMP_parallel", None) if sys.platform == "linux" else None
