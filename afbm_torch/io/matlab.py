"""The variables of MATLAB and HDF5 files. A struct's fields are named `struct.field`."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from afbm_torch.errors import require
from afbm_torch.io.stored_array import (
    Slice,
    StoredArray,
    from_cells,
    index_of,
    loaded_once,
    unusable,
)
from afbm_torch.resources import available_memory, require_memory

_NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_GRID = "has cells or structs on several axes. Save one row of them, as in H = H(1, :)."
_DEEPEST = 8


def classic_variables(path: Path) -> Iterator[StoredArray]:
    """Of a file before version 7.3."""

    def load(*names: str) -> dict[str, Any]:
        with warnings.catch_warnings(action="ignore"):  # About the objects that it passes over.
            return dict(scipy.io.loadmat(str(path), variable_names=names or None, appendmat=False))

    require_memory(path.stat().st_size, f"Reading {path}", "Use MATLAB's -v7.3.")
    try:
        listed = scipy.io.whosmat(str(path), appendmat=False)
    except TypeError:  # SciPy cannot list a file with a string, table or object, but loads it.
        for name, value in load().items():
            yield from () if name.startswith("__") else _unpacked(path, name, value)
        return
    for name, shape, kind in listed:
        if kind in _NUMERIC:
            yield loaded_once(path, name, shape, partial(lambda name: load(name)[name], name))
        elif kind in ("struct", "cell"):
            yield from _unpacked(path, name, load(name)[name])


def _unpacked(path: Path, name: str, value: Any) -> Iterator[StoredArray]:
    if scipy.sparse.issparse(value) or (type(value) is np.ndarray and value.dtype.kind in "biufc"):
        yield loaded_once(path, name, value.shape, lambda: value)
    elif type(value) is np.ndarray and value.dtype.names:
        for field in value.dtype.names:
            own = value[field].item() if value.size == 1 else value[field]
            yield from _unpacked(path, f"{name}.{field}", own)
    elif type(value) is np.ndarray and value.dtype.kind == "O":
        yield _listed(path, name, value, lambda cell: _unpacked(path, name, cell))


def _listed(
    path: Path, name: str, cells: np.ndarray, contents: Callable[[Any], Iterator[StoredArray]]
) -> StoredArray:
    if cells.size != max(cells.shape, default=1):
        return unusable(path, name, _GRID)
    found = ([a for a in contents(cell) if a.name == name] for cell in cells.ravel())
    return from_cells(
        path, name, [(one or [unusable(path, name, "is no array")])[0] for one in found]
    )


def hdf5_variables(
    path: Path, group: Any, by_matlab: bool, prefix: str = ""
) -> Iterator[StoredArray]:
    """MATLAB stores an array's axes in reverse. Other writers, such as h5py, do not."""
    for key in group:
        if key.startswith("#") or type(group.get(key, getlink=True)).__name__ == "ExternalLink":
            continue
        yield from _hdf5_item(path, prefix + key, group[key], by_matlab)


def _hdf5_item(
    path: Path, name: str, item: Any, by_matlab: bool, in_cell: bool = False
) -> Iterator[StoredArray]:
    require(
        "OCTAVE_NEW_FORMAT" not in item.attrs,
        f"{path} is in Octave's own format. Save it with save('-v7', ...).",
    )
    stated = item.attrs.get("MATLAB_class")
    kind, reverse = np.bytes_(stated or b"double").decode(), by_matlab or stated is not None
    if "MATLAB_sparse" in item.attrs:
        shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
        yield loaded_once(path, name, shape, partial(_sparse, item, shape))
    elif not hasattr(item, "shape"):
        if name.count(".") < _DEEPEST and not in_cell:
            yield from hdf5_variables(path, item, reverse, f"{name}.")
    elif (item.dtype.metadata or {}).get("ref"):  # Cells, or a field of an array of structs.
        if not in_cell:
            root = item.file
            yield _listed(
                path, name, item[()], lambda cell: _hdf5_item(path, name, root[cell], reverse, True)
            )
    elif kind in _NUMERIC and item.dtype.kind in "biufcV" and not item.attrs.get("MATLAB_empty"):
        array = StoredArray(path, name, item.shape, _Slabs(item), order_is_known=reverse)
        yield array.transposed() if reverse else array


class _Slabs:
    """Reads a dataset in whole chunks, so that the next batch need not unpack them again."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self._held, self._values = dataset, (-1, 0, 0), np.zeros(0)

    def __call__(self, part: Slice | None) -> np.ndarray:
        dataset = self._dataset
        if part is None or dataset.chunks is None:
            return _joined(np.asarray(dataset[index_of(part)]))
        axis, start, stop = part
        if not (axis == self._held[0] and self._held[1] <= start and stop <= self._held[2]):
            step_bytes = dataset.dtype.itemsize * math.prod(dataset.shape) // dataset.shape[axis]
            chunk_end = -(-stop // dataset.chunks[axis]) * dataset.chunks[axis]
            affordable = start + available_memory() // 8 // step_bytes
            self._held = axis, start, max(stop, min(chunk_end, affordable))
            self._values = dataset[index_of(self._held)]
        first = self._held[1]
        return _joined(self._values[index_of((axis, start - first, stop - first))])


def _joined(values: np.ndarray) -> np.ndarray:
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _sparse(group: Any, shape: tuple[int, ...]) -> Any:
    if "data" not in group:
        return np.zeros(shape)
    entries = _joined(group["data"][()]), group["ir"][()], group["jc"][()]
    matrix = scipy.sparse.csc_array(entries, shape=shape)
    matrix.check_format()
    return matrix
