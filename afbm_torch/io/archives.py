"""The files in a tar or zip archive. Nothing is written under a name that the archive gives."""

import io
import shutil
import tarfile
import tempfile
import zipfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from afbm_torch.errors import require

ARCHIVE_SUFFIXES = (".sigmf", ".tar", ".zip", ".gz", ".tgz", ".xz", ".bz2")


class Archive:
    """It and its files stay open as long as `stack`."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._path, self._stack = path, stack
        members: list[tuple[str, int, Any]]
        if tarfile.is_tarfile(path):
            tar = stack.enter_context(tarfile.TarFile.open(path))
            members = [(m.name, m.size, partial(tar.extractfile, m)) for m in tar if m.isfile()]
            self._is_compressed = not isinstance(tar.fileobj, io.BufferedReader)
        else:
            require(zipfile.is_zipfile(path), f"{path} is no tar or zip archive. Unpack it first.")
            own = stack.enter_context(zipfile.ZipFile(path))
            files = (m for m in own.infolist() if not m.is_dir())
            members = [(m.filename, m.file_size, partial(own.open, m)) for m in files]
            self._is_compressed = True
        self._members = {PurePosixPath(name): (size, open_) for name, size, open_ in members}

    @property
    def files(self) -> list[PurePosixPath]:
        """Without the twins in which macOS keeps their attributes."""
        return [name for name in self._members if not name.name.startswith("._")]

    def open(self, name: PurePosixPath) -> IO[bytes]:
        """A compressed file is unpacked, or each step back would read it again from its start."""
        size, open_member = self._members[name]
        member: IO[bytes] = self._stack.enter_context(open_member())
        if not self._is_compressed:
            return member
        folder = tempfile.gettempdir()
        require(
            size < shutil.disk_usage(folder).free,
            f"{self._path} unpacks to {size / 1e9:,.1f} GB, which {folder} lacks. Unpack it "
            "elsewhere first.",
        )
        unpacked = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(member, unpacked)
        unpacked.seek(0)
        return unpacked
