"""The JSON files of the P4 tutorials, p4-utils and p4app.

All describe a Mininet on this machine, so bandwidths are in Mbit/s and switches listen on loopback.
Hosts and switches are put in Mininet's order, in which s2 comes before s10. Where a file gives no
ports, they are numbered as its own tool would: a host's from 0, and a switch's from 1.
"""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from string import Template
from typing import Any

from tpm.errors import InputError
from tpm.notes import some_of
from tpm.topology.formats.cabling import Cable, End, Node, assemble, natural
from tpm.topology.formats.json_text import JsonArray, JsonObject, parse_json
from tpm.topology.formats.source import Source
from tpm.topology.graph import Control, Topology
from tpm.units import parse_duration, parse_rate, with_unit

_FIRST_GRPC_PORT = 50051  # the tutorials count up from here, and their device ids from 0

_SIGNS = re.compile(
    r'"links"\s*:\s*\[\s*\[|"switches"\s*:\s*\{\s*("[^"]*"\s*:\s*\{|\})'  # tutorials and p4app.json
    r'|"is(P4)?Switch"\s*:'  # what p4-utils writes
    r'|"targets"\s*:\s*\{'  # p4app
)
_SWITCH_PORT = re.compile(r"(?P<switch>.+)-p(?P<port>[0-9]{1,9})")


def is_p4_topology(text: str) -> bool:
    return text.lstrip().startswith("{") and _SIGNS.search(text) is not None


def parse_p4_topology(source: Source) -> Topology:
    document = parse_json(source)
    reader = _Reader(source, document.line)
    try:
        if "nodes" in document:
            reader.read_p4_utils_output(document)
        elif "topology" in document:
            reader.read_p4_utils_input(_object(document, "topology"))
        elif "targets" in document:
            reader.read_p4app(_object(document, "targets"))
        else:
            reader.read_tutorial(document)
    except InputError as error:
        raise source.error(error.cause, reader.line) from None
    if reader.ignored:
        source.note(f"ignored attributes of links: {some_of(reader.ignored, 8)}")
    nodes = sorted(reader.nodes, key=lambda node: natural(node.name))
    return assemble(source, nodes, reader.cables, reader.control)


