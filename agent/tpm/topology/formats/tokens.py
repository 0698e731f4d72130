"""Cutting text into tokens that know their line."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from tpm.topology.formats.source import MAX_TOKENS, Source


class Token(NamedTuple):
    text: str
    line: int


def tokens_of(source: Source, pattern: re.Pattern[str]) -> Iterator[Token]:
    """Each match of the pattern, except those of its group `comment`."""
    line, position = 1, 0
    for count, match in enumerate(pattern.finditer(source.text)):
        if count > MAX_TOKENS:
            source.check_count(count, "words", MAX_TOKENS)
        line += source.text.count("\n", position, match.start())
        position = match.start()
        if match.lastgroup != "comment":
            yield Token(match[0], line)
