"""A distribution of flow sizes: rows of a size and the cumulative share of flows up to it.

A header gives the columns' order and the unit. Without one, the layouts are those of the simulators
that publish such files:

- HPCC and most others: `size share`, with the share from 0 to 1 or in per cent.
- ns-2: `size count share`. pFabric's files count packets, and most others bytes.
- Homa: the mean size on a line of its own, and then `size share`.
"""

import math
import re
from bisect import bisect_left
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from tpm.errors import InputError
from tpm.files import read_text
from tpm.notes import note
from tpm.table import Column, Row, Table
from tpm.table.numerals import is_number
from tpm.table.reader import all_numbers, split
from tpm.units import PACKET_BYTES, format_size, is_bare, parse_size

_LAYOUTS = {2: ("size", "share"), 3: ("size", "count", "share")}
_UNIT_IN_TITLE = re.compile(
    r"(?<![a-z\d])(?<!\d )([kmg]i?b|(kilo|mega|giga|[kmg])?bytes|packets|pkts)(?![a-z/])", re.I
)
_HEADER_BYTES = 40  # of TCP and IP
# DCTCP's web search and VL2's data mining are also published in packets, with nothing to say so.
# They are known by their largest size, and by the range in which copies have their median.
_KNOWN_IN_PACKETS: dict[float, tuple[int, int]] = {20_000: (33, 133), 666_667: (1, 2)}


def _parse_share(text: str) -> float:
    """Read `0.5`, `50` or `50%`. Whether a bare number is in per cent shows at the CDF's end."""
    number = text.removesuffix("%")
    if not is_bare(number) or not math.isfinite(float(number)):
        raise InputError(f"share must be a number from 0 up, not {text!r}")
    return float(number) / (1 if number == text else 100)


_COLUMNS = (
    Column("size", "flow_size message_size msg_size sizes flow_length length", parse_size),
    Column(
        "share",
        "cdf cumulative_probability cumulative_share cum_prob cumulative percentile per_cent "
        "percentage probability prob fraction",
        _parse_share,
    ),
)


def read_cdf_points(file: Path, unit: str | None) -> tuple[list[float], list[float]]:
    """The sizes in bytes, and their shares up to 1. `unit` is for sizes that have none."""
    table = Table(file, read_text(file, or_windows_1252=True))
    rows = table.under_header(_COLUMNS) or _without_header(table)
    # A header that says per cent changes nothing, as the last share tells.
    shares = [replace(row, units={}).quantity("share", _parse_share) for row in rows]
    _require_rising(rows, "share", shares)
    if not _is_whole(shares[-1]):
        cause = f"the last share is {rows[-1]['share']}; a CDF ends at 1, or 100 per cent"
        raise rows[-1].error(cause)
    shares = [share / shares[-1] for share in shares]
    guess = None if unit or rows[0].units.get("size") else _guess_unit(table, rows, shares)
    sizes = [row.quantity("size", parse_size, unit or guess) for row in rows]
    _require_rising(rows, "size", sizes)
    if guess:
        taken = f"packets of {PACKET_BYTES:,} bytes" if guess in ("packets", "pkts") else guess
        span = f"{format_size(sizes[0])} to {format_size(sizes[-1])}"
        note(f"sizes are read as {taken}, so {span}; --size-unit gives another unit", file)
    return sizes, shares


def _without_header(table: Table) -> list[Row]:
    found = table.find_numbers(lambda cells: len(cells) in _LAYOUTS and all_numbers(cells))
    if found is None:
        forms = "'size share' or 'size count share'"
        raise InputError(f"has no rows of numbers like {forms}", table.file)
    start, separator = found
    cells = [split(line.text, separator) for line in table.lines[: start + 1]]
    layout = _LAYOUTS[len(cells[start])]
    # A damaged first row must not pass for a title.
    while start and len(cells[start - 1]) > 1 and is_number(cells[start - 1][0]):
        start -= 1
    for line, above in zip(table.lines, cells[:start], strict=False):
        if len(above) == 1 and is_number(above[0]):
            text = f"{above[0]} stands alone, like the mean in Homa's files, and is ignored"
            note(text, table.file, line.number)
    places = {name: index for index, name in enumerate(layout)}
    rows = table.rows(table.lines[start:], separator, places, len(layout), layout)
    last = [rows[-1].cells.get(column, "") for column in ("size", "share")]
    if all(map(is_bare, last)) and _is_whole(float(last[0])) and float(last[1]) > 101:
        note("the first column is read as the share, and the last as the size", table.file)
        places |= {"size": places["share"], "share": places["size"]}
        rows = table.rows(table.lines[start:], separator, places, len(layout), layout)
    return rows


def _guess_unit(table: Table, rows: list[Row], shares: list[float]) -> str | None:
    """None where nothing suggests another unit than the usual one, bytes."""
    if not all(is_bare(row["size"]) for row in rows):
        return None
    above = [line.text for line in table.lines if line.number < rows[0].line]
    named = {
        match[0].lower(): match[0] for text in above for match in _UNIT_IN_TITLE.finditer(text)
    }
    if len(named) == 1:
        return named.popitem()[1]
    sizes = [row.number("size") for row in rows]
    median = sizes[bisect_left(shares, 0.5)]
    if (medians := _KNOWN_IN_PACKETS.get(sizes[-1])) and medians[0] <= median <= medians[1]:
        return "packets"
    if "count" not in rows[0]:
        return "bytes" if named or any(map(is_bare, above)) else None
    # In bytes, the smallest flow would be shorter than a packet's headers, and none would be large.
    is_pfabrics = all(row.cells.get("count") == "1" for row in rows)
    is_small = min(filter(None, sizes), default=0) < _HEADER_BYTES and sizes[-1] < 10**6
    return "packets" if is_pfabrics and is_small else "bytes"


def _require_rising(rows: list[Row], column: str, values: list[float]) -> None:
    for (before, earlier), (row, value) in pairwise(zip(rows, values, strict=True)):
        if value < earlier:
            change = f"from {before[column]} to {row[column]}"
            raise row.error(f"the {column} falls {change}; a CDF only rises")


def _is_whole(share: float) -> bool:
    return any(math.isclose(share, whole, rel_tol=1e-3) for whole in (1, 100))
