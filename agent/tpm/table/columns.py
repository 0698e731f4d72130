"""Which heading names which column, and in what unit.

Letter case and punctuation do not count, and a unit may follow the name. So `flow_size_kb`,
`Flow Size (kB)` and `flowSizeKB` all name a size in kilobytes.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import NamedTuple

from tpm.errors import InputError


class Heading(NamedTuple):
    """A heading that names a column."""

    rank: int
    """Of several headings for one column, the lowest is taken. The column's own name has 0."""
    unit: str


@dataclass(frozen=True)
class Column:
    """A column of a table, or an attribute of a graph's edges."""

    name: str
    synonyms: str = ""
    """Other names, parted by spaces, from the surest to the vaguest."""
    parse: Callable[[str], float] | None = None
    """For a column of numbers: reads one with its unit."""
    usual_unit: str = ""
    """What `parse` makes of a bare number, for the note about a heading that does not say."""
    required: bool = True

    def match(self, heading: str) -> Heading | None:
        """A heading matches even if its unit is ambiguous, or unknown but in brackets.

        Its cells are then refused, which is better than a column that goes unread.
        """
        if heading[:1].isdigit():
            return None
        for rank, pattern in enumerate(self._patterns):
            if match := pattern.fullmatch(heading):
                unit = re.sub(r"[\s_]", "", match["unit"])
                if not unit or self._is_unit(unit):
                    return Heading(rank, unit)
                if match["bracket"]:
                    return Heading(rank, unit if self.parse else "")
        if len(unit := heading.strip("()[] ")) > 1 and self._is_unit(unit):
            return Heading(len(self._patterns), unit)
        return None

    @cached_property
    def _patterns(self) -> list[re.Pattern[str]]:
        gap = r"[\s_./-]*+"
        unit = r"(?P<bracket>[(\[])?(?:in[\s_]+)?(?P<unit>[^()\[\]]*)[)\]]?"
        names = [name.replace("_", "") for name in (self.name, *self.synonyms.split())]
        return [re.compile(gap.join(name) + gap + unit, re.IGNORECASE) for name in names]

    def _is_unit(self, text: str) -> bool:
        if self.parse is None or text[0].isdigit():
            return False
        try:
            self.parse(f"1 {text.lower()}")
        except InputError:
            return False
        return True


def locate(header: Sequence[str], columns: Sequence[Column]) -> dict[str, int] | None:
    """The place of each column that a header has, or None if it lacks a required one."""
    found = {
        column.name: sorted(
            (match.rank, index)
            for index, heading in enumerate(header)
            if (match := column.match(heading))
        )
        for column in columns
    }
    if not all(found[column.name] for column in columns if column.required):
        return None
    places = {name: matches[0][1] for name, matches in found.items() if matches}
    others = [heading.lower() for i, heading in enumerate(header) if i not in places.values()]
    for name, matches in found.items():
        if len(matches) > 1 and matches[0][0] == matches[1][0]:
            raise InputError(f"the column {name} appears twice")
        if not matches and (alike := get_close_matches(name, others, cutoff=0.8)):
            raise InputError(f"unknown column {alike[0]!r}; did you mean {name!r}?")
    return places
