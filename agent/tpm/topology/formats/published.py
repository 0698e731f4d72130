"""From the nodes and edges of a published graph to a topology, whatever the file's syntax.

- A node is named by its label, or else its id. Nodes that share a label become `label#id`.
- Every node is a switch unless its `kind`, `type` or `role` says host or server.
- Parallel edges stay parallel links. An edge from a node to itself is left out.
- In a directed graph two opposite edges are one link, with the lower of their rates.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from tpm.errors import InputError, reading, unknown
from tpm.notes import count_of, some_of
from tpm.topology.formats.attributes import Element, LinkAttributes
from tpm.topology.formats.cabling import Cable, End, Node, assemble
from tpm.topology.formats.roles import leave_out
from tpm.topology.formats.source import Source
from tpm.topology.graph import Topology

_HOST_KINDS = {"host", "server", "hypervisor", "endhost", "end_host", "compute"}


def build_topology(
    source: Source, nodes: Sequence[Element], edges: Sequence[Element], *, directed: bool
) -> Topology:
    source.check_count(len(nodes), "nodes")
    source.check_count(len(edges), "edges")
    by_id = _by_id(source, nodes)
    names = _names(source, by_id)
    attributes, cables = LinkAttributes(source), []
    for edge in edges:
        with reading(source.file, edge.line):
            a, b = (_end(edge, key, by_id) for key in ("source", "target"))
            rate_bps = attributes.rate_bps(edge)
            delay_s = attributes.delay_s(edge, by_id[a], by_id[b])
        cables.append(Cable(End(names[a]), End(names[b]), edge.line, rate_bps, delay_s))
    attributes.take_notes()
    loops = [cable for cable in cables if cable.a == cable.b]
    cables = leave_out(source, cables, loops, "from a node to itself")
    if directed:
        cables = pair_directions(source, cables)

    hosts = {names[key] for key, node in by_id.items() if _is_host(node)}
    direct = (c for c in cables if c.a.node in hosts and c.b.node in hosts)
    if forwarding := dict.fromkeys(end.node for cable in direct for end in (cable.a, cable.b)):
        source.note(f"hosts that are linked to hosts are read as switches: {some_of(forwarding)}")
    hosts -= forwarding.keys()
    listed = [Node(names[key], names[key] in hosts, node.line) for key, node in by_id.items()]
    return assemble(source, listed, cables)


def pair_directions(source: Source, edges: Sequence[Cable]) -> list[Cable]:
    """Join each edge of a directed graph with its opposite."""
    links: list[Cable] = []
    unpaired: defaultdict[tuple[End, End], list[int]] = defaultdict(list)
    unequal = []
    for edge in edges:
        if unpaired[edge.b, edge.a]:
            index = unpaired[edge.b, edge.a].pop(0)
            first = links[index]
            if (first.rate_bps, first.delay_s) != (edge.rate_bps, edge.delay_s):
                unequal.append(edge)
            rates = filter(None, (first.rate_bps, edge.rate_bps))
            links[index] = first._replace(rate_bps=min(rates, default=None))
        else:
            unpaired[edge.a, edge.b].append(len(links))
            links.append(edge)
    # Drawing tools mark every graph as directed. So one-way edges are an error only in a file
    # that lists both directions of some other link.
    one_way = [links[index] for indices in unpaired.values() for index in indices]
    if 0 < len(one_way) < len(links):
        a, b, line, *_ = one_way[0]
        cause = f"the edge from {a.node} to {b.node} has no way back; links are full duplex"
        raise source.error(cause, line)
    if unequal:
        text = f"the two directions of {count_of(len(unequal), 'link')} differ"
        source.note(f"{text}; the lower rate and the first delay are taken", unequal[0].line)
    return links


def _is_host(node: Element) -> bool:
    kind = node.in_lower_case().get("kind", "type", "role", "node_type", "function")
    return kind.lower() in _HOST_KINDS


def _by_id(source: Source, nodes: Sequence[Element]) -> dict[str, Element]:
    if not nodes:
        raise source.error("the graph has no nodes")
    by_id: dict[str, Element] = {}
    for node in nodes:
        if not (key := node.get("id")):
            raise source.error("a node has no id", node.line)
        if key in by_id:
            cause = f"the id {key!r} is already used on line {by_id[key].line}"
            raise source.error(cause, node.line)
        by_id[key] = node
    return by_id


def _names(source: Source, nodes: Mapping[str, Element]) -> dict[str, str]:
    labels = {key: " ".join(node.get("label", "name", "id").split()) for key, node in nodes.items()}
    uses = Counter(labels.values())
    renamed = {key: f"{label}#{key}" for key, label in labels.items() if uses[label] > 1}
    if renamed:
        source.note(f"nodes that share a label are renamed: {some_of(renamed.values())}")
    return labels | renamed


def _end(edge: Element, key: str, nodes: Mapping[str, Element]) -> str:
    if not (node := edge.get(key)):
        raise InputError(f"an edge has no {key}")
    if node not in nodes:
        raise InputError(unknown("node id", node, nodes))
    return node
