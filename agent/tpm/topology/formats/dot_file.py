"""Graphviz files, such as the `topology.dot` that Cumulus Linux checks its cabling against.

graph dc {
  "hv1" [function="host"]
  "hv1":"eth1" -- "leaf1":"swp1"
}
"""

from tpm.errors import reading
from tpm.topology.formats.attributes import Element, LinkAttributes
from tpm.topology.formats.cabling import Cable, End
from tpm.topology.formats.dot_text import parse_graph
from tpm.topology.formats.published import pair_directions
from tpm.topology.formats.roles import CabledDevice, build_fabric, leave_out, role_named
from tpm.topology.formats.source import Source
from tpm.topology.graph import Topology

_NO_PEER = {"unconnected", "outbound"}  # NVIDIA Air's stand-ins for the far end of a cable


def parse_dot(source: Source) -> Topology:
    graph = parse_graph(source)
    attributes, cables = LinkAttributes(source), []
    for a, b, edge in graph.edges:
        with reading(source.file, edge.line):
            rate_bps = attributes.rate_bps(edge)
            delay_s = attributes.delay_s(edge, graph.nodes[a.node], graph.nodes[b.node])
        cables.append(Cable(a, b, edge.line, rate_bps, delay_s))
    attributes.take_notes()
    loose = [cable for cable in cables if {cable.a.node, cable.b.node} & _NO_PEER]
    cables = leave_out(source, cables, loose, "with nothing at one end")
    cables = _without_repeats(source, cables, graph.is_strict)
    if graph.is_directed:
        cables = pair_directions(source, cables)
    devices = {name: _device(node) for name, node in graph.nodes.items() if name not in _NO_PEER}
    return build_fabric(source, devices, cables)


def _device(node: Element) -> CabledDevice:
    return CabledDevice(
        node.line, role_named(node.in_lower_case().get("function", "role", "kind", "type"))
    )


def _without_repeats(source: Source, cables: list[Cable], is_strict: bool) -> list[Cable]:
    """A plan that was made from LLDP lists each cable twice, once from each of its ends."""
    kept: dict[frozenset[End] | int, Cable] = {}
    for index, cable in enumerate(cables):
        is_identified = is_strict or (cable.a.interface and cable.b.interface)
        kept.setdefault(frozenset((cable.a, cable.b)) if is_identified else index, cable)
    if len(kept) < len(cables):
        source.note("links that are listed twice are read once")
    return list(kept.values())
