"""Printing. Results go to standard output, and everything else to standard error."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

# Names come from users' files, so nothing is read as markup. A pipe has no width to wrap at.
stdout = Console(
    markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 10_000
)
stderr = Console(markup=False, emoji=False, highlight=False, stderr=True, soft_wrap=True)


def print_json(document: Any) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    stdout.print(make_table(headings, rows))


def make_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    """Show `None` as a dash and everything else as its text."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in headings:
        table.add_column(heading, overflow="fold")
    for row in rows:
        table.add_row(*("-" if cell is None else str(cell) for cell in row))
    return table
