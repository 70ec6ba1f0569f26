"""sensing.npz: each frame's errors in a sensing sweep, from which it resumes."""

import io
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from afbm_torch.errors import InputError, require
from afbm_torch.io.atomic import write_bytes
from afbm_torch.io.versions import require_version
from afbm_torch.settings.layers import Layer, differences

FILE_NAME = "sensing.npz"
FORMAT_VERSION = 2
Measured = dict[str, np.ndarray]
"""By name, with the frames on the first axis."""


class Curve(NamedTuple):
    case: str
    name: str
    snr_db: float


@dataclass
class SensingRecord:
    path: Path | None
    plan: Layer = field(default_factory=dict)
    """The SNRs, methods and swept values that have been asked for."""
    version: int = FORMAT_VERSION
    """That of the file from which it was read."""
    _cases: dict[str, Layer] = field(default_factory=dict)
    _batches: dict[Curve, list[Measured]] = field(default_factory=dict)
    _frames: dict[Curve, int] = field(default_factory=dict)

    def claim(self, key: str, identity: Layer, signature: list[float]) -> None:
        """Refuse to go on with a case under other settings. Receivers may come and go."""
        now = json.loads(json.dumps(identity))
        old = self._cases.setdefault(key, now | {"signature": signature})
        old["receivers"] = now["receivers"] | old["receivers"]
        now["receivers"] = old["receivers"] | now["receivers"]
        changes = list(differences({name: old[name] for name in now}, now).values())
        stored = old["signature"]
        if not changes and not (
            len(stored) == len(signature) and np.allclose(stored, signature, 1e-3)
        ):
            changes = [f"the frames of {key}"]
        require(
            not changes,
            f"{self.path} was made with other settings: {'; '.join(changes[:4])}. Repeat those, or "
            "name a new folder with --out.",
        )

    def forget(self, name: str) -> bool:
        """Drop every curve of that name, and say whether there was one."""
        curves = [curve for curve in self._batches if curve.name == name]
        for curve in curves:
            del self._batches[curve], self._frames[curve]
        return bool(curves)

    def frames(self, curve: Curve) -> int:
        return self._frames.get(curve, 0)

    def extend(self, curve: Curve, start: int, measured: Measured) -> None:
        """`measured` begins with the frame `start`, which the curve may have already."""
        new = {name: values[self.frames(curve) - start :] for name, values in measured.items()}
        batches, frames = (
            [*self._batches.get(curve, ()), new],
            start + len(next(iter(measured.values()))),
        )
        self._batches[curve], self._frames[curve] = batches, frames

    def values(self, curve: Curve, frames: int | None = None) -> Measured:
        """Of the first `frames`."""
        batches = self._batches[curve]
        whole = {name: np.concatenate([one[name] for one in batches]) for name in batches[0]}
        self._batches[curve] = [whole]
        return {name: values[:frames] for name, values in whole.items()}

    def save(self) -> None:
        if self.path is None:
            return
        header = {"format_version": FORMAT_VERSION, "plan": self.plan, "cases": self._cases}
        arrays = {"header": np.array(json.dumps(header | {"curves": list(self._batches)}))}
        for index, curve in enumerate(self._batches):
            arrays |= {f"{index}.{name}": values for name, values in self.values(curve).items()}
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **arrays)
        write_bytes(self.path, content.getvalue())

    @classmethod
    def load(cls, path: Path) -> "SensingRecord":
        try:
            with np.load(path, allow_pickle=False) as file:
                header = json.loads(str(file["header"]))
                require_version(header["format_version"], FORMAT_VERSION, path)
                by_curve: list[Measured] = [{} for _ in header["curves"]]
                for key in (key for key in file.files if key != "header"):
                    index, _, name = key.partition(".")
                    by_curve[int(index)][name] = file[key]
            record = cls(path, header["plan"], header["format_version"], header["cases"])
            for curve, measured in zip(header["curves"], by_curve, strict=True):
                record.extend(Curve(*curve), 0, measured)
        except InputError:
            raise
        except Exception as error:  # NumPy and zipfile have many kinds for a damaged file.
            raise InputError(
                f"{path} is damaged ({error}). Restore it, or name a new folder with --out."
            ) from error
        return record
