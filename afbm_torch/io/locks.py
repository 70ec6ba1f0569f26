"""Keeping a second process out of a folder or a file. The system frees a killed one's lock."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from afbm_torch.errors import InputError, require
from afbm_torch.io.atomic import LOCK_SUFFIX, make_writable_folder


@contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Create `folder`, and hold it."""
    make_writable_folder(folder)
    with _locked(folder / LOCK_SUFFIX, folder):
        yield


@contextmanager
def claimed_file(path: Path, overwrite: bool) -> Iterator[None]:
    """Make sure that `path` can be written and that nothing is lost by it."""
    require(not path.is_dir(), f"{path} is a folder. Name a file.")
    make_writable_folder(path.parent)
    with _locked(path.with_name(f".{path.name}{LOCK_SUFFIX}"), path):
        require(
            overwrite or not path.exists(),
            f"{path} exists. Name another, or add --overwrite (overwrite=True in Python).",
        )
        yield


@contextmanager
def _locked(path: Path, guarded: Path) -> Iterator[None]:
    # A soft lock, which is only a file, would outlive a kill.
    lock = FileLock(path, timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{guarded} is in use by another process. Wait for it, or name another with --out."
        ) from None
    except (OSError, NotImplementedError) as error:
        warnings.warn(
            f"{guarded} cannot be locked ({error}). Run only one job in it at a time.", stacklevel=1
        )
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        lock.release()
