"""Cutting text into tokens that know their line."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from tpm.topology.formats.source import Source


class Token(NamedTuple):
    text: str
    line: int


def tokens_of(source: Source, pattern: re.Pattern[str], limit: int) -> Iterator[Token]:
    """Each match of the pattern, except those of its group `comment`."""
    # Counting is far quicker than parsing, so a file past the limit is refused before it begins.
    count = sum(1 for _ in islice(pattern.finditer(source.text), limit + 1))
    source.check_count(count, "words", limit)
    line, position = 1, 0
    for match in pattern.finditer(source.text):
        line += source.text.count("\n", position, match.start())
        position = match.start()
        if match.lastgroup != "comment":
            yield Token(match[0], line)
