"""Every frame's error counts, from which all figures follow and a sweep resumes."""

import io
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from afbm_torch.errors import InputError
from afbm_torch.io.arrays import open_arrays
from afbm_torch.io.atomic import write_bytes
from afbm_torch.settings.config import require_version

FORMAT_VERSION = 1
FILE_NAME = "sweep.npz"


@dataclass
class Point:
    """One link at one SNR."""

    batches: list[np.ndarray] = field(default_factory=list)
    """Each [frames, 1 + columns]: the weight, then the errors of each detector and layer."""
    dampings: dict[str, float] = field(default_factory=dict)

    @property
    def frames(self) -> int:
        return sum(map(len, self.batches))

    def table(self) -> np.ndarray:
        self.batches = [np.concatenate(self.batches)]
        return self.batches[0]


@dataclass
class Record:
    identity: dict[str, Any]
    """Everything that the counts depend on."""
    points: dict[str, list[Point]]
    """By the link's label, then by SNR."""

    def save(self, path: Path) -> None:
        dampings = {label: [p.dampings for p in points] for label, points in self.points.items()}
        header = {"format_version": FORMAT_VERSION, "identity": self.identity, "dampings": dampings}
        arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
        for i, points in enumerate(self.points.values()):
            arrays |= {f"link{i}_snr{j}": p.table() for j, p in enumerate(points) if p.batches}
        content = io.BytesIO()
        np.savez_compressed(content, **arrays)
        write_bytes(path, content.getvalue())

    @classmethod
    def load(cls, path: Path) -> "Record":
        with open_arrays(path) as arrays:
            try:
                header = json.loads(arrays["header"].read().tobytes())
                require_version(header["format_version"], FORMAT_VERSION, path)
                record = cls(header["identity"], {})
                for i, (label, dampings) in enumerate(header["dampings"].items()):
                    stored = [arrays.get(f"link{i}_snr{j}") for j in range(len(dampings))]
                    record.points[label] = [
                        Point([table.read()] if table else [], tuned)
                        for table, tuned in zip(stored, dampings, strict=True)
                    ]
            except (KeyError, TypeError, UnicodeDecodeError, json.JSONDecodeError) as error:
                raise InputError(f"{path} is not a sweep's record. Use another --out.") from error
        return record
