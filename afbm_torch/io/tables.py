"""Tables in CSV: reading a user's, and writing ours.

A row is read whole or refused by its line. Only titles, comments and empty rows are passed over.
"""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path

from afbm_torch.errors import InputError, require
from afbm_torch.io.atomic import write_text
from afbm_torch.io.text import parse_number, plain, read_text

_COMMENT = re.compile(r'\s*"?(sep=|[#%](?!N/A|\S*[!?]))\s*')
_TOO_NARROW = re.compile(r"#{3,12}([,;\t].*)?")
_GROUPED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# What is, or was meant to be, a number: also with a typo or a unit, or a spreadsheet's error.
_LIKE_A_NUMBER = re.compile(
    r"\W*\d[\d.,e+\- ]*[^\W\d]{0,2}\W*|\S*[.,]\S*\d\S*\d\S*|\w+ -?\d+[.,]\d+"
    r"|[+-]?(nan|inf)|#\w.*[!?]|#?n/?a",
    re.IGNORECASE,
)
_SUMMARY = re.compile(
    r"\W*((sub|grand )?totals?|sum|mean|average|avg|rms|median|std|min|max"
    r"|summe|gesamt|mittelwert|somme|moyenne|suma)\b",
    re.IGNORECASE,
)
_UNIT = re.compile(r"[(\[].*[)\]]|(in )?([mµμun]?s|samples|db[mwc]?|linear|k?hz)", re.I)
_LONGEST_NUMBER = 80
MAX_CELLS = 500_000
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class Table:
    path: Path
    delimiter: str | None
    header: list[str]
    """The names above the first number, with any row of units, in lower case; or empty."""
    rows: dict[int, list[str]]
    """The cells by line number. All rows are as wide as the header."""

    def cells(self, column: int) -> dict[int, str]:
        return {line: row[column] for line, row in self.rows.items()}

    def holds_numbers(self, column: int) -> bool:
        """As opposed to remarks."""
        return any(map(is_like_a_number, self.cells(column).values()))

    def column(self, index: int, unit: str = "") -> list[float]:
        """One column's numbers, with decimal points or commas. A cell may repeat the `unit`."""
        return self._numbers(list(self.cells(index).items()), unit)

    def row(self, line: int, start: int = 0) -> list[float]:
        return self._numbers([(line, cell) for cell in self.rows[line][start:]], "")

    @cached_property
    def after_gaps(self) -> list[int]:
        """The rows that an empty line, a comment or a second header sets off from the last."""
        steps = {line: line - last for last, line in pairwise(self.rows)}
        usual = min(steps.values(), default=1)
        return [line for line, step in steps.items() if step > usual]

    def refusal(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {message}")

    def _numbers(self, cells: list[tuple[int, str]], unit: str) -> list[float]:
        bare = [(line, cell.lower().removesuffix(unit).strip()) for line, cell in cells]
        self._refuse_thousands(bare)
        numbers = []
        for (line, cell), (_, written) in zip(bare, cells, strict=True):
            number = _number(cell)
            if number is None or not math.isfinite(number):
                wanted = f"a number in {unit}" if unit else "a finite real number"
                raise self.refusal(line, f"{written!r:.60} is not {wanted}. Correct or remove it.")
            numbers.append(number)
        return numbers

    @cached_property
    def _decimal_marks(self) -> set[str]:
        numbers = [cell for row in self.rows.values() for cell in row if _number(cell) is not None]
        clear = [cell for cell in numbers if not _GROUPED_THOUSANDS.fullmatch(cell)]
        return {mark for mark in ".," if any(mark in cell for cell in clear)}

    def _refuse_thousands(self, cells: list[tuple[int, str]]) -> None:
        """1,234 is a fraction only if the table shows that the comma is its decimal mark."""
        marks = self._decimal_marks
        # Without a clue, a point is decimal, but not after semicolons or beside whole hundreds.
        has_hundreds = any(re.fullmatch(r"-?\d{3}", cell) for _, cell in cells)
        if not marks and self.delimiter != ";" and not has_hundreds:
            marks = {"."}
        for line, cell in cells:
            if _GROUPED_THOUSANDS.fullmatch(cell) and marks != {cell[-4]}:
                raise self.refusal(
                    line,
                    f"{cell!r} may be a fraction or thousands. Write no thousands separators, and "
                    "give a fraction one more digit.",
                )


def read_table(path: Path) -> Table:
    """Read a table whatever its delimiter."""
    text = read_text(path)
    _require_size(path, text.count("\n"))
    require(
        re.findall(r"^# type: (.*)", text, re.MULTILINE) in ([], ["matrix"]),
        f"{path} is in Octave's text format and holds more than one real matrix. Use save -v7.",
    )
    numbered = {
        n: line for n, line in enumerate(text.split("\n"), 1) if plain(line).strip(',;|"\t ')
    }
    lines = {n: line for n, line in numbered.items() if not _COMMENT.match(line)}
    start = min(lines, default=math.inf)
    for number, line in numbered.items():
        require(
            number < start or not _TOO_NARROW.fullmatch(line),
            f"{path}, line {number}: a spreadsheet wrote ### for a number. Widen its column.",
        )
    delimiter = _delimiter(lines, path)
    rows = {n: _cells(line, delimiter, path, n) for n, line in lines.items()}
    if list(rows.values())[:1] == [["", "0"]]:  # The header that pandas gives an unnamed column.
        del rows[min(rows)]
    first = next((n for n, row in rows.items() if any(map(is_like_a_number, row))), 0)
    require(first, f"{path} holds no rows of numbers. Save the table as CSV.")
    above = [row for n, row in rows.items() if n < first][-2:]
    data = {n: row for n, row in rows.items() if n >= first and [row] != above[-1:]}
    if not above and (comments := [n for n in numbered if n < first]):
        # NumPy writes its header as a comment.
        named = _cells(_COMMENT.sub("", numbered[comments[-1]], 1), delimiter, path, comments[-1])
        above = [named] if len(named) == len(data[first]) > 1 else []
    header = above[-1] if above else []
    if len(above) == 2 and len(above[0]) == len(header) and any(map(_UNIT.fullmatch, header)):
        header = [f"{name} {unit}" for name, unit in zip(*above, strict=True)]
    # One cell above several columns is a title.
    header = [name.lower() for name in header] if len(header) > 1 else []
    table = Table(path, delimiter, header, data)
    _require_whole_rows(table)
    return table


def _require_size(path: Path, cells: int) -> None:
    require(
        cells <= MAX_CELLS,
        f"{path} has more than the {MAX_CELLS:,} cells that a table may have. Check the path, or "
        "keep a long filter in a .npy file.",
    )


def _require_whole_rows(table: Table) -> None:
    width = len(table.header or next(iter(table.rows.values())))
    widest = max(width, *map(len, table.rows.values()))
    _require_size(table.path, widest * len(table.rows))
    for line, row in table.rows.items():
        # A remark may follow the last column, but a number there has shifted its row.
        if any(map(is_like_a_number, row[width:])) or (len(row) < width and not table.delimiter):
            raise table.refusal(
                line,
                f"it has {len(row)} cells, and the {'header' if table.header else 'first row'} "
                f"{width}. Name each column, and write no row names or thousands separators.",
            )
        if len(table.rows) > 1 and (label := next(filter(_SUMMARY.match, row), None)):
            raise table.refusal(line, f"{label!r:.40} marks a summary, not data. Remove that row.")
        row += [""] * (widest - len(row))
    table.header.extend([""] * (widest - width) if table.header else [])


def is_like_a_number(cell: str) -> bool:
    short = len(cell) <= _LONGEST_NUMBER
    return short and (_number(cell) is not None or bool(_LIKE_A_NUMBER.fullmatch(cell)))


def _number(cell: str) -> float | None:
    return parse_number(re.sub(r"(?<=\d) (?=\d{3}\b)", "", cell).replace(",", "."))


def _delimiter(lines: dict[int, str], path: Path) -> str | None:
    """The delimiter of the table's last line; None for spaces."""
    texts = list(lines.values())
    last = re.sub(r'"[^"]*"', "0", texts[-1]).strip(" ") if texts else ""
    for delimiter in ";\t|":
        if delimiter in last:
            return delimiter
    if "," not in last and len(last.split()) > 1:
        return None
    # One column with decimal commas has no delimiter, and no comma in its header.
    numeric = {n: line for n, line in lines.items() if _number(line) is not None}
    others = [line for n, line in lines.items() if n not in numeric]
    if not any("," in line for line in numeric.values()) or any(
        "," in line for line in others[-1:]
    ):
        return ","
    wholes = [parse_number(line.partition(",")[0]) for line in numeric.values()]
    require(
        wholes not in (list(range(len(wholes))), list(range(1, len(wholes) + 1))),
        f"{path}, line {min(numeric)}: the rows may be `index,value` pairs or numbers with a "
        "decimal comma. Add a header such as `n,tap`.",
    )
    return ";"


def _cells(line: str, delimiter: str | None, path: Path, number: int) -> list[str]:
    """A line's cells, without empty ones at its end."""
    if delimiter is None:
        return re.split(r"\s+(?![(\[])", plain(line))
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"{path}, line {number} is not CSV: {error}. Save it as CSV.") from error
    cells = [plain(cell) for cell in cells]
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def write_csv(path: Path, rows: Sequence[Mapping[str, object]], digits: int = 9) -> None:
    """Write rows that share their keys. Text that a spreadsheet would run is quoted with '."""

    def inert(value: object) -> object:
        if isinstance(value, str) and value.startswith(FORMULA_STARTS):
            return f"'{value}"
        return f"{value:.{digits}g}" if isinstance(value, float) else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0])
    writer.writerows([inert(value) for value in row.values()] for row in rows)
    write_text(path, text.getvalue())
