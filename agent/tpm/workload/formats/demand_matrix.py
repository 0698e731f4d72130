"""A square matrix of demands, with a row for each source and a column for each destination.

Sites are named above the columns, before the rows, or both. A matrix with no names is in the order
of the topology. The corner cell may give the unit, and an empty cell or a dash is no demand.
"""

import re
from collections.abc import Sequence

from tpm.errors import InputError
from tpm.notes import note, some_of
from tpm.table import Column, Row, Table
from tpm.table.numerals import is_number
from tpm.table.reader import split
from tpm.units import parse_traffic_rate

_CORNER = Column("rate", parse=parse_traffic_rate)
_NOTHING = re.compile(r"[-–xX]?|0+(\.0*)?([eE][+-]?0+)?")


def read_demand_matrix(table: Table, orders: Sequence[Sequence[str]]) -> list[Row] | None:
    """Rows of `src`, `dst` and `rate`, or None if this is no matrix.

    A matrix without names takes those of the first list in `orders` that is as long as it.
    """
    found = table.find_numbers(_is_matrix_row)
    if found is None:
        return None
    start, separator = found
    cells = [split(line.text, separator) for line in table.lines]
    header, body = _header_and_body(cells, start, orders)
    size, width = len(body), max(len(cells[index]) for index in body)
    has_row_names = width == size + 1 or not all(_is_rate(cells[index][0]) for index in body)
    sources = [cells[index][0] for index in body] if has_row_names else []
    destinations = header[-size:] if len(header) in (size, size + 1) else []
    if sources and destinations and (odd := _folded(sources) ^ _folded(destinations)):
        raise InputError(
            f"the matrix's rows and columns differ in {some_of(sorted(odd))}", table.file
        )
    if max(width - has_row_names, len(destinations)) != size or size < 2:
        return None
    if not sources and not any(_folded(destinations) & _folded(order) for order in orders):
        destinations = _in_topology_order(table, size, orders)
    sources, destinations = sources or destinations, destinations or sources

    places = {name: index + has_row_names for index, name in enumerate(destinations)}
    if len(places) < size:
        raise InputError("the matrix names a site twice", table.file)
    lines = [table.lines[index] for index in body]
    rows = table.rows(lines, separator, places, size + has_row_names, destinations)
    units = {"rate": _unit(header[0]) if len(header) > size else ""}
    return [
        Row(table.file, row.line, {"src": source, "dst": destination, "rate": rate}, units)
        for source, row in zip(sources, rows, strict=True)
        for destination, rate in row.cells.items()
        if not _NOTHING.fullmatch(rate)
    ]


def _header_and_body(
    cells: list[list[str]], start: int, orders: Sequence[Sequence[str]]
) -> tuple[list[str], list[int]]:
    """The cells above the matrix, and the indices of its lines. `start` is the first of numbers."""
    # A damaged first row must not pass for the header.
    while (
        start
        and any(map(is_number, cells[start - 1][1:]))
        and len(cells[start - 1]) == len(cells[start])
    ):
        start -= 1
    first, *rest = body = [index for index in range(start, len(cells)) if cells[index]]
    # Where sites are named by numbers, the header looks like one more row.
    above_row_names = not is_number(cells[first][0]) and cells[first][1:] == [
        cells[i][0] for i in rest
    ]
    one_too_many = len(cells[first]) == len(rest) and any(
        set(cells[first]) <= set(order) for order in orders
    )
    if rest and (above_row_names or one_too_many):
        return cells[first], rest
    return next(filter(None, reversed(cells[:start])), []), body


def _folded(names: Sequence[str]) -> set[str]:
    return {name.casefold() for name in names}


def _is_matrix_row(cells: list[str]) -> bool:
    return len(cells) > 1 and all(map(_is_rate, cells[1:]))


def _is_rate(cell: str) -> bool:
    return is_number(cell) or _NOTHING.fullmatch(cell) is not None


def _in_topology_order(table: Table, size: int, orders: Sequence[Sequence[str]]) -> list[str]:
    names = next((order for order in orders if len(order) == size), None)
    if names is None:
        cause = f"the matrix has {size} rows and no names, and the topology {len(orders[0])} sites"
        raise InputError(cause, table.file)
    note(f"the matrix has no names, so its order is the topology's: {some_of(names)}", table.file)
    return list(names)


def _unit(corner: str) -> str:
    """Find the unit in a corner such as `Mbit/s` or `from/to (Gbps)`."""
    matches = map(_CORNER.match, re.split(r"[\s()\[\]_]+", corner))
    return next((match.unit for match in matches if match and match.unit), "")
