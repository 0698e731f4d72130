"""The errors that reach a user: one message, an exit status, and no traceback."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from os import PathLike

MAX_MESSAGE_LENGTH = 2000

# All but the line feed, with the marks that reverse the direction of text and lone surrogates.
CONTROL_CHARACTER = re.compile(r"[\0-\t\v-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


class TpmError(Exception):
    """Something failed while running. The message says what, where, and what to do."""

    exit_status = 1


class SetupError(TpmError):
    """The machine lacks something that the command needs: root, a program, a large enough MTU."""

    exit_status = 2


class InputError(TpmError, ValueError):
    """An argument or a file is wrong. Raised before anything is changed."""

    exit_status = 2

    def __init__(
        self, cause: str, file: str | PathLike[str] | None = None, line: int | None = None
    ) -> None:
        super().__init__(located(cause, file, line))
        self.cause = cause


@contextmanager
def reading(file: str | PathLike[str], line: int | None = None) -> Iterator[None]:
    """Name this file and line in any `InputError` that the block raises."""
    try:
        yield
    except InputError as error:
        raise InputError(error.cause, file, line) from None


def located(text: str, file: str | PathLike[str] | None = None, line: int | None = None) -> str:
    """Put the file and line before a message, and shorten one that quotes a huge value."""
    if len(text) > MAX_MESSAGE_LENGTH:
        text = f"{text[: MAX_MESSAGE_LENGTH // 2]} ... {text[-MAX_MESSAGE_LENGTH // 2 :]}"
    place = "" if file is None else f"{file}: " if line is None else f"{file}, line {line}: "
    return escaped(place + text)


def escaped(text: str) -> str:
    """Spell out control characters, with which text from a file could command the terminal."""
    return CONTROL_CHARACTER.sub(lambda match: ascii(match[0])[1:-1], text)


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Word the complaint about a name that is not among the known ones."""
    names = list(known)
    if len(names) <= 12:
        return f"unknown {kind} {name!r}; choose from {', '.join(names)}"
    guesses = get_close_matches(name[:100], names[:10_000], n=1)
    return f"unknown {kind} {name!r}" + (f"; did you mean {guesses[0]!r}?" if guesses else "")
