"""Text and numbers as editors and spreadsheets spell them."""

import os
import re
import shlex
import subprocess
from collections.abc import Sequence
from pathlib import Path

import charset_normalizer

from afbm_torch.errors import InputError, require

MAX_TEXT_BYTES = 8 * 10**6
# Among all code pages, the µ of a short table would pass for Chinese.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | dict.fromkeys("\u200b\ufeff", "")
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # Full-width forms.
)
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")


def read_text(path: Path, most_bytes: int = MAX_TEXT_BYTES) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with Unix line ends."""
    try:
        with path.open("rb") as file:
            raw = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    require(
        len(raw) <= most_bytes,
        f"{path} is larger than the {most_bytes // 10**6} MB that a table or config may be. "
        "Check the path, or keep a long filter in a .npy file.",
    )
    readings = charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=1)
    # Its own ranking can put Windows-1252 before valid UTF-8.
    best = min(readings, key=lambda one: one.encoding != "utf_8" or b"\0" in raw, default="\0")
    text = str(best)
    require("\0" not in text, f"{path} is not a text file. Save it as UTF-8 text.")
    return re.sub(r"\r+\n?", "\n", text).removesuffix("\x1a")


def shell_line(words: Sequence[str]) -> str:
    """A command to paste into this system's shell: cmd.exe on Windows."""
    if os.name != "nt":
        return shlex.join(words)
    quoted = (subprocess.list2cmdline([word]) for word in words)
    return " ".join(f'"{w}"' if re.fullmatch(r'[^"]*[&|<>^()][^"]*', w) else w for w in quoted)


def plain(text: str) -> str:
    """`text` with ordinary digits, minus signs and spaces, and no space around it."""
    return text.translate(_PLAIN).strip()


def parse_number(text: str) -> float | None:
    """The value of a decimal number, or None if `text` is anything else."""
    text = plain(text)
    return float(text) if _NUMBER.fullmatch(text) else None
