"""htsim's connection matrices.

    Nodes 16
    Connections 1
    0->8 id 1 start 0 size 2000000

A size of 0 never ends. htsim counts starts in picoseconds; its older files, which write them with a
decimal point, count microseconds.
"""

import re

from tpm.errors import InputError
from tpm.notes import count_of, note, some_of
from tpm.table import Row, Table
from tpm.table.reader import MAX_TITLE_LINES, split

_CONNECTION = re.compile(r"\s*(?P<src>[0-9]{1,9})\s*->\s*(?P<dst>[0-9]{1,9})(?P<rest>\s.*)?")
_COUNTS = ("nodes", "connections", "triggers", "failures")


def read_htsim_matrix(table: Table) -> list[Row] | None:
    """Rows of `src`, `dst`, `bytes` and `start`, or None if this is another format."""
    if not any(_CONNECTION.fullmatch(line.text) for line in table.lines[:MAX_TITLE_LINES]):
        return None
    rows, counts, ignored = [], {}, []
    for number, text in table.lines:
        words = split(text.lower(), " ")
        if connection := _CONNECTION.fullmatch(text):
            fields = _fields(split((connection["rest"] or "").lower(), " "), table, number)
            cells = {"src": connection["src"], "dst": connection["dst"]}
            cells["start"] = fields.pop("start", "0")
            if (size := fields.pop("size", "0")) != "0":
                cells["bytes"] = size
            ignored += [key for key in fields if key != "id"]
            units = {"bytes": "bytes", "start": "µs" if "." in cells["start"] else "ps"}
            rows.append(Row(table.file, number, cells, units))
        elif len(words) == 2 and words[0] in _COUNTS:
            counts[words[0]] = Row(table.file, number, {words[0]: words[1]})
        elif words and words[0] in ("failure", "trigger"):
            ignored.append(f"{words[0]} lines")
        elif words:
            cause = "a connection is written like '0->8 start 0 size 2000000'"
            raise InputError(cause, table.file, number)
    if (count := counts.get("connections")) and count.number("connections") != len(rows):
        raise count.error(f"the file has {count_of(len(rows), 'connection')}, and counts others")
    if units_used := [row.units["start"] for row in rows if row["start"].strip("0.")]:
        note(f"starts are read in {some_of(units_used)}, as htsim does", table.file)
    if ignored:
        note(f"ignored: {some_of(ignored)}", table.file)
    return rows


def _fields(words: list[str], table: Table, line: int) -> dict[str, str]:
    if len(words) % 2:
        raise InputError(f"{words[-1]!r} has no value, or no name", table.file, line)
    fields = dict(zip(words[::2], words[1::2], strict=True))
    if "trigger" in fields:
        cause = "this connection waits for a trigger, and only those with a start can be read"
        raise InputError(cause, table.file, line)
    return fields
