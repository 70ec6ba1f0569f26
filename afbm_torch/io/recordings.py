"""A radio's stream of samples in a SigMF, raw or array file, read a stretch at a time."""

import json
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from afbm_torch.errors import InputError, require
from afbm_torch.io.atomic import replacing, write_text
from afbm_torch.io.stored_array import StoredArray
from afbm_torch.io.text import parse_number, read_text

RAW_TYPES = {"cf32": "<f4", "ci16": "<i2", "ci8": "i1"}
"""The type of I and of Q, which alternate."""
_RAW_SUFFIXES = {f".{name}": name for name in RAW_TYPES} | {
    **dict.fromkeys((".cfile", ".fc32"), "cf32"),
    **dict.fromkeys((".sc16", ".cs16"), "ci16"),
    **dict.fromkeys((".sc8", ".cs8"), "ci8"),
}
META, DATA = ".sigmf-meta", ".sigmf-data"
_UNTYPED_SUFFIXES = (".dat", ".bin", ".raw", ".iq")
_MOST_META_BYTES = 10**8


@dataclass(frozen=True)
class Recording:
    name: str
    length: int
    antennas: int
    fetch: Callable[[int, int], np.ndarray]
    """From a start and a stop to the complex samples [antennas, stop − start]."""
    metadata: dict[str, Any] = field(default_factory=dict)
    """SigMF's global object."""

    @classmethod
    def of_array(cls, samples: Any) -> "Recording":
        """[N] or [antennas, N]. A memory map stays on the disk."""
        values = samples.numpy(force=True) if torch.is_tensor(samples) else np.asanyarray(samples)
        require(
            np.iscomplexobj(values) and values.ndim in (1, 2) and values.size,
            f"samples must be complex and [N] or [antennas, N], not {values.dtype} and "
            f"{list(values.shape)}.",
        )
        rows = np.atleast_2d(values)
        return cls("samples", rows.shape[1], len(rows), lambda start, stop: rows[:, start:stop])

    def read(self, start: int, stop: int) -> np.ndarray:
        """Without its mean, which is a radio's DC offset, and with zeros beyond the file's ends."""
        first, last = max(start, 0), min(stop, self.length)
        values = np.zeros((self.antennas, stop - start), complex)
        if first < last:
            inside = values[:, first - start : last - start]
            with np.errstate(invalid="ignore"):
                inside[:] = self.fetch(first, last)
            is_finite = np.isfinite(inside).all(0)
            require(
                is_finite.all(),
                f"{self.name} holds NaN or infinity at the sample {first + is_finite.argmin()}. "
                "Check its sample type, or cut that part out.",
            )
            inside -= inside.mean(1, keepdims=True)
        return values

    def swapped(self) -> "Recording":
        """With I and Q exchanged."""
        return replace(self, fetch=lambda start, stop: 1j * self.fetch(start, stop).conj())


def is_recording(path: Path) -> bool:
    return path.suffix.lower() in (META, DATA, ".sigmf", *_RAW_SUFFIXES, *_UNTYPED_SUFFIXES)


def is_sigmf(path: Path) -> bool:
    return path.suffix.lower() in (META, DATA, ".sigmf")


def raw_type(path: Path) -> str | None:
    return _RAW_SUFFIXES.get(path.suffix.lower())


def open_recording(path: Path, sample_type: str | None = None) -> Recording:
    """A `sample_type` has the file read as raw, whatever its name."""
    require(path.is_file(), f"There is no file {path}. Check the path.")
    if is_sigmf(path) and not sample_type:
        return _sigmf(path)
    sample_type = sample_type or raw_type(path)
    require(
        sample_type,
        f"Give the type of the samples in {path} with --sample-type: cf32, ci16 or ci8.",
    )
    part = np.dtype(RAW_TYPES[str(sample_type)])

    def fetch(start: int, stop: int) -> np.ndarray:
        parts = np.fromfile(path, part, 2 * (stop - start), offset=2 * start * part.itemsize)
        full_scale = 1 if part.kind == "f" else 2 ** (8 * part.itemsize - 1)
        return np.asarray(parts.astype(float).view(complex)[None] / full_scale)

    return Recording(str(path), path.stat().st_size // (2 * part.itemsize), 1, fetch)


def _sigmf(path: Path) -> Recording:
    from sigmf import SigMFFile, sigmffile  # It is slow to load.

    meta = path.with_suffix(META) if path.suffix.lower() == DATA else path
    text = None if path.suffix.lower() == ".sigmf" else read_text(meta, _MOST_META_BYTES)
    try:
        with warnings.catch_warnings(action="ignore"):
            if text is None:
                file = sigmffile.fromarchive(path, skip_checksum=True)
            else:
                metadata = json.loads(text)
                _read_numbers(metadata["global"], meta)
                data = sigmffile.get_dataset_filename_from_metadata(meta, metadata)
                require(
                    data, f"The samples of {meta} are missing. Put {meta.stem}{DATA} beside it."
                )
                file = SigMFFile(metadata, data, skip_checksum=True)
    except InputError:
        raise
    except Exception as error:  # json, tarfile and sigmf each have their own kinds.
        raise InputError(
            f"{meta} is no valid SigMF ({type(error).__name__}: {error}). Mend it, or name the "
            "samples' own file with --sample-type and --sample-rate-hz."
        ) from error
    require(file.is_complex_data, f"{meta} holds real samples. Record the complex baseband.")

    def fetch(start: int, stop: int) -> np.ndarray:
        return np.asarray(file.read_samples(start, stop - start)).reshape(stop - start, -1).T

    return Recording(str(path), file.sample_count, file.num_channels, fetch, file.get_global_info())


def _read_numbers(general: dict[str, Any], meta: Path) -> None:
    """Editors and scripts write them as text, or a count as 1.0."""
    for key in general.keys() & {"core:sample_rate", "core:num_channels"}:
        value = parse_number(str(general[key])) or 0.0
        require(value > 0, f"{key} in {meta} is {general[key]!r}. Make it a positive number.")
        general[key] = int(value) if value.is_integer() else value


def stream_in(array: StoredArray, frame: int, antennas: int) -> Recording | None:
    """The `array` as one stream, if it is that and longer than a frame."""
    sizes = sorted(size for size in array.shape if size > 1)
    if not sizes or sizes[-1] <= frame or sizes[:-1] != [antennas] * (antennas > 1):
        return None
    axis = array.shape.index(sizes[-1])

    def fetch(start: int, stop: int) -> np.ndarray:
        return np.moveaxis(array.read((axis, start, stop)), axis, -1).reshape(antennas, -1)

    return Recording(f"{array.name} in {array.path}", sizes[-1], antennas, fetch)


def write_recording(path: Path, blocks: Iterable[np.ndarray], metadata: dict[str, Any]) -> None:
    """`blocks` are [channels, samples]. Only SigMF keeps the `metadata`."""
    with replacing(path.with_suffix(DATA) if is_sigmf(path) else path) as partial:
        with partial.open("wb") as file:
            for block in blocks:
                file.write(np.ascontiguousarray(block.T, "<c8").data)
        if is_sigmf(path):
            write_text(path.with_suffix(META), json.dumps(metadata, indent=1) + "\n")
