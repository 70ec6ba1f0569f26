"""Writing arrays to .npz or .mat a batch of frames at a time."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from afbm_torch.errors import require
from afbm_torch.io.atomic import replacing
from afbm_torch.resources import require_memory

_MATLAB_LIMIT = 2**31


def require_array_file(path: Path) -> None:
    require(path.suffix.lower() in (".npz", ".mat"), f"--out must end in .npz or .mat, not {path}.")


def write_mat(path: Path, variables: Mapping[str, Any]) -> None:
    with replacing(path) as partial:
        scipy.io.savemat(str(partial), variables, appendmat=False, oned_as="column")


def write_batches(
    path: Path,
    frames: int | None,
    batches: Iterable[Mapping[str, np.ndarray]],
    scalars: Mapping[str, int],
) -> None:
    """Join `batches` along their first axis. They wait on disk, so .npz needs no more memory.

    If the number of `frames` is known, what would not fit is refused after the first batch.
    """
    matlab = path.suffix.lower() == ".mat"
    spools: dict[str, tuple[IO[bytes], np.ndarray]] = {}
    with ExitStack() as stack:
        count = 0
        for batch in batches:
            count += len(next(iter(batch.values())))
            for name, values in batch.items():
                if values.dtype in (bool, np.uint8):
                    # Bits. Subtracting unsigned ones saturates in MATLAB, and wraps in NumPy.
                    values = values.astype(float if matlab else np.int8)
                if name not in spools or frames is None:
                    _require_space(path, name, values[0].nbytes * (frames or count), matlab)
                if name not in spools:
                    file = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))
                    spools[name] = file, values[:0].copy()
                spools[name][0].write(np.ascontiguousarray(values).data)
        for spool, _ in spools.values():
            spool.seek(0)
        if matlab:
            whole = {
                n: np.fromfile(s, e.dtype).reshape(count, *e.shape[1:])
                for n, (s, e) in spools.items()
            }
            write_mat(path, whole | {name: float(value) for name, value in scalars.items()})
            return
        with replacing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
            for name, (spool, empty) in spools.items():
                header = {
                    "descr": empty.dtype.str,
                    "fortran_order": False,
                    "shape": (count, *empty.shape[1:]),
                }
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array_header_1_0(member, header)
                    shutil.copyfileobj(spool, member)
            for name, value in scalars.items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.lib.format.write_array(member, np.array(value))


def _require_space(path: Path, name: str, size: int, matlab: bool) -> None:
    account = f"{name} would take {size / 1e9:,.1f} GB"
    require(
        2 * size < shutil.disk_usage(path.parent).free,
        f"{account}, and twice that is needed on the disk. Write fewer frames.",
    )
    if matlab:
        require(
            size < _MATLAB_LIMIT, f"{account}; a .mat variable holds 2. Use .npz or fewer frames."
        )
        require_memory(3 * size, f"Writing {name} to a .mat file", "Use .npz or fewer frames.")
