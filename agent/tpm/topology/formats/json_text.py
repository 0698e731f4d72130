"""JSON whose objects and arrays know the line on which they begin."""

import bisect
import json
import json.scanner
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tpm.errors import InputError


class JsonObject(dict[str, Any]):
    line = 1


class JsonArray(list[Any]):
    line = 1


def parse_json(text: str, file: Path) -> Any:
    """Decode with the scanner that is written in Python, as only that one can be hooked."""
    line_ends = [match.start() for match in re.finditer("\n", text)]

    def placed(parse: Callable[..., Any], kind: type[JsonObject | JsonArray]) -> Callable[..., Any]:
        def parse_and_place(start: tuple[str, int], *rest: Any) -> tuple[Any, int]:
            content, end = parse(start, *rest)
            value = kind(content)
            value.line = bisect.bisect_left(line_ends, start[1]) + 1
            return value, end

        return parse_and_place

    decoder: Any = json.JSONDecoder()
    decoder.parse_object = placed(decoder.parse_object, JsonObject)
    decoder.parse_array = placed(decoder.parse_array, JsonArray)
    decoder.scan_once = json.scanner.py_make_scanner(decoder)  # type: ignore[attr-defined]
    try:
        return decoder.decode(text)
    except json.JSONDecodeError as error:
        raise InputError(f"not valid JSON: {error.msg}", file, error.lineno) from None
    except (RecursionError, ValueError):
        raise InputError("the JSON nests too deeply, or a number is too long", file) from None
