"""Opening and writing a radio's files: SigMF, raw samples and WAV."""

import json
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import wavfile

from afbm_torch.errors import InputError, require
from afbm_torch.io.archives import ARCHIVE_SUFFIXES
from afbm_torch.io.atomic import replacing, write_text
from afbm_torch.io.recordings import Recording
from afbm_torch.io.sample_types import SAMPLE_TYPES, to_parts, to_samples
from afbm_torch.io.sigmf_files import DATA, META, open_in_archive, open_pair
from afbm_torch.resources import require_memory

_RAW_SUFFIXES = {f".{name}": name for name in SAMPLE_TYPES} | {
    **dict.fromkeys((".cfile", ".fc32"), "cf32"),
    **dict.fromkeys((".sc16", ".cs16"), "ci16"),
    **dict.fromkeys((".sc8", ".cs8"), "ci8"),
    ".fc64": "cf64",
    ".cs32": "ci32",
}
UNTYPED_SUFFIXES = (".dat", ".bin", ".raw", ".iq")
_WAV_SUFFIXES, _COLLECTION = (".wav", ".rf64"), ".sigmf-collection"


def is_recording(path: Path) -> bool:
    others = (*ARCHIVE_SUFFIXES, *_WAV_SUFFIXES, *_RAW_SUFFIXES, *UNTYPED_SUFFIXES)
    return path.suffix.lower() in (META, DATA, _COLLECTION, *others)


def is_sigmf(path: Path) -> bool:
    """Whether it is one of a pair of files."""
    return path.suffix.lower() in (META, DATA)


def raw_type(path: Path) -> str | None:
    return _RAW_SUFFIXES.get(path.suffix.lower())


@contextmanager
def open_recording(
    path: Path, sample_type: str | None = None, choice: str | None = None
) -> Iterator[Recording]:
    """A `sample_type` has the file read as raw, whatever its name. `choice` is for an archive."""
    suffix = path.suffix.lower()
    require(path.is_file(), f"There is no file {path}. Check the path.")
    require(suffix != _COLLECTION, f"{path} only lists recordings. Name the {META} file of one.")
    require(
        not sample_type or suffix not in (META, *ARCHIVE_SUFFIXES),
        f"{path} is no file of raw samples. Remove --sample-type, or name the samples' own file.",
    )
    require(
        choice is None or suffix in ARCHIVE_SUFFIXES, f"{path} is no archive. Remove --recording."
    )
    with ExitStack() as stack:
        if not sample_type and suffix in _WAV_SUFFIXES:
            with _read_as("WAV", path):
                recording = _wav(path)
        elif not sample_type and suffix in (META, DATA, *ARCHIVE_SUFFIXES):
            with _read_as("SigMF", path):
                is_pair = is_sigmf(path)
                recording = (
                    open_pair(path, stack) if is_pair else open_in_archive(path, choice, stack)
                )
        else:
            recording = _raw(path, sample_type or raw_type(path))
        yield recording


@contextmanager
def _read_as(kind: str, path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # json, SciPy and the archives each have their own kinds.
        raise InputError(
            f"{path} is no valid {kind} ({type(error).__name__}: {error}). Mend it, or name the "
            "samples' own file with --sample-type and --sample-rate-hz."
        ) from error


def _raw(path: Path, sample_type: str | None) -> Recording:
    require(
        sample_type,
        f"Give the type of the samples in {path} with --sample-type: {', '.join(SAMPLE_TYPES)}.",
    )
    part = np.dtype(SAMPLE_TYPES[str(sample_type)])

    def fetch(start: int, stop: int) -> np.ndarray:
        parts = np.fromfile(path, part, 2 * (stop - start), offset=2 * start * part.itemsize)
        return to_samples(parts.reshape(-1, 2))

    return Recording(str(path), path.stat().st_size // (2 * part.itemsize), 1, fetch)


def _wav(path: Path) -> Recording:
    """Its channels are I and Q, of one antenna after another."""
    with warnings.catch_warnings(action="ignore", category=wavfile.WavFileWarning):
        try:
            rate, parts = wavfile.read(path, mmap=True)
        except ValueError:  # SciPy maps neither 24 bits nor a file that ends early.
            require_memory(3 * path.stat().st_size, f"Reading {path}", "Save it with 16 bits.")
            rate, parts = wavfile.read(path)
    require(
        parts.ndim == 2 and parts.shape[1] % 2 == 0,
        f"{path} has an odd number of channels. Record the baseband, with I and Q as stereo.",
    )

    def fetch(start: int, stop: int) -> np.ndarray:
        return to_samples(parts[start:stop])

    return Recording(str(path), len(parts), parts.shape[1] // 2, fetch, rate)


def write_recording(
    path: Path, blocks: Iterable[np.ndarray], sample_type: str, metadata: dict[str, Any]
) -> None:
    """`blocks` are [channels, samples]. Only SigMF keeps the `metadata`."""
    with replacing(path.with_suffix(DATA) if is_sigmf(path) else path) as partial:
        with partial.open("wb") as file:
            for block in blocks:
                file.write(to_parts(block, np.dtype(SAMPLE_TYPES[sample_type])).data)
        if is_sigmf(path):
            write_text(path.with_suffix(META), json.dumps(metadata, indent=1) + "\n")
