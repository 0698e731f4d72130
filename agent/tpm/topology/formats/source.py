"""What every reader is given, and the limits that all of them keep."""

from dataclasses import dataclass
from pathlib import Path

from tpm.errors import InputError
from tpm.notes import note
from tpm.topology.graph import MAX_LINKS

MAX_DEPTH = 16
MAX_ENTRIES = MAX_LINKS
"""Of nodes, of links, and of anything else in one list."""
MAX_TOKENS = 16 * MAX_LINKS


@dataclass(frozen=True)
class Source:
    """A topology's file, with what the user said about reading it."""

    file: Path
    text: str
    capacity_unit: str | None = None
    """For capacities that the file gives as bare numbers."""

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(cause, self.file, line)

    def note(self, text: str, line: int | None = None) -> None:
        note(text, self.file, line)

    def check_depth(self, depth: int, line: int | None, limit: int = MAX_DEPTH) -> None:
        if depth > limit:
            raise self.error(f"nesting is deeper than the limit of {limit}", line)

    def check_count(self, count: int, what: str, limit: int = MAX_ENTRIES) -> None:
        if count > limit:
            raise self.error(f"has more than the limit of {limit:,} {what}")
