"""The one reader of tables, as people and spreadsheets save them.

Cells are parted by commas, semicolons, tabs or spaces. Blank rows, `#` comments and any title above
the table are skipped. A number may have a decimal comma and grouped digits; where it could be read
in two ways, as `1,500` can, the file's other numbers decide, or else it is refused.
"""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import product
from pathlib import Path

from tpm.errors import InputError
from tpm.files import read_text

MAX_LINES = 1_000_000
MAX_LINE_LENGTH = 10_000
MAX_TITLE_LINES = 50

_SEPARATORS = ";\t ,"
_SYNONYMS = {"source": "src", "destination": "dst", "dest": "dst", "size": "bytes"}
_COMMENT = re.compile(r"(^|\s)#.*")
_QUANTITY = re.compile(
    r"(?P<sign>[+-]?)(?P<digits>[.,]?\d(?:[\d.,]|['\u2019\s](?=\d{3}))*)(?P<rest>.*)", re.DOTALL
)
_NUMBER = re.compile(r"[+-]?[.,]?\d([\d.,]|['\u2019\s](?=\d{3}))*(e[+-]?\d+)?\s?%?", re.IGNORECASE)
_NOTATIONS = {
    mark: re.compile(
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?:[{other}'\u2019\s]\d{{3}})+)(?:[{mark}](?P<fraction>\d*))?"
    )
    for mark, other in (".,", ",.")
}

Line = tuple[int, str]


@dataclass(frozen=True, slots=True)
class Row:
    """The cells of one line by column. An empty cell is absent, and numbers are spelt plainly."""

    file: Path
    line: int
    cells: Mapping[str, str]

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def __getitem__(self, column: str) -> str:
        if column not in self.cells:
            raise self.error(f"{column} is missing")
        return self.cells[column]

    def number(self, column: str) -> float:
        """A cell that must be a finite number, zero or more."""
        text = self[column]
        try:
            value = float(text)
        except ValueError:
            raise self.error(f"{column} must be a number, not {text!r}") from None
        if not 0 <= value < math.inf:
            raise self.error(f"{column} must be zero or more, and finite, not {text}")
        return value

    def error(self, cause: str) -> InputError:
        return InputError(cause, self.file, self.line)


def read_table(
    file: Path, names: Sequence[str], numbers: Sequence[str] = (), optional: Sequence[str] = ()
) -> list[Row]:
    """Read the rows under a header that has the columns `names` and `numbers`, in any order.

    Cells of `numbers` and of the `optional` columns begin with a number, and may go on with a unit.
    """
    lines = _lines(file)
    required = [*names, *numbers]
    for (index, line), separator in product(enumerate(lines[:MAX_TITLE_LINES]), _SEPARATORS):
        header = [_column_name(cell) for cell in _split(line[1].lstrip("# "), separator)]
        if set(required) <= set(header) and not any("," in name for name in header):
            columns = _locate(header, required, optional, file, line[0])
            rows = list(_rows(file, lines[index + 1 :], separator, columns, len(header)))
            if not rows:
                raise InputError("has no rows under its header", file)
            return _respell(rows, [*numbers, *optional], separator)
    raise InputError(f"has no header with the columns {','.join(required)}", file)


def read_numbers(file: Path, layouts: Sequence[Sequence[str]]) -> list[Row]:
    """Read a table of numbers that needs no header: its width picks one of the layouts."""
    lines = _lines(file)
    by_width = {len(layout): layout for layout in layouts}

    def numeric(separator: str) -> Iterator[tuple[int, int]]:
        for index, (_, text) in enumerate(lines[: 2 * MAX_TITLE_LINES]):
            cells = _split(_COMMENT.sub("", text), separator)
            if len(cells) in by_width and all(map(_NUMBER.fullmatch, cells)):
                yield index, len(cells)

    separator = max(_SEPARATORS, key=lambda separator: len(list(numeric(separator))))
    start, width = next(numeric(separator), (0, 0))
    if not width:
        forms = " or ".join(repr(" ".join(layout)) for layout in layouts)
        raise InputError(f"has no rows of numbers like {forms}", file)
    # A damaged first row must not pass for a title.
    while start and _NUMBER.fullmatch((_split(lines[start - 1][1], separator) or [""])[0]):
        start -= 1
    columns = {name: index for index, name in enumerate(by_width[width])}
    rows = list(_rows(file, lines[start:], separator, columns, width))
    return _respell(rows, list(columns), separator)


def _lines(file: Path) -> list[Line]:
    text = read_text(file)
    if text.count("\n") > MAX_LINES:
        raise InputError(f"has more than the limit of {MAX_LINES:,} lines", file)
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    for number, line in lines:
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(f"is longer than {MAX_LINE_LENGTH:,} characters", file, number)
    return lines


def _split(text: str, separator: str) -> list[str]:
    """The cells of a line, without the empty ones at its end."""
    if separator == " ":
        text = text.replace("\t", " ").strip()
    reader = csv.reader([text], delimiter=separator, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader, [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _column_name(cell: str) -> str:
    name = re.sub(r"[\s-]+", "_", cell.lower())
    return _SYNONYMS.get(name, name)


def _locate(
    header: list[str], required: Sequence[str], optional: Sequence[str], file: Path, line: int
) -> dict[str, int]:
    """Other columns are ignored, unless one looks like a misspelling of one that is absent."""
    known = [*required, *optional]
    others = [name for name in header if name not in known]
    for name in known:
        if header.count(name) > 1:
            raise InputError(f"the column {name} appears twice", file, line)
        if name not in header:
            alike = [other for other in others if name in other] or get_close_matches(name, others)
            if alike:
                raise InputError(f"unknown column {alike[0]!r}; did you mean {name!r}?", file, line)
    return {name: header.index(name) for name in known if name in header}


def _rows(
    file: Path, lines: Iterable[Line], separator: str, columns: Mapping[str, int], width: int
) -> Iterator[Row]:
    for number, text in lines:
        cells = _split(text if '"' in text.partition("#")[0] else _COMMENT.sub("", text), separator)
        if len(cells) > width:
            raise InputError(f"has {len(cells)} cells, and the table {width} columns", file, number)
        if cells:
            cells += [""] * (width - len(cells))
            yield Row(file, number, {name: cells[i] for name, i in columns.items() if cells[i]})


def _respell(rows: list[Row], columns: Sequence[str], separator: str) -> list[Row]:
    """Give every number a decimal point and no grouping."""
    cells = {row[column] for row in rows for column in columns if column in row}
    readings = {cell: _readings(cell) for cell in cells if not cell.isdigit()}
    marks = {mark for ways in readings.values() if len(ways) == 1 for mark in ways}
    if not marks and separator != ";" and not any("," in cell for cell in readings):
        marks = {"."}

    def plain(row: Row, column: str) -> str:
        ways = readings.get(row[column]) if column in columns else None
        if not ways:
            return row[column]
        if len(set(ways.values())) == 1:
            return next(iter(ways.values()))
        if len(marks) == 1:
            return ways[next(iter(marks))]
        choices = " or ".join(ways.values())
        raise row.error(f"{column} {row[column]!r} may mean {choices}; {_UNAMBIGUOUS}")

    return [Row(row.file, row.line, {c: plain(row, c) for c in row.cells}) for row in rows]


_UNAMBIGUOUS = "leave out the thousands separator, or add a zero to the decimals"


def _readings(cell: str) -> dict[str, str]:
    """What a cell says under each decimal mark by which it makes sense."""
    quantity = _QUANTITY.fullmatch(cell)
    readings = {}
    for mark, notation in _NOTATIONS.items():
        if quantity and (number := notation.fullmatch(quantity["digits"])):
            whole = re.sub(r"\D", "", number["whole"])
            fraction = f".{number['fraction']}" if number["fraction"] else ""
            readings[mark] = quantity["sign"] + whole + fraction + quantity["rest"]
    return readings
