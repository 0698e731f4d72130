"""The errors that reach a user: one message, an exit status, and no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches
from os import PathLike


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
        place = "" if file is None else f"{file}: " if line is None else f"{file}, line {line}: "
        super().__init__(place + cause)
        self.cause = cause


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Word the complaint about a name that is not among the known ones."""
    names = list(known)
    if len(names) <= 12:
        return f"unknown {kind} {name!r}; choose from {', '.join(names)}"
    guesses = get_close_matches(name, names, n=1)
    return f"unknown {kind} {name!r}" + (f"; did you mean {guesses[0]!r}?" if guesses else "")
