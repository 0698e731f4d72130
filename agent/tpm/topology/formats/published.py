"""From the nodes and edges of a published graph to a topology, whatever the file's syntax.

- A node is named by its label, or else its id. Nodes that share a label become `label#id`.
- Every node is a switch unless its `type` or `kind` is `host`.
- Parallel edges stay parallel links. An edge from a node to itself carries nothing and is skipped.
- In a directed graph two opposite edges are one link, with the lower of their rates.
- A capacity counts only if the file gives its unit.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from tpm.errors import InputError, unknown
from tpm.topology.graph import GraphError, Topology, cable
from tpm.units import parse_rate

FIBRE_KM_PER_S = 200_000
EARTH_RADIUS_KM = 6371

_RATES_IN_BPS = ("rate_bps", "LinkSpeedRaw")
_RATES_WITH_UNITS = ("rate", "capacity", "bandwidth")


@dataclass(frozen=True, slots=True)
class Element:
    """A node or an edge, with its attributes as text."""

    attributes: Mapping[str, str]
    line: int

    def get(self, *keys: str) -> str:
        """The first of these attributes that is not blank."""
        return next(filter(None, (self.attributes.get(key, "").strip() for key in keys)), "")


class _Edge(NamedTuple):
    a: str
    b: str
    rate_bps: int | None
    delay_s: float
    line: int


def build_topology(
    file: Path, nodes: Sequence[Element], edges: Sequence[Element], *, directed: bool
) -> Topology:
    by_id = _by_id(file, nodes)
    names = _names(by_id)
    joined = [edge for edge in _edges(file, edges, by_id, names) if edge.a != edge.b]
    if directed:
        joined = _pair_directions(file, joined)
    links = tuple(
        replace(link, rate_bps=edge.rate_bps, delay_s=edge.delay_s)
        for link, edge in zip(cable((edge.a, edge.b) for edge in joined), joined, strict=True)
    )
    hosts = [key for key, node in by_id.items() if node.get("kind", "type") == "host"]
    switches = [key for key, node in by_id.items() if node.get("kind", "type") != "host"]
    try:
        return Topology(
            str(file), tuple(names[k] for k in hosts), tuple(names[k] for k in switches), links
        )
    except GraphError as error:
        lines: dict[object, int] = {names[key]: node.line for key, node in by_id.items()}
        lines.update(zip(links, (edge.line for edge in joined), strict=True))
        raise InputError(error.cause, file, lines[error.culprit]) from None


def _by_id(file: Path, nodes: Sequence[Element]) -> dict[str, Element]:
    if not nodes:
        raise InputError("the graph has no nodes", file)
    by_id: dict[str, Element] = {}
    for node in nodes:
        if not (key := node.get("id")):
            raise InputError("a node has no id", file, node.line)
        if key in by_id:
            cause = f"the id {key!r} is already used on line {by_id[key].line}"
            raise InputError(cause, file, node.line)
        by_id[key] = node
    return by_id


def _names(nodes: Mapping[str, Element]) -> dict[str, str]:
    labels = {key: " ".join(node.get("label", "name", "id").split()) for key, node in nodes.items()}
    uses = Counter(labels.values())
    return {key: f"{label}#{key}" if uses[label] > 1 else label for key, label in labels.items()}


def _edges(
    file: Path, edges: Sequence[Element], nodes: Mapping[str, Element], names: Mapping[str, str]
) -> Iterator[_Edge]:
    for edge in edges:
        try:
            a, b = (_end(edge, key, nodes) for key in ("source", "target"))
            delay_s = _delay_s(edge, nodes[a], nodes[b])
            yield _Edge(names[a], names[b], _rate_bps(edge), delay_s, edge.line)
        except InputError as error:
            raise InputError(error.cause, file, edge.line) from None


def _end(edge: Element, key: str, nodes: Mapping[str, Element]) -> str:
    if not (node := edge.get(key)):
        raise InputError(f"an edge has no {key}")
    if node not in nodes:
        raise InputError(unknown("node id", node, nodes))
    return node


def _pair_directions(file: Path, edges: list[_Edge]) -> list[_Edge]:
    links: list[_Edge] = []
    unpaired: defaultdict[tuple[str, str], list[int]] = defaultdict(list)
    for edge in edges:
        if unpaired[edge.b, edge.a]:
            index = unpaired[edge.b, edge.a].pop(0)
            rates = filter(None, (links[index].rate_bps, edge.rate_bps))
            links[index] = links[index]._replace(rate_bps=min(rates, default=None))
        else:
            unpaired[edge.a, edge.b].append(len(links))
            links.append(edge)
    # Drawing tools call every graph directed. Only one that lists some way back means it.
    one_way = [links[index] for indices in unpaired.values() for index in indices]
    if 0 < len(one_way) < len(links):
        edge = one_way[0]
        cause = f"the edge from {edge.a} to {edge.b} has no way back; links are full duplex"
        raise InputError(cause, file, edge.line)
    return links


def _rate_bps(edge: Element) -> int | None:
    if text := edge.get(*_RATES_IN_BPS):
        return None if _number(text) == 0 else parse_rate(text)
    if (speed := edge.get("LinkSpeed")) and (prefix := edge.get("LinkSpeedUnits")):
        return parse_rate(speed + prefix)
    text = edge.get(*_RATES_WITH_UNITS)
    return parse_rate(text) if text and _number(text) is None else None


def _delay_s(edge: Element, a: Element, b: Element) -> float:
    for key, per_second in (("delay_s", 1), ("dist", FIBRE_KM_PER_S)):
        if text := edge.get(key):
            number = _number(text)
            if number is None or not 0 <= number < math.inf:
                raise InputError(f"{key} must be a number from 0 up, not {text!r}")
            return number / per_second
    here, there = _position(a), _position(b)
    return _great_circle_km(here, there) / FIBRE_KM_PER_S if here and there else 0.0


def _position(node: Element) -> tuple[float, float] | None:
    """Latitude and longitude in radians, if the node has both."""
    north, east = _number(node.get("Latitude", "lat")), _number(node.get("Longitude", "lon"))
    if north is None or east is None or not (abs(north) <= 90 and abs(east) <= 180):
        return None
    return math.radians(north), math.radians(east)


def _great_circle_km(a: tuple[float, float], b: tuple[float, float]) -> float:
    across = math.cos(a[0]) * math.cos(b[0]) * math.cos(a[1] - b[1])
    cosine = math.sin(a[0]) * math.sin(b[0]) + across
    return math.acos(max(-1.0, min(1.0, cosine))) * EARTH_RADIUS_KM


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
