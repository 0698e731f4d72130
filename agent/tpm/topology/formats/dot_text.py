"""Graphviz's DOT language, as far as it says which nodes and edges there are.

pydot is not used: it reads about 300 edges a second, takes twice as long for each nested brace, and
knows no lines.
"""

import re
from dataclasses import dataclass, field
from itertools import pairwise, product
from typing import NamedTuple

from tpm.errors import InputError
from tpm.topology.formats.attributes import Element
from tpm.topology.formats.cabling import End
from tpm.topology.formats.source import Source
from tpm.topology.formats.tokens import Token, tokens_of

_MAX_TOKENS = 1_000_000

_COMMENT = r"(?://|#)[^\n]*+|/\*(?:[^*]++|\*(?!/))*+(?:\*/)?"
_STRING = r'"(?:[^"\\]++|\\.)*+"'
_HTML = r"<(?:[^<>]++|<[^<>]*+>)*+>"
# Beyond DOT's rules, a bare name may hold - and /, as people write leaf-1:Ethernet1/2.
_WORD = r"-?[\w.]++(?:[-/][\w.]++)*+"
_TOKEN = re.compile(
    rf"(?P<comment>{_COMMENT})|{_STRING}|{_HTML}|--|->|{_WORD}|[\"<].*|\S", re.DOTALL
)
_NAME = re.compile(rf"{_STRING}|{_HTML}|{_WORD}", re.DOTALL)
_OPENING = re.compile(
    rf"(?:\s++|{_COMMENT})*+(?:strict\s+)?(?:di)?graph\b\s*+(?:{_STRING}|{_WORD})?(?:\s++|{_COMMENT})*+\{{",
    re.IGNORECASE,
)
_COMPASS_POINTS = {"n", "ne", "e", "se", "s", "sw", "w", "nw", "c", "_"}

Attributes = dict[str, str]


class Edge(NamedTuple):
    a: End
    b: End
    element: Element


@dataclass
class Graph:
    is_directed: bool = False
    is_strict: bool = False
    nodes: dict[str, Element] = field(default_factory=dict)
    edges: list[Edge] = field(default_factory=list)


def is_dot(text: str) -> bool:
    return _OPENING.match(text) is not None


def parse_graph(source: Source) -> Graph:
    return _Parser(source).graph()


class _Parser:
    """Recursive descent. `_next` is the first token that has not been read."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._tokens = tokens_of(source, _TOKEN, _MAX_TOKENS)
        self._next = next(self._tokens, Token("", 1))
        self._graph = Graph()

    def graph(self) -> Graph:
        self._graph.is_strict = self._accept("strict")
        self._graph.is_directed = self._advance().lower() == "digraph"
        self._block({}, {}, depth=1)
        self._accept(";")
        if self._next.text:
            raise self._expected("the end of the file, after its one graph")
        return self._graph

    def _block(self, of_nodes: Attributes, of_edges: Attributes, depth: int) -> list[End]:
        """Read `[name] { statements }` under these default attributes, and return its nodes."""
        self._source.check_depth(depth, self._next.line)
        if self._next.text != "{":
            self._name()
        self._require("{")
        defaults = {"node": dict(of_nodes), "edge": dict(of_edges), "graph": {}}
        members: dict[End, None] = {}
        while not self._accept("}"):
            if self._next.text.lower() in defaults:
                defaults[self._advance().lower()].update(self._attributes())
            elif not self._accept(";", ","):
                ends = self._statement(defaults["node"], defaults["edge"], depth)
                members |= dict.fromkeys(End(end.node) for end in ends)
        return list(members)

    def _statement(self, of_nodes: Attributes, of_edges: Attributes, depth: int) -> list[End]:
        """Read a node, a subgraph, a chain of edges between those, or `key = value`."""
        line = self._next.line
        chain = [self._operand(of_nodes, of_edges, depth)]
        while self._accept("--", "->"):
            chain.append(self._operand(of_nodes, of_edges, depth))
        attributes, nodes = self._attributes(), self._graph.nodes
        for end in chain[0] if len(chain) == 1 and attributes else ():
            nodes[end.node] = Element({**nodes[end.node].attributes, **attributes}, line)
        element = Element(of_edges | attributes, line)
        for left, right in pairwise(chain):
            self._source.check_count(len(self._graph.edges) + len(left) * len(right), "edges")
            self._graph.edges += (Edge(a, b, element) for a, b in product(left, right))
        return [end for ends in chain for end in ends]

    def _operand(self, of_nodes: Attributes, of_edges: Attributes, depth: int) -> list[End]:
        if self._accept("subgraph") or self._next.text == "{":
            return self._block(of_nodes, of_edges, depth + 1)
        line, node = self._next.line, self._name()
        if self._accept("="):
            self._name()
            return []
        parts = []
        while self._accept(":"):
            parts.append(self._name())
        if parts and parts[-1] in _COMPASS_POINTS:
            parts.pop()
        self._graph.nodes.setdefault(node, Element(dict(of_nodes), line))
        self._source.check_count(len(self._graph.nodes), "nodes")
        return [End(node, interface=":".join(parts) or None)]

    def _attributes(self) -> Attributes:
        attributes = {}
        while self._accept("["):
            while not self._accept("]"):
                key = self._name()
                attributes[key] = self._name() if self._accept("=") else "true"
                self._accept(",", ";")
        return attributes

    def _name(self) -> str:
        """Read an identifier, or quoted strings that are joined by +."""
        parts: list[str] = []
        while not parts or self._accept("+"):
            if not _NAME.fullmatch(self._next.text):
                raise self._expected("a name")
            text = self._advance()
            parts.append(
                text[1:-1].replace('\\"', '"').replace("\\\n", "") if text[0] in '"<' else text
            )
        return "".join(parts).strip()

    def _accept(self, *texts: str) -> bool:
        return self._next.text.lower() in texts and bool(self._advance())

    def _require(self, text: str) -> None:
        if not self._accept(text):
            raise self._expected(text)

    def _advance(self) -> str:
        text = self._next.text
        self._next = next(self._tokens, Token("", self._next.line))
        return text

    def _expected(self, what: str) -> InputError:
        found = repr(self._next.text[:40]) if self._next.text else "the end of the file"
        return self._source.error(f"not valid DOT: expected {what}, not {found}", self._next.line)
