"""The switches of a topology as one eBPF program, bpf/switch.c, whose structs these mirror."""

import struct
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, Self

from tpm.ebpf.maps import Map
from tpm.errors import TpmError
from tpm.switches.counters import Counters, Drop, Sent
from tpm.switches.loading import SwitchProgram, ifindexes
from tpm.switches.settings import SwitchSettings, Tuning, settings_of
from tpm.topology import Port, Topology
from tpm.wire.format import ADDRESS_BITS

_HANDLE_VERSION = 1
_REOPENED_MAPS = ("port_settings", "port_states", "drops")
_SLOT_PAIRS = 2**15

_INDEX = struct.Struct("=I")
_COUNT = struct.Struct("=Q")
_SWITCH = struct.Struct("=QB")  # the downward ports follow
_PORT_KEY = struct.Struct("=HH")
_PORT_SETTINGS = struct.Struct("=QQIII")
_PORT_STATE = struct.Struct("=QQI")  # the rest is the program's own
_PREFIX_KEY = struct.Struct("=IHB6s")
_PREFIX_SCOPE_BITS = 24  # a prefix is matched after its switch and table


class KernelSwitches:
    """Every switch of a topology, in one network namespace."""

    def __init__(self, topology: Topology, tuning: Tuning, maps: Mapping[str, Map]) -> None:
        self._topology = topology
        self._tuning = tuning
        self._maps = {name: maps[name] for name in _REOPENED_MAPS}

    @classmethod
    def load(
        cls,
        topology: Topology,
        namespace: str | None,
        interfaces: Mapping[Port, str],
        tuning: Tuning,
    ) -> Self:
        """Start switching between `interfaces`, which names one for each port of each switch."""
        settings = settings_of(topology, tuning)
        ports = [Port(switch, number) for switch in settings for number in settings[switch].ports]
        indexes = ifindexes(namespace, (interfaces[port] for port in ports))
        sizes = dict.fromkeys(("switch_of", "port_settings", "port_states"), len(ports)) | {
            "switches": len(settings),
            "prefixes": sum(len(each.downhill) + len(each.uphill) for each in settings.values()),
            "slots": len(settings) * _SLOT_PAIRS,
            "drops": len(settings) * len(Drop),
        }
        program = SwitchProgram("switch", sizes)
        for switch, its in settings.items():
            cabling = {n: indexes[interfaces[Port(switch, n)]] for n in its.ports}
            _fill(program.maps, its, cabling)
        program.attach(namespace, indexes.values())
        return cls(topology, tuning, program.maps)

    @property
    def handle(self) -> dict[str, Any]:
        """What `reopen` needs, fit for JSON."""
        ids = {name: each.id for name, each in self._maps.items()}
        return {"version": _HANDLE_VERSION, "tuning": asdict(self._tuning), "maps": ids}

    @classmethod
    def reopen(cls, topology: Topology, handle: Mapping[str, Any]) -> Self:
        if handle.get("version") != _HANDLE_VERSION:
            raise TpmError("another release loaded these switches; load them again")
        maps = {name: Map.reopen(map_id, name) for name, map_id in handle["maps"].items()}
        return cls(topology, Tuning(**handle["tuning"]), maps)

    def set_rate(self, port: Port, rate_bps: int | None) -> None:
        """Meter a switch's port against another rate. Shaping it is the caller's job."""
        settings = self._tuning.port(rate_bps)
        self._maps["port_settings"][self._key(port)] = _PORT_SETTINGS.pack(*settings)

    def counters(self, switch: str) -> Counters:
        states, drops = self._maps["port_states"], self._maps["drops"]
        first = self._topology.switch_index[switch] * len(Drop)
        return Counters(
            sent={
                number: Sent(*_PORT_STATE.unpack_from(states[self._key(Port(switch, number))])[:2])
                for number in self._topology.peers(switch)
            },
            dropped={
                reason: _COUNT.unpack(drops[_INDEX.pack(index)])[0]
                for index, reason in enumerate(Drop, first)
            },
        )

    def _key(self, port: Port) -> bytes:
        return _PORT_KEY.pack(self._topology.switch_index[port.node], port.number)


def _fill(maps: Mapping[str, Map], switch: SwitchSettings, cabling: Mapping[int, int]) -> None:
    down = bytes(switch.down_ports)
    maps["switches"][_INDEX.pack(switch.id)] = _SWITCH.pack(switch.epoch_rate, len(down)) + down
    for number, ifindex in cabling.items():
        key = _PORT_KEY.pack(switch.id, number)
        maps["switch_of"][_INDEX.pack(ifindex)] = _INDEX.pack(switch.id)
        maps["port_settings"][key] = _PORT_SETTINGS.pack(*switch.ports[number])
        maps["port_states"][key] = _PORT_STATE.pack(0, 0, ifindex)
    for table, entries in enumerate((switch.downhill, switch.uphill)):
        for prefix, length, port in entries:
            address = prefix.to_bytes(ADDRESS_BITS // 8)
            key = _PREFIX_KEY.pack(_PREFIX_SCOPE_BITS + length, switch.id, table, address)
            maps["prefixes"][key] = bytes([port])
