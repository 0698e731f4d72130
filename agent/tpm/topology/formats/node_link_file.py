"""NetworkX's node-link JSON, with its edges under `links` or `edges`."""

import bisect
import json
import json.scanner
import re
from pathlib import Path
from typing import Any

from tpm.errors import InputError
from tpm.topology.formats.published import Element, build_topology
from tpm.topology.graph import Topology

_NODES_KEY = re.compile(r'"nodes"\s*:')


class _Object(dict[str, Any]):
    line = 1


def is_node_link(text: str) -> bool:
    return text.lstrip().startswith("{") and _NODES_KEY.search(text) is not None


def parse_node_link(text: str, file: Path) -> Topology:
    document = _parse(text, file)

    def elements(key: str) -> list[Element]:
        items = document.get(key)
        if not isinstance(items, list) or not all(isinstance(item, _Object) for item in items):
            raise InputError(f"{key!r} must be a list of objects", file, document.line)
        return [
            Element({k: str(value) for k, value in item.items() if value is not None}, item.line)
            for item in items
        ]

    nodes, edges = elements("nodes"), elements("edges" if "edges" in document else "links")
    return build_topology(file, nodes, edges, directed=document.get("directed") is True)


def _parse(text: str, file: Path) -> _Object:
    """Decode with the scanner that is written in Python, which can tell where an object starts."""
    line_ends = [match.start() for match in re.finditer("\n", text)]
    decoder: Any = json.JSONDecoder()
    parse_object = decoder.parse_object

    def parse_with_line(place: tuple[str, int], *rest: Any) -> tuple[_Object, int]:
        fields, end = parse_object(place, *rest)
        found = _Object(fields)
        found.line = bisect.bisect_left(line_ends, place[1]) + 1
        return found, end

    decoder.parse_object = parse_with_line
    decoder.scan_once = json.scanner.py_make_scanner(decoder)  # type: ignore[attr-defined]
    try:
        document: _Object = decoder.decode(text)
    except json.JSONDecodeError as error:
        raise InputError(f"not valid JSON: {error.msg}", file, error.lineno) from None
    except (RecursionError, ValueError):
        raise InputError("the JSON nests too deeply, or a number is too long", file) from None
    return document
