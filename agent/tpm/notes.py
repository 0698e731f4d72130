"""Notes: what was ignored, replaced or assumed while reading a user's input.

A note is a warning on the logger `tpm.notes`, so a daemon's notes go to its log. `tpmctl` prints
each one on standard error, and lists them under `notes` in its JSON.
"""

import logging
from collections.abc import Iterable
from os import PathLike

from tpm.errors import located

log = logging.getLogger(__name__)


def note(text: str, file: str | PathLike[str] | None = None, line: int | None = None) -> None:
    """Tell the user of a guess, in one line that says what was done and how to choose otherwise."""
    log.warning("%s", located(text, file, line))


def some_of(names: Iterable[object], limit: int = 4) -> str:
    """List the first few distinct names and count the rest, so that a note stays one line."""
    distinct = list(dict.fromkeys(map(str, names)))
    rest = f" and {len(distinct) - limit:,} more" if len(distinct) > limit else ""
    return ", ".join(distinct[:limit]) + rest


def count_of(number: int, noun: str) -> str:
    """Write `1 link` or `2 links`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
