"""The count of real operations that is being taken, if one is.

A CPU kernel is invisible to the count. So while it runs, each kernel either stands aside for the
torch code that it copies, or states its cost with `charge`.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_this_thread = threading.local()


@dataclass
class Count:
    operations: float = 0.0
    obstacle: str | None = None
    """What could not be counted, which leaves the total unknown."""


def is_counting() -> bool:
    return getattr(_this_thread, "count", None) is not None


def charge(operations: float) -> None:
    _this_thread.count.operations += operations


@contextmanager
def open_count() -> Iterator[Count]:
    _this_thread.count = Count()
    try:
        yield _this_thread.count
    finally:
        _this_thread.count = None
