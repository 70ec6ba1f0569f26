"""The processes of a distributed job, and the little that they say to each other."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from afbm_torch.errors import InputError

T = TypeVar("T")


def _is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def rank() -> int:
    return dist.get_rank() if _is_distributed() else 0


def count() -> int:
    return dist.get_world_size() if _is_distributed() else 1


def local_count() -> int:
    """The processes on this machine."""
    return int(os.environ.get("LOCAL_WORLD_SIZE", count())) if count() > 1 else 1


def device(accelerator: str) -> torch.device:
    if accelerator == "cpu":
        return torch.device("cpu")
    # A scheduler may show each task only its own GPU.
    return torch.device(
        "cuda", int(os.environ.get("LOCAL_RANK", 0)) % max(torch.cuda.device_count(), 1)
    )


def gather(value: T) -> list[T]:
    """Every process's `value`, by rank. All processes must call it."""
    if count() == 1:
        return [value]
    values: list[Any] = [None] * count()
    dist.all_gather_object(values, value)
    return values


def from_first(action: Callable[[], T]) -> T:
    """Run `action` in the first process, and give its result or its refusal to all."""
    outcome: Any = None
    if rank() == 0:
        try:
            outcome = action()
        except InputError as error:
            outcome = error
    outcome = gather(outcome)[0]
    if isinstance(outcome, InputError):
        raise outcome
    return outcome


@contextmanager
def held_by_first(guard: AbstractContextManager[None]) -> Iterator[None]:
    """Enter `guard`, such as a lock, in the first process on behalf of all."""
    with ExitStack() as stack:
        from_first(lambda: stack.enter_context(guard))
        yield


def say(text: str) -> None:
    """Print once, however many processes there are."""
    if rank() == 0:
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
