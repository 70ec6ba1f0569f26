"""Tables in CSV: reading numbers from a user's, and writing ours."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from afbm_torch.errors import InputError, require
from afbm_torch.io.atomic import write_text
from afbm_torch.io.text import parse_number, plain, read_text

_GROUPED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_BROKEN_NUMBER = re.compile(
    r"[+-]?(nan|inf|\.?\d[\d.,e+\- ]*[ij]?)|#\w.*[!?]|#?n/?a|\w+ -?\d+[.,]\d+", re.IGNORECASE
)


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]
    """The names above the first number, with any row of units, in lower case; or empty."""
    rows: dict[int, list[str]]
    """The cells by line number, all rows as wide as the widest."""

    @property
    def numeric_columns(self) -> list[int]:
        """Those that are not just remarks."""
        columns = zip(*self.rows.values(), strict=True)
        return [i for i, cells in enumerate(columns) if _is_data(list(cells))]

    def column(self, index: int) -> list[float]:
        """One column's numbers, with decimal points or decimal commas."""
        self._refuse_thousands(index)
        numbers = []
        for line, row in self.rows.items():
            number = _number(row[index])
            if number is None or not math.isfinite(number):
                raise InputError(
                    f"{self.path}, line {line}: {row[index]!r} is not a finite real number. "
                    "Correct or remove that row."
                )
            numbers.append(number)
        return numbers

    def _refuse_thousands(self, index: int) -> None:
        """1,234 is a fraction only if another cell shows that the comma is the decimal mark."""
        numbers = [cell for row in self.rows.values() for cell in row if _number(cell) is not None]
        marks = {
            mark
            for cell in numbers
            for mark in ".,"
            if mark in cell and not _GROUPED_THOUSANDS.fullmatch(cell)
        }
        for line, row in self.rows.items():
            cell = row[index]
            doubtful = marks != {","} if "," in cell else "," in marks
            require(
                not (doubtful and _GROUPED_THOUSANDS.fullmatch(cell)),
                f"{self.path}, line {line}: {cell!r} may be a fraction or thousands. "
                "Write decimal points and no thousands separators.",
            )


def read_table(path: Path) -> Table:
    """Read a table whatever its delimiter, skipping titles, comments and empty rows."""
    lines = {
        number: line
        for number, line in enumerate(read_text(path).split("\n"), start=1)
        if plain(line).strip(',;|"\t ') and not re.match(r'\s*"?(sep=|[#%](?!N/A|\S*[!?]))', line)
    }
    delimiter = _delimiter(list(lines.values()))
    rows = {number: _cells(line, delimiter, path) for number, line in lines.items()}
    first = next((n for n, row in rows.items() if _is_data(row)), 0)
    require(first, f"{path} holds no rows of numbers. Save the table as CSV.")
    above = [row for n, row in rows.items() if n < first][-2:]
    header = above[-1] if above else []
    data = {n: row for n, row in rows.items() if n >= first and row != header}
    if len(above) == 2 and len(above[0]) == len(header) and sum(map(bool, above[0])) > 1:
        header = [f"{name} {unit}" for name, unit in zip(*above, strict=True)]
    width = max(map(len, data.values()))
    used = [i for i in range(width) if any(i < len(row) and row[i] for row in data.values())]

    def kept(row: list[str]) -> list[str]:
        return [row[i] if i < len(row) else "" for i in used]

    return Table(
        path,
        [name.lower() for name in kept(header)] if header else [],
        {number: kept(row) for number, row in data.items()},
    )


def _number(cell: str) -> float | None:
    return parse_number(re.sub(r"(?<=\d) (?=\d{3}\b)", "", cell).replace(",", "."))


def _is_data(row: list[str]) -> bool:
    # A damaged first number must be reported, not skipped as a title.
    return any(_number(cell) is not None or _BROKEN_NUMBER.fullmatch(cell) for cell in row)


def _delimiter(lines: list[str]) -> str | None:
    """The delimiter of the table's last line; None for spaces."""
    last = re.sub(r'"[^"]*"', "0", lines[-1]).strip(" ") if lines else ""
    for delimiter in ";\t|":
        if delimiter in last:
            return delimiter
    if not any("," in line for line in lines):
        return None if len(last.split()) > 1 else ","
    # One column with decimal commas has no delimiter, and no comma in its header.
    numeric = [line for line in lines if _number(line) is not None]
    headed = any("," in line for line in lines[: len(lines) - len(numeric)][-1:])
    return ";" if numeric and lines[-len(numeric) :] == numeric and not headed else ","


def _cells(line: str, delimiter: str | None, path: Path) -> list[str]:
    if delimiter is None:
        return re.split(r"\s+(?![(\[])", plain(line))
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV table: {error}. Save it as CSV.") from error
    return [plain(cell) for cell in cells]


def write_csv(path: Path, rows: Sequence[Mapping[str, object]], digits: int = 9) -> None:
    """Write rows that share their keys. Text that a spreadsheet would run is quoted with '."""

    def inert(value: object) -> object:
        if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
            return f"'{value}"
        return f"{value:.{digits}g}" if isinstance(value, float) else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0])
    writer.writerows([inert(value) for value in row.values()] for row in rows)
    write_text(path, text.getvalue())