class _Reader:
    """Collects nodes and cables. `line` is that of what is being read, for errors."""

    def __init__(self, source: Source, line: int) -> None:
        self._source = source
        self.line = line
        self.nodes: list[Node] = []
        self.cables: list[Cable] = []
        self.control: dict[str, Control] = {}
        self.ignored: list[str] = []

    def read_tutorial(self, document: JsonObject) -> None:
        """Links are like `["h1", "s1-p2", latency, bandwidth]`, or in older files without ports."""
        hosts = set(self._add_nodes(document, "hosts"))
        for index, name in enumerate(sorted(self._add_nodes(document, "switches"), key=natural)):
            self.control[name] = Control(f"127.0.0.1:{_FIRST_GRPC_PORT + index}", index)
        self._add_links(document)
        ends = (end.node for cable in self.cables for end in (cable.a, cable.b))
        if not any(map(_SWITCH_PORT.fullmatch, ends)):
            self._number_ports(
                "the older tutorials", lambda a, b: (not {a, b} & hosts, min(a, b) + max(a, b))
            )
            return

        def port_of(end: End) -> End:
            if end.node in hosts:
                return end
            if match := _SWITCH_PORT.fullmatch(end.node):
                return End(match["switch"], int(match["port"]))
            raise InputError(f"{end.node!r} is neither a host nor a switch's port, like 's1-p2'")

        for index, cable in enumerate(self.cables):
            self.line = cable.line
            self.cables[index] = cable._replace(a=port_of(cable.a), b=port_of(cable.b))

    def read_p4_utils_input(self, topology: JsonObject) -> None:
        """In its `p4app.json`, links are like `["h1", "s1", {"bw": 10, "port2": 3}]`."""
        self._add_nodes(topology, "hosts")
        for key in filter(topology.__contains__, ("switches", "routers")):
            self._add_nodes(topology, key)
        defaults = {key: topology.get(f"default_{key}") for key in ("bw", "delay")}
        self._add_links(topology, defaults | _object(topology, "default", required=False))
        self._number_ports("p4-utils", lambda a, b: (natural(a), natural(b)))

    def read_p4app(self, targets: JsonObject) -> None:
        """A target lists links and perhaps nodes, or else counts the hosts of its one switch."""
        networks = {
            name: target
            for name, target in targets.items()
            if isinstance(target, JsonObject) and target.keys() & {"links", "num-hosts"}
        }
        if not networks:
            raise InputError("no target of this p4app.json has a network")
        name, target = next(iter(networks.items()))
        if len(networks) > 1:
            self._source.note(f"of the targets {some_of(networks)}, only {name} is read")
        if "links" in target:
            self._add_links(target, parameters=_object(target, "parameters", required=False))
        else:
            self._source.check_count(count := _whole(target, "num-hosts"), "hosts")
            self.cables = [Cable(End(f"h{n + 1}"), End("s1"), target.line) for n in range(count)]
        listed = {key: _object(target, key, required=False) for key in ("hosts", "switches")}
        lines = {end.node: cable.line for cable in self.cables for end in (cable.a, cable.b)}
        hosts = {
            node
            for node in lines
            if node in listed["hosts"] or (node.startswith("h") and node not in listed["switches"])
        }
        self.nodes = [Node(node, node in hosts, line) for node, line in lines.items()]
        if "links" in target:
            self._number_ports("p4app", lambda a, b: (not {a, b} & hosts, sorted({a, b} & hosts)))
        else:
            self._number_ports("p4app", lambda a, b: 0)

    def read_p4_utils_output(self, document: JsonObject) -> None:
        """The `topology.json` that `p4run` writes is node-link JSON, with ports and addresses."""
        for node in self._list(document, "nodes", JsonObject):
            self.line = node.line
            name = _name(node.get("id"))
            if not any(map(node.get, ("isHost", "isSwitch", "isP4Switch"))):
                raise InputError(f"{name} is neither a host nor a switch")
            self.nodes.append(Node(name, bool(node.get("isHost")), node.line))
            if node.get("grpc_port") is not None:
                address = f"127.0.0.1:{_whole(node, 'grpc_port')}"
                self.control[name] = Control(address, _whole(node, "device_id"))
        for edge in self._list(document, "edges" if "edges" in document else "links", JsonObject):
            self.line = edge.line
            a, b = (End(_name(edge.get(f"node{n}")), _whole(edge, f"port{n}")) for n in (1, 2))
            rate_bps, delay_s = _rate_bps(edge.get("bw")), _delay_s(edge.get("delay"), "us")
            self.cables.append(Cable(a, b, edge.line, rate_bps, delay_s))

    def _add_nodes(self, document: JsonObject, key: str) -> list[str]:
        nodes = document.get(key)
        if not isinstance(nodes, JsonObject | JsonArray):
            raise InputError(f"{key!r} must be a list of names, or an object with a key for each")
        self.nodes += (Node(_name(name), key == "hosts", nodes.line) for name in nodes)
        return list(map(_name, nodes))

    def _add_links(
        self,
        document: JsonObject,
        defaults: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        """`defaults` are p4-utils' options, and `parameters` fill p4app's `${name}`."""
        for row in self._list(document, "links", JsonArray):
            self.line = row.line
            if not 2 <= len(row) <= 4:
                raise InputError("a link is [end, end], then optionally latency and bandwidth")
            a, b, latency, bandwidth = [*row, None, None][:4]
            options = dict(defaults or {})
            if isinstance(latency, JsonObject):
                options, latency = options | latency, None
            elif isinstance(latency, str) and parameters:
                latency = Template(latency).safe_substitute(parameters)
            ends = [
                End(_name(node), _whole(options, key) if key in options else None)
                for node, key in ((a, "port1"), (b, "port2"))
            ]
            rate_bps = _rate_bps(bandwidth or options.get("bw"))
            delay_s = _delay_s(latency, "ms") or _delay_s(options.get("delay"), "us")
            self.cables.append(Cable(ends[0], ends[1], row.line, rate_bps, delay_s))
            self.ignored += (key for key in options if key not in ("bw", "delay", "port1", "port2"))

    def _number_ports(self, tool: str, order: Callable[[str, str], Any]) -> None:
        """Number switches' ports in the `order` in which the tool adds links."""
        hosts = {node.name for node in self.nodes if node.is_host}
        taken = {end for cable in self.cables for end in (cable.a, cable.b)}
        counts: Counter[str] = Counter()

        def numbered(end: End) -> End:
            if end.node in hosts or end.number is not None:
                return end
            counts[end.node] += 1
            while End(end.node, counts[end.node]) in taken:
                counts[end.node] += 1
            return End(end.node, counts[end.node])

        for index, cable in sorted(
            enumerate(self.cables), key=lambda c: order(c[1].a.node, c[1].b.node)
        ):
            self.cables[index] = cable._replace(a=numbered(cable.a), b=numbered(cable.b))
        if counts:
            self._source.note(f"ports that the file does not give are numbered as by {tool}")

    def _list(self, document: JsonObject, key: str, kind: type) -> list[Any]:
        items = document.get(key)
        self.line = getattr(items, "line", document.line)
        if not isinstance(items, list) or not all(isinstance(item, kind) for item in items):
            raise InputError(f"{key!r} must list {'arrays' if kind is JsonArray else 'objects'}")
        return items


def _object(fields: JsonObject, key: str, required: bool = True) -> JsonObject:
    value = fields.get(key, None if required else JsonObject())
    if not isinstance(value, JsonObject):
        raise InputError(f"{key!r} must be an object")
    return value


def _name(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"expected a node's name, not {value!r}")
    return value.strip()


def _whole(fields: Mapping[str, Any], key: str) -> int:
    if not re.fullmatch(r"[0-9]{1,20}", text := str(fields.get(key)).strip().removesuffix(".0")):
        raise InputError(f"{key!r} must be a whole number from 0 up, not {fields.get(key)!r}")
    return int(text)


def _rate_bps(bandwidth: object) -> int | None:
    if bandwidth is None or bandwidth == 0:  # Mininet leaves such a link unshaped
        return None
    try:
        return parse_rate(with_unit(str(bandwidth), "M"))
    except InputError:
        raise InputError(f"the bandwidth {bandwidth!r} is not a number of Mbit/s") from None


def _delay_s(delay: object, unit: str) -> float:
    """`unit` is that of a JSON number. A string goes to tc as it is, which assumes µs."""
    if delay is None:
        return 0.0
    try:
        return parse_duration(with_unit(str(delay), "us" if isinstance(delay, str) else unit))
    except InputError:
        raise InputError(f"the delay {delay!r} is not a time, like '5ms'") from None
