"""The compiled P4 program of bmv2/, and a switch's settings as its P4Runtime entities."""

import functools
import hashlib
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

from google.protobuf import text_format
from p4.v1 import p4runtime_pb2 as p4rt
from p4runtime_sh.context import Context, P4Type

from tpm.files import shipped
from tpm.switches.counters import Counters, Drop, Sent
from tpm.switches.settings import SwitchSettings

Message = Any  # of protobuf, whose generated classes have no types

_DOWNWARD = 1  # the multicast group that p4src/ingress.p4 floods by


class Pipeline:
    """Translates between our settings and counters and the P4Info's numbered entities."""

    def __init__(self) -> None:
        p4info = (shipped("bmv2") / "switch.p4info.txtpb").read_bytes()
        program = (shipped("bmv2") / "switch.json").read_bytes()
        self.config = p4rt.ForwardingPipelineConfig(p4_device_config=program)
        # A later compiler writes fields that our P4Runtime does not know, and does not need.
        text_format.Merge(p4info, self.config.p4info, allow_unknown_field=True)
        self.cookie = int.from_bytes(hashlib.sha256(p4info + program).digest()[:8])
        self.config.cookie.cookie = self.cookie
        self._names = Context()
        self._names.set_p4info(self.config.p4info)

    def entities(self, switch: SwitchSettings) -> Iterator[Message]:
        """All that should be installed in a switch."""
        own = {"switch_id": switch.id, "epoch_rate": switch.epoch_rate}
        for number, port in switch.ports.items():
            match = {"exact": {"value": _encode(number)}}
            yield self._entry("ports", match, "configure", own | port._asdict())
        for table, entries in (("downhill", switch.downhill), ("uphill", switch.uphill)):
            for entry in entries:
                prefix = {"lpm": {"value": _encode(entry.prefix), "prefix_len": entry.length}}
                yield self._entry(table, prefix, "leave_by", {"port": entry.port})
        replicas = [{"egress_port": port} for port in switch.down_ports]
        yield _group(multicast_group_id=_DOWNWARD, replicas=replicas)

    def wildcards(self) -> list[Message]:
        """What to read, to learn all that is installed."""
        return [p4rt.Entity(table_entry=p4rt.TableEntry()), _group(multicast_group_id=0)]

    def counter_cells(self, ports: Iterable[int]) -> list[Message]:
        """What to read for `counters`."""
        cells = [("sent", port) for port in ports] + [("drops", n) for n in range(len(Drop))]
        return [
            p4rt.Entity(counter_entry={"counter_id": self._counter(name), "index": {"index": n}})
            for name, n in cells
        ]

    def counters(self, cells: Iterable[Message]) -> Counters:
        sent, dropped = {}, {}
        for cell in (entity.counter_entry for entity in cells):
            if cell.counter_id == self._counter("sent"):
                sent[cell.index.index] = Sent(cell.data.packet_count, cell.data.byte_count)
            else:
                dropped[list(Drop)[cell.index.index]] = cell.data.packet_count
        return Counters(sent, dropped)

    def _counter(self, name: str) -> int:
        return int(self._names.get_obj_id(P4Type.counter, name))

    def _entry(
        self, table: str, match: dict[str, Any], action: str, arguments: Mapping[str, int]
    ) -> Message:
        """Each of the program's tables has a single key."""
        params = [
            {"param_id": self._names.get_param_id(action, name), "value": _encode(value)}
            for name, value in arguments.items()
        ]
        call = {"action_id": self._names.get_obj_id(P4Type.action, action), "params": params}
        entry = p4rt.TableEntry(
            table_id=self._names.get_obj_id(P4Type.table, table),
            match=[{"field_id": 1} | match],
            action={"action": call},
        )
        return p4rt.Entity(table_entry=entry)


@functools.cache
def shipped_pipeline() -> Pipeline:
    return Pipeline()


def difference(installed: Iterable[Message], desired: Iterable[Message]) -> list[Message]:
    """The updates that turn one set of entities into the other, and touch nothing else."""
    stale = {_key(entity): entity for entity in installed}
    updates = []
    for entity in desired:
        present = stale.pop(_key(entity), None)
        if present is None:
            updates.append(p4rt.Update(type=p4rt.Update.INSERT, entity=entity))
        elif _value(present) != _value(entity):
            updates.append(p4rt.Update(type=p4rt.Update.MODIFY, entity=entity))
    return updates + [p4rt.Update(type=p4rt.Update.DELETE, entity=e) for e in stale.values()]


# A server may pad the numbers that it returns, and reorder lists, so messages are not compared.


def _key(entity: Message) -> Hashable:
    if not entity.HasField("table_entry"):
        return int(entity.packet_replication_engine_entry.multicast_group_entry.multicast_group_id)
    fields = tuple(
        (int.from_bytes(field.exact.value or field.lpm.value), field.lpm.prefix_len)
        for field in entity.table_entry.match
    )
    return entity.table_entry.table_id, fields


def _value(entity: Message) -> object:
    if not entity.HasField("table_entry"):
        group = entity.packet_replication_engine_entry.multicast_group_entry
        return sorted((replica.egress_port, replica.instance) for replica in group.replicas)
    call = entity.table_entry.action.action
    return call.action_id, {param.param_id: int.from_bytes(param.value) for param in call.params}


def _group(**fields: Any) -> Message:
    group = p4rt.MulticastGroupEntry(**fields)
    return p4rt.Entity(packet_replication_engine_entry={"multicast_group_entry": group})


def _encode(number: int) -> bytes:
    """In as few bytes as hold it, which is P4Runtime's canonical form."""
    return number.to_bytes(max(1, (number.bit_length() + 7) // 8))
