"""An array in a user's file, read in slices where the format allows it."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from afbm_torch.errors import InputError, require
from afbm_torch.resources import require_memory

Slice = tuple[int, int, int]
"""An axis, and the start and stop along it."""


@dataclass(frozen=True)
class StoredArray:
    """An array in an open file, with its axes in the order that its author saw."""

    path: Path
    name: str
    shape: tuple[int, ...]
    fetch: Callable[[Slice | None], Any]
    order_is_known: bool = True
    """Plain HDF5 does not say whether a program with reversed axes wrote it."""
    obstacle: str | None = None
    """Why it cannot be read, and the remedy."""
    is_list: bool = False
    """Whether its first axis counts the cells of a cell array, or the structs of an array."""

    def read(self, part: Slice | None = None) -> np.ndarray:
        with reading(self.path):
            values = np.asarray(self.fetch(part))
        require(values.dtype.kind in "biufc", f"{self.name} in {self.path} must be numeric.")
        return values

    def transposed(self) -> "StoredArray":
        def fetch(part: Slice | None) -> Any:
            mirrored = part and (len(self.shape) - 1 - part[0], part[1], part[2])
            return np.transpose(self.fetch(mirrored))

        return replace(self, shape=self.shape[::-1], fetch=fetch)

    @property
    def is_complex(self) -> bool:
        longest = int(np.argmax(self.shape)) if self.shape else None
        return np.iscomplexobj(self.read(None if longest is None else (longest, 0, 1)))

    def as_complex(self) -> "StoredArray":
        """Itself; or if it is real, with its last axis of length 2 taken as I and Q."""
        if self.is_complex:
            return self
        require(
            2 in self.shape,
            f"{self.name} in {self.path} is real. Save the complex baseband samples I + jQ, or I "
            "and Q on a last axis of length 2.",
        )
        pairs = len(self.shape) - 1 - self.shape[::-1].index(2)

        def fetch(part: Slice | None) -> Any:
            moved = part and (part[0] + (part[0] >= pairs), part[1], part[2])
            real, imaginary = np.moveaxis(self.read(moved), pairs, 0)
            return real + 1j * imaginary

        return replace(self, shape=self.shape[:pairs] + self.shape[pairs + 1 :], fetch=fetch)

    def with_cells_last(self) -> "StoredArray":
        def fetch(part: Slice | None) -> Any:
            moved = part and ((part[0] + 1) % len(self.shape), part[1], part[2])
            return np.moveaxis(self.fetch(moved), 0, -1)

        return replace(self, shape=(*self.shape[1:], self.shape[0]), fetch=fetch, is_list=False)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each reader has its own exceptions for damaged files.
        raise InputError(
            f"{path} is damaged, or is not a NumPy or MATLAB file ({error}). "
            "Save it again with numpy.savez or save('-v7')."
        ) from error


def index_of(part: Slice | None) -> tuple[slice, ...]:
    return () if part is None else (slice(None),) * part[0] + (slice(*part[1:]),)


def loaded_once(
    path: Path, name: str, shape: tuple[int, ...], load: Callable[[], Any]
) -> StoredArray:
    @cache
    def whole() -> Any:
        require_memory(
            32 * math.prod(shape),
            f"Reading {name} from {path}",
            "Save fewer frames a file, or use MATLAB's -v7.3.",
        )
        values = load()
        return values.toarray() if scipy.sparse.issparse(values) else values

    return StoredArray(path, name, shape, lambda part: whole()[index_of(part)])


def from_cells(path: Path, name: str, cells: Sequence[StoredArray]) -> StoredArray:
    """Equal arrays as one, with the cells on its first axis."""
    if not cells:
        return unusable(path, name, "is empty.")
    for number, cell in enumerate(cells, 1):
        if cell.obstacle or cell.shape != cells[0].shape:
            fault = "is not one" if cell.obstacle else f"is {list(cell.shape)}"
            return unusable(
                path,
                name,
                f"has cells that are not numeric arrays of one size: number {number} {fault}. "
                "Remove it, or fill up a channel's missing paths with NaN.",
            )

    def fetch(part: Slice | None) -> np.ndarray:
        if part and part[0] == 0:
            return np.stack([cell.read() for cell in cells[part[1] : part[2]]])
        return np.stack([cell.read(part and (part[0] - 1, *part[1:])) for cell in cells])

    return StoredArray(path, name, (len(cells), *cells[0].shape), fetch, is_list=True)


def unusable(path: Path, name: str, obstacle: str) -> StoredArray:
    return StoredArray(path, name, (), lambda _: None, obstacle=obstacle)
