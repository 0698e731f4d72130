"""Reading a TOML file into models, with errors that name the line."""

import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from tpm.errors import InputError
from tpm.files import read_text

ModelT = TypeVar("ModelT", bound=BaseModel)


class TomlFile:
    """A TOML file that can tell the line of a key, which `tomllib` does not."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._text = read_text(path)

    def parse(self) -> dict[str, Any]:
        try:
            return tomllib.loads(self._text)
        except RecursionError:
            raise InputError("values are nested too deeply", self._path) from None
        except ValueError as error:
            cause, _, place = str(error).partition(" (at ")
            found = re.search(r"line (\d+)", place)
            line = int(found[1]) if found else len(self._text.splitlines())
            raise InputError(f"not valid TOML: {cause}", self._path, line) from None

    def validate(self, model: type[ModelT], values: dict[str, Any], *table: str) -> ModelT:
        try:
            return model.model_validate(values, context={"directory": self._path.parent})
        except ValidationError as error:
            # A misspelt key is also a missing one, and the misspelling is what to report.
            first = min(error.errors(), key=lambda item: item["type"] == "missing")
        keys = [*table, *map(str, first["loc"])]
        name = ".".join(keys)
        kind = "interface" if "uplink" in name or name == "bridge.name" else "valid"
        cause = {
            "missing": f"the key {name!r} is missing",
            "extra_forbidden": f"unknown key {name!r}",
            "tuple_type": f"{name} is {first['input']!r}; write a list, in square brackets",
            "value_error": f"{name}: {first['msg'].removeprefix('Value error, ')}",
            "string_pattern_mismatch": f"{name}: {first['input']!r} is no {kind} name",
        }.get(first["type"], f"{name} is {first['input']!r}. {first['msg']}")
        raise self.error(cause, *keys)

    def error(self, cause: str, *keys: str) -> InputError:
        return InputError(cause, self._path, self._line_of(keys))

    def _line_of(self, keys: Sequence[str]) -> int | None:
        """The line of the key, or else of the nearest table around it."""
        lines: dict[tuple[str, ...], int] = {}
        table: tuple[str, ...] = ()
        for number, line in enumerate(self._text.split("\n"), 1):
            if found := re.match(r"\s*\[+([^]]+)]", line):
                table = _split_key(found[1])
                lines.setdefault(table, number)
            elif found := re.match(r"([^=#]+)=", line):
                lines.setdefault(table + _split_key(found[1]), number)
        prefixes = (tuple(keys[:length]) for length in range(len(keys), 0, -1))
        return next((lines[prefix] for prefix in prefixes if prefix in lines), None)


def _split_key(dotted: str) -> tuple[str, ...]:
    return tuple(part.strip(" \t\"'") for part in dotted.split("."))
