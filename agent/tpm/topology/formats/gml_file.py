"""GML: nested lists of `key value` and `key [ ... ]`.

NetworkX's reader will not do: it refuses Topology Zoo's undeclared parallel links, its repeated
labels and any text beyond ASCII.
"""

import html
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from tpm.errors import InputError
from tpm.topology.formats.published import Element, build_topology
from tpm.topology.graph import Topology

_TOKEN = re.compile(r'#[^\n]*|"[^"]*"?|[\[\]]|[^\s\[\]"]+')
_KEY = re.compile(r"[A-Za-z_][\w.-]*")
_OPENING = re.compile(r"^[ \t]*graph\s*\[", re.MULTILINE)


@dataclass
class _List:
    key: str
    line: int
    values: dict[str, str] = field(default_factory=dict)
    lists: list["_List"] = field(default_factory=list)

    def elements(self, key: str) -> list[Element]:
        return [Element(inner.values, inner.line) for inner in self.lists if inner.key == key]


def is_gml(text: str) -> bool:
    return _OPENING.search(text) is not None


def parse_gml(text: str, file: Path) -> Topology:
    graphs = [inner for inner in _parse(text, file).lists if inner.key == "graph"]
    if len(graphs) != 1:
        raise InputError(f"the file must hold one graph, not {len(graphs)}", file)
    (graph,) = graphs
    directed = graph.values.get("directed") == "1"
    return build_topology(file, graph.elements("node"), graph.elements("edge"), directed=directed)


def _parse(text: str, file: Path) -> _List:
    open_lists = [_List("", 1)]
    tokens = _tokens(text)
    for key, line in tokens:
        if key == "]" and len(open_lists) > 1:
            open_lists.pop()
            continue
        if not _KEY.fullmatch(key):
            raise InputError(f"not valid GML: expected a key, not {key[:40]!r}", file, line)
        value, _ = next(tokens, ("]", line))
        if value == "]":
            raise InputError(f"not valid GML: {key} has no value", file, line)
        if value == "[":
            open_lists[-1].lists.append(inner := _List(key, line))
            open_lists.append(inner)
        elif value.count('"') == 1:
            raise InputError("not valid GML: a quotation mark is never closed", file, line)
        else:
            open_lists[-1].values[key] = html.unescape(value.strip('"'))
    innermost = open_lists.pop()
    if open_lists:
        raise InputError(f"not valid GML: {innermost.key} [ is never closed", file, innermost.line)
    return innermost


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    line, position = 1, 0
    for match in _TOKEN.finditer(text):
        line += text.count("\n", position, match.start())
        position = match.start()
        if not match[0].startswith("#"):
            yield match[0], line
