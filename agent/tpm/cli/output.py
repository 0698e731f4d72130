"""Printing. Results go to standard output, and everything else to standard error."""

import json
import logging
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from tpm import notes
from tpm.errors import escaped

_MAX_RICH_ROWS = 500  # Rich lays out about 2,000 rows a second

# Names come from users' files, so nothing is read as markup. A pipe has no width to wrap at.
stdout = Console(
    markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 10_000
)
stderr = Console(markup=False, emoji=False, highlight=False, stderr=True, soft_wrap=True)


class _NotePrinter(logging.Handler):
    """Prints each note once, and keeps it for the JSON."""

    def __init__(self) -> None:
        super().__init__()
        self.printed: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if (text := record.getMessage()) not in self.printed:
            self.printed.append(text)
            stderr.print(f"note: {text}")


_note_printer = _NotePrinter()


def print_notes_as_they_come() -> None:
    notes.log.addHandler(_note_printer)
    notes.log.propagate = False


def print_json(document: Any, indent: int | None = 2) -> None:
    """Print a result, with the notes taken so far at the head of its `notes`.

    A command that should have the key even when there are none passes `"notes": []`.
    """
    if _note_printer.printed and isinstance(document, dict):
        document = document | {"notes": [*_note_printer.printed, *document.get("notes", [])]}
    print(json.dumps(document, indent=indent, allow_nan=False))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    rows = list(rows)
    if len(rows) <= _MAX_RICH_ROWS:
        stdout.print(make_table(headings, rows))
        return
    lines = [list(headings), *([_text(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    heading, *body = ("   ".join(map(str.ljust, line, widths)) for line in lines)
    stdout.print(heading, "─" * len(heading), sep="\n")
    print("\n".join(body))


def make_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    """Show `None` as a dash and everything else as its text."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in headings:
        table.add_column(heading, overflow="fold")
    for row in rows:
        table.add_row(*map(_text, row))
    return table


def _text(cell: object) -> str:
    return "-" if cell is None else escaped(str(cell))
