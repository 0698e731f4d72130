"""From a table's text to its rows.

Cells are parted by commas, semicolons, tabs, bars or spaces. Blank rows, `#` comments and any title
above the table are skipped.
"""

import csv
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

from tpm.errors import InputError, reading
from tpm.notes import note, some_of
from tpm.table.columns import Column, locate
from tpm.table.numerals import Numerals, is_number
from tpm.units import with_unit

MAX_LINES = 1_000_000
MAX_LINE_LENGTH = 10_000
MAX_TITLE_LINES = 50

_SEPARATORS = ";\t, |"
_COMMENT = re.compile(r"(^|\s)#(?!(DIV/0|VALUE|REF|NUM|NULL)!|N/A|NAME\?).*")  # not Excel's errors
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"([^"]|"")*+$')
_RULE = re.compile(r"[\s|+:=-]*|```\w*")  # blank, or drawn around a table


class Line(NamedTuple):
    number: int
    text: str


@dataclass(frozen=True, slots=True)
class Row:
    """The cells of one line by column. An empty cell is absent, and numbers are spelt plainly."""

    file: Path
    line: int
    cells: Mapping[str, str]
    units: Mapping[str, str] = field(default_factory=dict)
    """Those that the header gives."""

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def __getitem__(self, column: str) -> str:
        if column not in self.cells:
            raise self.error(f"{column} is missing")
        return self.cells[column]

    def quantity(
        self, column: str, parse: Callable[[str], float], unit: str | None = None
    ) -> float:
        """Read a cell in its own unit, or else in the header's, or else in `unit`."""
        text = with_unit(self[column], self.units.get(column) or unit)
        try:
            return parse(text)
        except InputError as error:
            raise self.error(error.cause) from None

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


class Table:
    """A file's lines. Each way of reading them finds the separator for itself."""

    def __init__(self, file: Path, text: str) -> None:
        if text.count("\n") > MAX_LINES:
            raise InputError(f"has more than the limit of {MAX_LINES:,} lines", file)
        self.file = file
        self.lines = list(_lines(text))
        if not self.lines:
            raise InputError("the file is empty", file)
        for number, line in self.lines:
            if len(line) > MAX_LINE_LENGTH:
                raise InputError(f"is longer than {MAX_LINE_LENGTH:,} characters", file, number)

    def under_header(self, columns: Sequence[Column]) -> list[Row] | None:
        """The rows under a header with these columns in any order, or None if there is none."""
        for index, separator in product(range(len(self.lines))[:MAX_TITLE_LINES], _SEPARATORS):
            line = self.lines[index]
            header = _headings(line.text, separator)
            with reading(self.file, line.number):
                places = locate(header, columns)
            if places is None or any("," in header[place] for place in places.values()):
                continue
            numbers = [column.name for column in columns if column.parse]
            rows = self.rows(self.lines[index + 1 :], separator, places, len(header), numbers)
            if not rows:
                raise InputError("has no rows under its header", self.file)
            units = self._explain(header, places, columns, line.number)
            return [replace(row, units=units) for row in rows]
        return None

    def find_numbers(self, fits: Callable[[list[str]], bool]) -> tuple[int, str] | None:
        """The index of the first line whose cells `fits` accepts, and the table's separator."""

        def fitting(separator: str) -> list[int]:
            lines = enumerate(self.lines[: 2 * MAX_TITLE_LINES])
            return [index for index, line in lines if fits(split(line.text, separator))]

        # Of separators that fit equally often, a comma is the likeliest to be a decimal mark.
        separator = max(";\t |,", key=lambda separator: len(fitting(separator)))
        return next(((index, separator) for index in fitting(separator)), None)

    def rows(
        self,
        lines: Iterable[Line],
        separator: str,
        places: Mapping[str, int],
        width: int,
        numbers: Collection[str],
    ) -> list[Row]:
        """Cut lines into the columns at `places`, of which those in `numbers` hold numbers."""
        found = []
        for number, text in lines:
            cells = split(text, separator)
            if len(cells) > width:
                cause = f"has {len(cells)} cells, and the table {width} columns"
                raise InputError(cause, self.file, number)
            if cells:
                cells += [""] * (width - len(cells))
                found.append((number, {name: cells[i] for name, i in places.items() if cells[i]}))
        numerals = Numerals((row[n] for _, row in found for n in numbers if n in row), separator)
        for number, row in found:
            for name in filter(row.__contains__, numbers):
                try:
                    row[name] = numerals.plain(row[name])
                except InputError as error:
                    raise InputError(f"{name} {error.cause}", self.file, number) from None
        return [Row(self.file, number, row) for number, row in found]

    def _explain(
        self, header: list[str], places: Mapping[str, int], columns: Sequence[Column], line: int
    ) -> dict[str, str]:
        """Note the headings that are ignored or stand for another, and return the units."""
        if ignored := [h for i, h in enumerate(header) if h and i not in places.values()]:
            note(f"ignored columns: {some_of(ignored, 20)}", self.file, line)
        units = {}
        for column in columns:
            heading = header[places[column.name]] if column.name in places else ""
            if column.parse and (match := column.match(heading)):
                units[column.name] = match.unit
                if match.rank and not match.unit and column.usual_unit:
                    meaning = (
                        f"stands for {column.name!r}, with bare numbers in {column.usual_unit}"
                    )
                    note(f"the column {heading!r} {meaning}", self.file, line)
        return units


def split(text: str, separator: str) -> list[str]:
    """The cells of a line, without its comment and the empty cells at its end."""
    if "#" in text and '"' not in text.partition("#")[0]:
        text = _COMMENT.sub("", text)
    if separator == " ":
        text = " ".join(text.split())
    reader = csv.reader([text], delimiter=separator, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader, [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def all_numbers(cells: Sequence[str]) -> bool:
    return bool(cells) and all(map(is_number, cells))


def _headings(text: str, separator: str) -> list[str]:
    """A header may be written as a comment, and a unit in brackets belongs to the word before."""
    text = normalize("NFKC", text).lstrip("# ")
    return split(re.sub(r" +(?=[(\[])", "", text), separator)


def _lines(text: str) -> Iterator[Line]:
    """The lines that say something. A quoted cell that spans lines is joined into one."""
    lines = text.split("\n")
    for index, line in enumerate(lines):
        if line.count('"') % 2 and not line.startswith("#") and _OPEN_QUOTE.search(line):
            following = range(index + 1, min(len(lines), index + MAX_TITLE_LINES))
            end = next((i for i in following if lines[i].count('"') % 2), index) + 1
            line = " ".join(lines[index:end])
            lines[index:end] = [""] * (end - index)
        if not _RULE.fullmatch(line):
            yield Line(index + 1, line)
