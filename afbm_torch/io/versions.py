"""The version that each stored format carries."""

from pathlib import Path

from afbm_torch.errors import require


def require_version(version: object, newest: int, path: Path) -> int:
    require(
        str(version).isdecimal() and int(str(version)),
        f"{path} has no valid format version. Restore the file, or make it again.",
    )
    require(
        int(str(version)) <= newest,
        f"{path} has format version {version}, and this afbm_torch reads up to {newest}. "
        "Upgrade afbm_torch.",
    )
    return int(str(version))
