"""Reading SigMF 1.2: a pair of files, or a recording in an archive.

The package `sigmf` takes the headers of later captures for samples, and pairs an archive's last
metadata with its first samples. So the few fields that place the samples are read here.
"""

import hashlib
import json
import os
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveInt, ValidationError

from afbm_torch.errors import InputError, require
from afbm_torch.io.archives import Archive
from afbm_torch.io.recordings import Recording
from afbm_torch.io.sample_types import SAMPLE_TYPES, to_samples
from afbm_torch.io.text import read_text

META, DATA = ".sigmf-meta", ".sigmf-data"
_MOST_META_BYTES = 10**8


class _Core(BaseModel):
    model_config = ConfigDict(alias_generator=lambda name: f"core:{name}", allow_inf_nan=False)


class _Global(_Core):
    datatype: str
    sample_rate: float | None = Field(None, gt=0)
    num_channels: PositiveInt = 1
    dataset: str | None = None
    sha512: str | None = None
    offset: NonNegativeInt = 0
    trailing_bytes: NonNegativeInt = 0


class _Capture(_Core):
    sample_start: NonNegativeInt = 0
    header_bytes: NonNegativeInt = 0


class _Metadata(BaseModel):
    general: _Global = Field(alias="global")
    captures: list[_Capture] = []


def open_pair(path: Path, stack: ExitStack) -> Recording:
    """From either of its two files."""
    meta = path.with_suffix(META) if path.suffix.lower() == DATA else path
    given = json.loads(read_text(meta, _MOST_META_BYTES))
    metadata = _checked(given, str(meta))
    data = meta.parent / (metadata.general.dataset or meta.stem + DATA)
    require(data.is_file(), f"The samples of {meta} are missing. Put {data.name} beside it.")
    return _recording(str(path), metadata, given["global"], stack.enter_context(data.open("rb")))


def open_in_archive(path: Path, choice: str | None, stack: ExitStack) -> Recording:
    archive = Archive(path, stack)
    meta = _chosen([name for name in archive.files if name.suffix == META], choice, path)
    given, name = json.loads(archive.open(meta).read(_MOST_META_BYTES)), f"{meta.stem} in {path}"
    metadata = _checked(given, name)
    # Packing may give the samples their standard name, and leave core:dataset as it was.
    standard = meta.stem + DATA
    places = (meta.parent / one for one in (metadata.general.dataset or standard, standard))
    data = [place for place in places if place in archive.files]
    require(data, f"The samples of {name} are missing. Pack them beside {meta}.")
    return _recording(name, metadata, given["global"], archive.open(data[0]))


def _chosen(metas: list[PurePosixPath], choice: str | None, path: Path) -> PurePosixPath:
    require(metas, f"{path} holds no {META} file. Unpack it, and name the file with the samples.")
    is_plain = len({meta.stem for meta in metas}) == len(metas)
    named = {meta.stem if is_plain else str(meta.with_suffix("")): meta for meta in metas}
    if choice is None and len(named) == 1:
        return metas[0]
    require(
        choice in named,
        f"{path} holds the recordings {', '.join(list(named)[:20])}. Choose one with --recording.",
    )
    return named[str(choice)]


def _checked(given: Any, name: str) -> _Metadata:
    try:
        return _Metadata.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        where = " ".join(map(str, first["loc"])) or "its top level"
        cause = first["msg"].partition(" or instance of")[0]
        raise InputError(f"{name} is no valid SigMF. Mend {where}: {cause}.") from error


def _recording(name: str, metadata: _Metadata, given: dict[str, Any], data: IO[bytes]) -> Recording:
    general = metadata.general
    part = _part_type(general.datatype, name)
    if general.sha512:
        digest = hashlib.file_digest(data, "sha512").hexdigest()  # type: ignore[call-overload]
        require(
            digest == general.sha512.lower(),
            f"The samples of {name} do not match their checksum. Copy them again or, if you "
            "changed them on purpose, remove core:sha512 from the metadata.",
        )
    size = 2 * part.itemsize * general.num_channels
    starts, skipped = _captures(metadata)
    # The file may end within any capture, if its recorder was killed.
    end = data.seek(0, os.SEEK_END) - general.trailing_bytes
    length = int(np.minimum((end - skipped) // size, np.append(starts[1:], end)).max(initial=0))

    def fetch(start: int, stop: int) -> np.ndarray:
        first, last = np.searchsorted(starts, [start, stop - 1], "right") - 1
        edges, pieces = [start, *starts[first + 1 : last + 1], stop], []
        for begin, until, headers in zip(edges, edges[1:], skipped[first:], strict=False):
            data.seek(begin * size + headers)
            pieces.append(data.read((until - begin) * size))
        return to_samples(np.frombuffer(b"".join(pieces), part).reshape(stop - start, -1))

    return Recording(name, length, general.num_channels, fetch, general.sample_rate, given)


def _part_type(datatype: str, name: str) -> np.dtype:
    kind, _, order = datatype.strip().lower().partition("_")
    require(not kind.startswith("r"), f"{name} holds real samples. Record the complex baseband.")
    require(
        kind in SAMPLE_TYPES and order in ("", "le", "be"),
        f"{name} has the unknown core:datatype {datatype!r}. Write one such as cf32_le or ci16_le.",
    )
    return np.dtype(SAMPLE_TYPES[kind]).newbyteorder(">" if order == "be" else "<")


def _captures(metadata: _Metadata) -> tuple[np.ndarray, np.ndarray]:
    """Each one's first sample, and the bytes of all headers before that. The first starts at 0."""
    captures = sorted(metadata.captures, key=lambda capture: capture.sample_start)
    starts = np.array([capture.sample_start for capture in captures], int)
    # A recording that is split over files may count from the start of the first file.
    starts -= metadata.general.offset * (starts >= metadata.general.offset).all()
    skipped = np.cumsum([0] + [capture.header_bytes for capture in captures])
    return np.append(0, starts), skipped
