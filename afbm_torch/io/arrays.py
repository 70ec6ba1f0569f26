"""Numeric arrays in .npy, .npz and .mat files, read in slices where the format allows it."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from afbm_torch.errors import InputError, require
from afbm_torch.resources import optional_module, require_memory

Slice = tuple[int, int, int]
"""An axis, and the start and stop along it."""

_MATLAB_NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@dataclass(frozen=True)
class StoredArray:
    """An array in an open file, with its axes in the order that its author saw."""

    path: Path
    name: str
    shape: tuple[int, ...]
    fetch: Callable[[Slice | None], Any]

    def read(self, part: Slice | None = None) -> np.ndarray:
        with _reading(self.path):
            values = np.asarray(self.fetch(part))
        require(values.dtype.kind in "biufc", f"{self.name} in {self.path} must be numeric.")
        return values


@contextmanager
def open_arrays(path: Path) -> Iterator[dict[str, StoredArray]]:
    require(path.is_file(), f"There is no file {path}. Check the path.")
    with ExitStack() as stack:
        with _reading(path):
            with path.open("rb") as file:
                start = file.read(520)
            if start.startswith(b"PK"):
                archive = stack.enter_context(zipfile.ZipFile(path))
                members = [name for name in archive.namelist() if name.endswith(".npy")]
                found = [_npy(path, n[:-4], stack.enter_context(archive.open(n))) for n in members]
            elif start.startswith(b"\x93NUMPY"):
                found = [_npy(path, path.stem, stack.enter_context(path.open("rb")))]
            elif b"\x89HDF" in (start[:4], start[512:516]):
                h5py = optional_module("h5py", "matlab", "A MATLAB 7.3 file")
                found = _hdf5(path, stack.enter_context(h5py.File(path, "r")))
            else:
                found = _matlab(path)
        yield {array.name: array for array in found if array is not None}


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each reader has its own exceptions for damaged files.
        raise InputError(
            f"{path} is damaged, or is not a NumPy or MATLAB file ({error}). "
            "Save it again with numpy.savez or save('-v7')."
        ) from error


def _index(part: Slice | None) -> tuple[slice, ...]:
    return () if part is None else (slice(None),) * part[0] + (slice(*part[1:]),)


def _loaded_once(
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

    return StoredArray(path, name, shape, lambda part: whole()[_index(part)])


def _npy(path: Path, name: str, file: IO[bytes]) -> StoredArray | None:
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.kind not in "biufc":
        return None  # Objects would need unpickling.
    start, stored = file.tell(), shape[::-1] if fortran else shape

    def fetch(part: Slice | None) -> np.ndarray:
        if part is None:
            sizes, outer, stride, offset = list(stored), 1, 0, 0
        else:
            axis = len(shape) - 1 - part[0] if fortran else part[0]
            sizes = [*stored[:axis], min(part[2], stored[axis]) - part[1], *stored[axis + 1 :]]
            outer, inner = math.prod(stored[:axis]), math.prod(stored[axis + 1 :])
            stride, offset = stored[axis] * inner, part[1] * inner
        require_memory(math.prod(sizes) * dtype.itemsize, f"Reading {name}", "Use smaller frames.")
        values = np.empty(sizes, dtype)
        runs = values.reshape(outer, -1)
        # Runs that lie far apart are read in groups of about 16 MB and thinned out.
        group = max(1, 2**24 // max(stride * dtype.itemsize, 1))
        for first in range(0, outer, group):
            count = min(group, outer - first)
            file.seek(start + (first * stride + offset) * dtype.itemsize)
            raw = file.read(((count - 1) * stride + runs.shape[1]) * dtype.itemsize)
            strides = (stride * dtype.itemsize, dtype.itemsize)
            runs[first : first + count] = np.ndarray((count, runs.shape[1]), dtype, raw, 0, strides)
        return values.T if fortran else values

    return StoredArray(path, name, shape, fetch)


def _matlab(path: Path) -> list[StoredArray | None]:
    def load(name: str) -> Any:
        return scipy.io.loadmat(str(path), variable_names=[name], appendmat=False)[name]

    return [
        _loaded_once(path, name, shape, partial(load, name))
        for name, shape, kind in scipy.io.whosmat(str(path), appendmat=False)
        if kind in _MATLAB_NUMERIC
    ]


def _hdf5(path: Path, file: Any) -> list[StoredArray | None]:
    def joined(values: np.ndarray) -> np.ndarray:
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def dense(dataset: Any, part: Slice | None) -> np.ndarray:
        # MATLAB stores the axes in reverse.
        reverse = None if part is None else (dataset.ndim - 1 - part[0], part[1], part[2])
        return joined(np.asarray(dataset[_index(reverse)])).T

    def sparse(group: Any, shape: tuple[int, ...]) -> Any:
        if "data" not in group:
            return np.zeros(shape)
        entries = joined(group["data"][()]), group["ir"][()], group["jc"][()]
        matrix = scipy.sparse.csc_array(entries, shape=shape)
        matrix.check_format()
        return matrix

    found: list[StoredArray | None] = []
    for name, item in file.items():
        kind = np.bytes_(item.attrs.get("MATLAB_class", b"double")).decode()
        if kind not in _MATLAB_NUMERIC or item.attrs.get("MATLAB_empty"):
            continue
        if "MATLAB_sparse" in item.attrs:
            shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            found.append(_loaded_once(path, name, shape, partial(sparse, item, shape)))
        elif hasattr(item, "shape"):
            found.append(StoredArray(path, name, item.shape[::-1], partial(dense, item)))
    return found
