"""The `topology.json` of the P4 tutorials, and the one that p4-utils writes.

Both describe a Mininet on this machine, so bandwidths are in Mbit/s and switches listen on
loopback. Hosts and switches are put in Mininet's order, in which s2 comes before s10.
"""

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from tpm.errors import InputError
from tpm.topology.formats.json_text import JsonArray, JsonObject, parse_json
from tpm.topology.graph import Control, GraphError, Link, Port, Topology
from tpm.units import parse_rate

_FIRST_GRPC_PORT = 50051  # the tutorials count up from here, and their device ids from 0

_TUTORIAL = re.compile(r'"links"\s*:\s*\[\s*\[|"switches"\s*:\s*\{\s*("[^"]*"\s*:\s*\{|\})')
_P4_UTILS = re.compile(r'"is(P4)?Switch"\s*:')
_SWITCH_PORT = re.compile(r"(?P<switch>.+)-p(?P<port>[0-9]{1,9})")
_DELAY = re.compile(r"(?P<number>[0-9]+\.?[0-9]*|\.[0-9]+)\s*(?P<unit>s|ms|us|)")
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "": 1e-6}  # text goes to tc, which assumes us


def is_p4_topology(text: str) -> bool:
    return text.lstrip().startswith("{") and bool(_TUTORIAL.search(text) or _P4_UTILS.search(text))


def parse_p4_topology(text: str, file: Path) -> Topology:
    document = parse_json(text, file)
    reader = _Reader(file, document.line)
    try:
        if "topology" in document:
            cause = "this is p4-utils' p4app.json; give the topology.json that p4run writes from it"
            raise InputError(cause)
        return reader.p4_utils(document) if "nodes" in document else reader.tutorial(document)
    except GraphError as error:
        raise InputError(error.cause, file, reader.lines[error.culprit]) from None
    except InputError as error:
        raise InputError(error.cause, file, reader.line) from None


class _Reader:
    def __init__(self, file: Path, line: int) -> None:
        self._file = file
        self.line = line
        """Of what is being read."""
        self.lines: dict[str | Link, int] = {}

    def tutorial(self, document: JsonObject) -> Topology:
        hosts, switches = self._names(document, "hosts"), self._names(document, "switches")
        control = {
            name: Control(f"127.0.0.1:{_FIRST_GRPC_PORT + index}", index)
            for index, name in enumerate(switches)
        }
        uplinks = dict.fromkeys(hosts, 0)

        def port_of(end: object) -> Port:
            if isinstance(end, str) and end.strip() in uplinks:
                uplinks[end.strip()] += 1
                return Port(end.strip(), uplinks[end.strip()] - 1)
            if match := _SWITCH_PORT.fullmatch(str(end).strip()):
                return Port(match["switch"], int(match["port"]))
            raise InputError(f"{end!r} is neither a host nor a switch's port, like 's1-p2'")

        links = []
        for row in self._list(document, "links", JsonArray):
            self.line = row.line
            if not 2 <= len(row) <= 4:
                raise InputError("a link is [end, end], then optionally latency and bandwidth")
            a, b, latency, bandwidth = [*row, None, None][:4]
            links.append(self._link(port_of(a), port_of(b), bandwidth, latency, bare_unit="ms"))
        return Topology(str(self._file), hosts, switches, tuple(links), control)

    def p4_utils(self, document: JsonObject) -> Topology:
        hosts, switches, control = [], [], {}
        for node in self._list(document, "nodes", JsonObject):
            self.line = node.line
            name = _text(node, "id")
            self.lines[name] = node.line
            if node.get("isHost"):
                hosts.append(name)
            elif node.get("isSwitch") or node.get("isP4Switch"):
                switches.append(name)
            else:
                raise InputError(f"{name} is neither a host nor a switch")
            if node.get("grpc_port") is not None:
                address = f"127.0.0.1:{_whole(node, 'grpc_port')}"
                control[name] = Control(address, _whole(node, "device_id"))
        links = []
        for edge in self._list(document, "edges" if "edges" in document else "links", JsonObject):
            self.line = edge.line
            a, b = (Port(_text(edge, f"node{n}"), _whole(edge, f"port{n}")) for n in (1, 2))
            links.append(self._link(a, b, edge.get("bw"), edge.get("delay"), bare_unit=""))
        return Topology(
            str(self._file), _in_order(hosts), _in_order(switches), tuple(links), control
        )

    def _names(self, document: JsonObject, key: str) -> tuple[str, ...]:
        nodes = document.get(key)
        if not isinstance(nodes, JsonObject):
            raise InputError(f"{key!r} must be an object with a key for each name")
        for name, node in nodes.items():
            self.lines[name.strip()] = getattr(node, "line", nodes.line)
        return _in_order(name.strip() for name in nodes)

    def _list(self, document: JsonObject, key: str, kind: type) -> list[Any]:
        items = document.get(key)
        self.line = getattr(items, "line", document.line)
        if not isinstance(items, list) or not all(isinstance(item, kind) for item in items):
            raise InputError(f"{key!r} must list {'arrays' if kind is JsonArray else 'objects'}")
        return items

    def _link(self, a: Port, b: Port, bandwidth: object, delay: object, bare_unit: str) -> Link:
        link = Link(*a, *b, _rate_bps(bandwidth), _delay_s(delay, bare_unit))
        self.lines[link] = self.line
        return link


def _in_order(names: Iterable[str]) -> tuple[str, ...]:
    def natural(name: str) -> list[str | int]:
        parts = re.split(r"([0-9]{1,18})", name)
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    return tuple(sorted(names, key=natural))


def _text(fields: Mapping[str, Any], key: str) -> str:
    if not isinstance(value := fields.get(key), str) or not value.strip():
        raise InputError(f"{key!r} must be a name")
    return value.strip()


def _whole(fields: Mapping[str, Any], key: str) -> int:
    if not re.fullmatch(r"[0-9]{1,20}", text := str(fields.get(key)).strip().removesuffix(".0")):
        raise InputError(f"{key!r} must be a whole number from 0 up, not {fields.get(key)!r}")
    return int(text)


def _rate_bps(bandwidth: object) -> int | None:
    if bandwidth is None or bandwidth == 0:  # Mininet shapes neither
        return None
    try:
        return parse_rate(f"{bandwidth}M")
    except InputError:
        raise InputError(f"the bandwidth {bandwidth!r} is not a number of Mbit/s") from None


def _delay_s(delay: object, bare_unit: str) -> float:
    """`bare_unit` is that of a JSON number."""
    if delay is None:
        return 0.0
    match = _DELAY.fullmatch(delay.strip() if isinstance(delay, str) else f"{delay}{bare_unit}")
    if match is None or not math.isfinite(float(match["number"])):
        raise InputError(f"the delay {delay!r} is not a time, like '5ms'")
    return float(match["number"]) * _SECONDS[match["unit"]]
