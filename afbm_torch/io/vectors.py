"""One vector from a CSV, .npy, .npz or .mat file."""

import re
from pathlib import Path

import numpy as np

from afbm_torch.errors import InputError, require
from afbm_torch.io.arrays import open_arrays, required_variable
from afbm_torch.io.tables import Table, is_like_a_number, read_table
from afbm_torch.io.text import parse_number, read_text

_ARRAY_FILES = (".npy", ".npz", ".mat")
# Shares of a peak: a valley lies below the first, and no side lobe above the second.
_VALLEY, _SIDE_LOBE = 0.1, 0.3
_BRACKETED = re.compile(r"\s*(?:\w+\s*=\s*)?[\[{]([^\[\]{}]*)[\]}];?\s*")


def split_variable(source: str) -> tuple[Path, str | None]:
    """`file.mat:g` names the variable g."""
    file, _, variable = source.rpartition(":")
    named = not Path(source).is_file() and Path(file).suffix.lower() in _ARRAY_FILES
    return (Path(file), variable) if named else (Path(source), None)


def read_vector(path: Path, variable: str | None = None) -> np.ndarray:
    if path.suffix.lower() in _ARRAY_FILES:
        return _from_arrays(path, variable).ravel()
    text = read_text(path)
    bracketed = _BRACKETED.fullmatch(text)
    return np.array(_from_list(path, text, bracketed) if bracketed else _from_table(path))


def _from_arrays(path: Path, variable: str | None) -> np.ndarray:
    with open_arrays(path) as arrays:
        vectors = [name for name, array in arrays.items() if sum(n > 1 for n in array.shape) == 1]
        if variable is None:
            others = "".join(f" {a.name} {a.obstacle}" for a in arrays.values() if a.obstacle)
            require(
                vectors, f"{path} holds no numeric vector.{others or ' Save one row or column.'}"
            )
            require(
                len(vectors) == 1,
                f"{path} holds the vectors {', '.join(vectors)}. Name one: {path}:{vectors[0]}",
            )
        chosen = required_variable(path, arrays, variable or vectors[0], "Name one of those.")
        require(
            chosen.name in vectors,
            f"{chosen.name} in {path} has the shape {list(chosen.shape)}. Name a row or a column.",
        )
        return chosen.read()


def _from_list(path: Path, text: str, bracketed: re.Match[str]) -> list[float]:
    """A list as Python, MATLAB or C would have it."""
    require(
        not (";" in bracketed[1] and "," in bracketed[1]),
        f"{path} has both commas and semicolons in its list. Save one row or column.",
    )
    numbers = []
    for word in re.finditer(r"[^\s,;]+", bracketed[1]):
        if (number := parse_number(word[0])) is None:
            line = text.count("\n", 0, bracketed.start(1) + word.start()) + 1
            raise InputError(
                f"{path}, line {line}: {word[0]!r:.60} is not a real number. Correct it."
            )
        numbers.append(number)
    return numbers


def _from_table(path: Path) -> list[float]:
    table = read_table(path)
    line, first_row = next(iter(table.rows.items()))
    if len(table.rows) == 1:  # One row, perhaps behind its name.
        return table.row(line, start=0 if is_like_a_number(first_row[0]) else 1)
    columns = [table.column(i) for i in range(len(first_row)) if table.holds_numbers(i)]
    # A column may only number the rows.
    columns = [one for one in columns if len(one) < 3 or (np.diff(one) != 1).any()]
    require(
        len(columns) == 1,
        f"{path} has {len(table.rows)} rows and {len(columns)} columns of values. Save one row or "
        "column; a column that numbers the rows must have no gap.",
    )
    _require_one_pulse(table, np.abs(columns[0]))
    return columns[0]


def _require_one_pulse(table: Table, sizes: np.ndarray) -> None:
    """A stray empty line may lie anywhere, but not in a valley between two peaks."""
    lines = list(table.rows)
    before, after = np.maximum.accumulate(sizes), np.maximum.accumulate(sizes[::-1])[::-1]
    for index in np.searchsorted(lines, table.after_gaps):
        lower_peak = min(before[index - 1], after[index])
        is_valley = sizes[index - 1 : index + 1].max() < _VALLEY * lower_peak
        if is_valley and lower_peak > _SIDE_LOBE * sizes.max():
            raise table.refusal(
                lines[index], "a second filter seems to start here. Save each in its own file."
            )
