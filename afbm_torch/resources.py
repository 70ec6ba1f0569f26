"""What a job needs of its surroundings: memory, optional packages and the shipped files."""

import importlib
from contextlib import suppress
from pathlib import Path
from types import ModuleType

import psutil

from afbm_torch.errors import InputError, require

_PACKAGE = Path(__file__).parent
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> int:
    limits = [int(psutil.virtual_memory().available)]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse `job` if its estimate of `needed` bytes is more than is free."""
    if needed > 2**26:
        free = available_memory()
        require(
            needed <= free,
            f"{job} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"free. {remedy}",
        )


def optional_module(name: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {name}. Run `pip install {name}`, or install afbm_torch "
            f"with its [{extra}] extra."
        ) from error


def shipped_files(folder: str, suffix: str) -> dict[str, Path]:
    """The files of configs/ or checkpoints/ by name: inside a wheel, or beside a checkout."""
    inside = _PACKAGE / "shipped" / folder
    paths = (inside if inside.is_dir() else _PACKAGE.parent / folder).glob(f"*{suffix}")
    return {path.stem: path for path in sorted(paths)}
