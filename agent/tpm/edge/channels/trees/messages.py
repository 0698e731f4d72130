"""A host's counts as an MQTT message.

    PREFIX/v1/usage/HOST    {"serial": 17, "counts": [[VLAN, PORTS, FLOWS, ELEPHANTS], ...]}

PORTS is the path's port address as far as the destination's ToR. Paths are spelt out so that hosts
understand each other while they hold different plans.
"""

import json
from collections.abc import Iterable
from functools import lru_cache
from typing import Annotated
from urllib.parse import quote, unquote

from pydantic import BaseModel, ConfigDict, Field

from tpm.schemes.host.tpm.events import Count, UsageReport
from tpm.schemes.host.tpm.routes import TreePath
from tpm.schemes.trees.plan import MAX_VLAN
from tpm.topology import Path, Topology
from tpm.wire.format import FLOOD_PORT

VERSION = 1
MAX_BYTES = 2**20
_PATHS_KEPT = 2**16

_Vlan = Annotated[int, Field(ge=1, le=MAX_VLAN)]
_Ports = Annotated[tuple[int, ...], Field(min_length=1, max_length=FLOOD_PORT)]
_Number = Annotated[int, Field(ge=0, lt=2**53)]


class _Body(BaseModel):
    model_config = ConfigDict(strict=True)

    serial: _Number
    counts: list[tuple[_Vlan, _Ports, _Number, _Number]]


class Messages:
    def __init__(self, topology: Topology, prefix: str) -> None:
        self._topology = topology
        self._stem = f"{prefix}/v{VERSION}/usage/"
        self._path = lru_cache(_PATHS_KEPT)(self._follow)

    @property
    def every_topic(self) -> str:
        return self._stem + "+"

    def topic(self, host: str) -> str:
        return self._stem + quote(host, safe="")

    def encode(self, serial: int, counts: Iterable[Count]) -> bytes:
        rows = sorted((path.vlan, path.ports, *numbers) for path, *numbers in counts)
        return json.dumps({"serial": serial, "counts": rows}, separators=(",", ":")).encode()

    def decode(self, topic: str, payload: bytes) -> UsageReport:
        """Raises `ValueError` unless the whole message makes sense in this topology."""
        host = unquote(topic.removeprefix(self._stem))
        if not self._topology.is_host(host):
            raise ValueError("the topology has no such host")
        if len(payload) > MAX_BYTES:
            raise ValueError(f"it is longer than {MAX_BYTES} bytes")
        body = _Body.model_validate_json(payload)
        counts = {}
        for vlan, ports, flows, elephants in body.counts:
            path = self._path(host, ports, vlan)
            if path in counts or not flows or elephants > flows:
                raise ValueError(f"the counts of the path {list(ports)} contradict each other")
            counts[path] = Count(path, flows, elephants)
        return UsageReport(host, body.serial, frozenset(counts.values()))

    def _follow(self, host: str, ports: tuple[int, ...], vlan: int) -> TreePath:
        try:
            path = Path.follow(self._topology, host, ports)
        except KeyError:
            raise ValueError(f"the topology has no path {list(ports)}") from None
        if path.end not in self._topology.tors or len(set(path.nodes)) < len(path.nodes):
            raise ValueError(f"{list(ports)} is no tree's path to a ToR")
        return TreePath(path.nodes, path.ports, vlan)
