"""GML: nested lists of `key value` and `key [ ... ]`.

NetworkX's reader is not used, because it refuses Topology Zoo's undeclared parallel links, its
repeated labels and any text beyond ASCII.
"""

import html
import re
from dataclasses import dataclass, field

from tpm.topology.formats.attributes import Element
from tpm.topology.formats.published import build_topology
from tpm.topology.formats.source import MAX_TOKENS, Source
from tpm.topology.formats.tokens import tokens_of
from tpm.topology.graph import Topology

_TOKEN = re.compile(r'(?P<comment>#[^\n]*)|"[^"]*"?|[\[\]]|[^\s\[\]"]+')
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


def parse_gml(source: Source) -> Topology:
    graphs = [inner for inner in _parse(source).lists if inner.key == "graph"]
    if len(graphs) != 1:
        raise source.error(f"the file must hold one graph, not {len(graphs)}")
    (graph,) = graphs
    directed = graph.values.get("directed") == "1"
    return build_topology(source, graph.elements("node"), graph.elements("edge"), directed=directed)


def _parse(source: Source) -> _List:
    open_lists = [_List("", 1)]
    tokens = tokens_of(source, _TOKEN, MAX_TOKENS)
    for key, line in tokens:
        if key == "]" and len(open_lists) > 1:
            open_lists.pop()
            continue
        if not _KEY.fullmatch(key):
            raise source.error(f"not valid GML: expected a key, not {key[:40]!r}", line)
        value, _ = next(tokens, ("]", line))
        if value == "]":
            raise source.error(f"not valid GML: {key} has no value", line)
        if value == "[":
            open_lists[-1].lists.append(inner := _List(key, line))
            source.check_depth(len(open_lists), line)
            open_lists.append(inner)
        elif value.count('"') == 1:
            raise source.error("not valid GML: a quotation mark is never closed", line)
        else:
            open_lists[-1].values[key] = html.unescape(value.strip('"'))
    innermost = open_lists.pop()
    if open_lists:
        raise source.error(f"not valid GML: {innermost.key} [ is never closed", innermost.line)
    return innermost
