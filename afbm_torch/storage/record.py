"""Every frame's error counts, from which all figures follow and a sweep resumes.

Version 1 kept each point's table whole, the links among the other settings, and no signatures.
Version 2 had no NaN for the counts that a further detector has yet to make.
Version 3 has the layout of 4, and counts that `evaluation/corrections.py` may find obsolete.
"""

import io
import itertools
import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from afbm_torch.errors import InputError
from afbm_torch.io.arrays import open_arrays
from afbm_torch.io.atomic import write_bytes
from afbm_torch.io.versions import require_version

FORMAT_VERSION = 4
FILE_NAME = "sweep.npz"
_PART_FRAMES = 4096


@dataclass
class Point:
    """One link at one SNR."""

    dampings: dict[str, float] = field(default_factory=dict)
    """All that was tuned for it: dampings, and receivers' constants."""
    frames: int = 0
    _rows: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def table(self) -> np.ndarray:
        """[frames, 1 + columns]: the weight, each detector's errors by layer, then any NMSEs."""
        return self._rows[: self.frames]

    def lacks(self, column: int) -> int | None:
        """The first frame whose count in `column` is still to be made, if there is one."""
        missing = np.isnan(self.table()[:, column]) if self.frames else np.zeros(0, bool)
        return int(missing.argmax()) if missing.any() else None

    def rearranged(self, width: int, places: list[int]) -> "Point":
        """A copy of `width` columns, in which its own lie at `places`. The others are NaN."""
        rows = np.full((self.frames, width), np.nan)
        rows[:, places] = self.table().reshape(self.frames, len(places))
        return Point(dict(self.dampings), self.frames, rows)

    def append(self, rows: np.ndarray) -> None:
        end = self.frames + len(rows)
        if end > len(self._rows):
            grown = np.empty((end + self.frames // 4, rows.shape[1]))
            if self.frames:
                grown[: self.frames] = self.table()
            self._rows = grown
        self._rows[self.frames : end], self.frames = rows, end


@dataclass
class Record:
    identity: dict[str, Any]
    """What the counts depend on, as far as it can be described."""
    points: dict[str, list[Point]]
    """By the link's label, then by SNR."""
    signatures: dict[str, Any] = field(default_factory=dict)
    """By the link's label: numbers that show how it and its detectors behave."""
    version: int = FORMAT_VERSION
    _full_parts: io.BytesIO = field(default_factory=io.BytesIO)

    def save(self, path: Path) -> None:
        """Full parts of a table are compressed only once, so a save stays cheap in a long sweep."""
        dampings = {label: [p.dampings for p in points] for label, points in self.points.items()}
        header = {"format_version": FORMAT_VERSION, "identity": self.identity}
        header |= {"dampings": dampings, "signatures": self.signatures}
        changing = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
        full: dict[str, np.ndarray] = {}
        for i, points in enumerate(self.points.values()):
            for j, point in enumerate(points):
                for k, start in enumerate(range(0, point.frames, _PART_FRAMES)):
                    part = point.table()[start : start + _PART_FRAMES]
                    is_full = len(part) == _PART_FRAMES and not np.isnan(part).any()
                    (full if is_full else changing)[_member(i, j, k)] = part
        # Each step works on a copy, which an interruption may leave half written.
        self._full_parts = _with_arrays(self._full_parts, full)
        write_bytes(path, _with_arrays(self._full_parts, changing).getvalue())

    @classmethod
    def load(cls, path: Path) -> "Record":
        with _opened(path) as (header, arrays):
            signatures = header.get("signatures", {})
            record = cls(header["identity"], {}, signatures, header["format_version"])
            for i, (label, dampings) in enumerate(header["dampings"].items()):
                record.points[label] = [Point(tuned) for tuned in dampings]
                for j, point in enumerate(record.points[label]):
                    names = (_member(i, j, k) for k in itertools.count())
                    for name in itertools.takewhile(arrays.__contains__, names):
                        point.append(arrays[name].read())
        return record


def stored_identity(path: Path) -> dict[str, Any]:
    """A record's `identity`, without reading its counts."""
    with _opened(path) as (header, _):
        return dict(header["identity"])


@contextmanager
def _opened(path: Path) -> Iterator[tuple[dict[str, Any], Any]]:
    with open_arrays(path) as arrays:
        try:
            header = json.loads(arrays["header"].read().tobytes())
            version = require_version(header["format_version"], FORMAT_VERSION, path)
            identity = header["identity"]
            if version == 1:
                identity["links"] = {label: identity.pop(label) for label in header["dampings"]}
            yield header, arrays
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, IndexError) as error:
            raise InputError(f"{path} is not a sweep's record. Use another --out.") from error


def _member(link: int, snr: int, part: int) -> str:
    return f"link{link}_snr{snr}" + (f"_part{part}" if part else "")


def _with_arrays(archive: io.BytesIO, arrays: dict[str, np.ndarray]) -> io.BytesIO:
    """A copy of an .npz archive, with those of `arrays` that it lacks."""
    extended = io.BytesIO(archive.getvalue())
    with zipfile.ZipFile(extended, "a", zipfile.ZIP_DEFLATED) as file:
        present = set(file.namelist())
        for name, values in arrays.items():
            if f"{name}.npy" not in present:
                with file.open(f"{name}.npy", "w") as member:
                    np.lib.format.write_array(member, values)
    return extended
