"""The host's flows, from their pins' counters: which exist, how fast, and which are elephants."""

import itertools
import logging
from collections import Counter, deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

from tpm.edge.bridge import pins
from tpm.edge.bridge.encapsulations.base import Encapsulation
from tpm.edge.bridge.pipeline import ELEPHANT, FLOW_ID, VLAN
from tpm.ovs import codec
from tpm.ovs.dumps import Installed
from tpm.ovs.rules import Rule
from tpm.schemes.events import Flow, Move

log = logging.getLogger(__name__)

# OVS brings a rule's counters up to date about twice a second, so they rise in steps. A rate is
# taken between two steps that are at least this far apart, and is 0 after this long without one.
RATE_WINDOW_S = 0.9
IDLE_S = 1.25

# A stream of smaller frames, on average, is bare acknowledgements: it follows an elephant that
# goes the other way, and is not one.
ACKNOWLEDGEMENT_BYTES = 100

_PROTOCOLS = {1: "icmp", 6: "tcp", 17: "udp", 58: "icmpv6"}


@dataclass(slots=True)
class _Pin:
    flow: Flow
    match: bytes
    instructions: bytes
    host_port: int
    age_s: float
    steps: deque[tuple[float, int]] = field(default_factory=deque)
    """The pin's age and its bytes on the wire, each time that they were seen to have risen."""


class FlowTable:
    """The flows that leave this host, kept in step with the pins that OVS holds."""

    def __init__(self, encapsulation: Encapsulation, counters: Counter[str]) -> None:
        self._encapsulation = encapsulation
        self._counters = counters
        self._ids = itertools.count(1)
        self._by_match: dict[bytes, _Pin] = {}
        self._by_id: dict[int, _Pin] = {}
        self._flows: dict[int, Flow] = {}
        self.busy = False
        """Some flow is sending, or has just begun."""

    @property
    def flows(self) -> Collection[Flow]:
        return self._flows.values()

    def update(self, now_s: float, dump: Iterable[Installed]) -> list[bytes]:
        """Take in a dump of the pins, and return the messages that OVS needs as a result."""
        messages = []
        seen: dict[bytes, _Pin] = {}
        uplinks = self._encapsulation.live_uplinks()
        for entry in dump:
            pin = self._by_match.get(entry.match)
            if pin is None or entry.age_s < pin.age_s:
                pin = self._adopt(now_s, entry)
            elif entry.instructions != pin.instructions:
                self._reread(pin, entry)
            if pin is None or pin.flow.path.ports[0] not in uplinks:
                # Its next packet pins the flow anew, to one of the paths for new flows.
                messages.append(Rule(entry.table, entry.priority, entry.match, b"").delete())
                continue
            seen[entry.match] = pin
            pin.age_s = entry.age_s
            if entry.byte_count != pin.flow.sent_bytes:
                messages += self._count(pin, entry)
            elif pin.flow.rate_bps and entry.age_s - pin.steps[-1][0] > IDLE_S:
                pin.flow.rate_bps = 0.0
        self.busy = any(pin.flow.rate_bps or pin.age_s < IDLE_S for pin in seen.values())
        if seen != self._by_match:
            self._by_match = seen
            self._by_id = {pin.flow.id: pin for pin in seen.values()}
            self._flows = {pin.flow.id: pin.flow for pin in seen.values()}
        return messages

    def move(self, move: Move) -> list[bytes]:
        """Return the message that moves a flow, if it has not ended meanwhile."""
        pin = self._by_id.get(move.flow_id)
        if pin is None or pin.flow.path == move.path:
            return []
        log.info(
            "flow %d to %s moves to %s: %s",
            pin.flow.id,
            pin.flow.destination,
            move.path,
            move.reason,
        )
        pin.flow.path = move.path
        pin.flow.moves += 1
        self._counters["moves"] += 1
        return [self._repin(pin)]

    def describe(self, elephants_only: bool = False) -> list[dict[str, Any]]:
        wanted = (pin for pin in self._by_id.values() if pin.flow.elephant or not elephants_only)
        return [_describe(pin) for pin in sorted(wanted, key=lambda pin: -pin.flow.sent_bytes)]

    def _adopt(self, now_s: float, entry: Installed) -> _Pin | None:
        """Take up a pin, unless it was made under another topology or encapsulation."""
        locator = pins.locator_of(entry.match)
        destination = locator and locator.host(self._encapsulation.topology)
        label = pins.label_of(entry.instructions)
        if locator is None or destination is None or label is None:
            return None
        if (path := self._encapsulation.path(label, destination)) is None:
            return None
        flow = Flow(next(self._ids), destination, path, started_s=now_s - entry.age_s)
        flow.elephant = bool(ELEPHANT.get(label))
        self._counters["flows"] += 1
        return _Pin(
            flow, entry.match, entry.instructions, locator.port, entry.age_s, deque([(0, 0)])
        )

    def _reread(self, pin: _Pin, entry: Installed) -> None:
        """What OVS holds is the truth, whether or not it is what was last asked for."""
        pin.instructions = entry.instructions
        label = pins.label_of(entry.instructions) or 0
        pin.flow.path = self._encapsulation.path(label, pin.flow.destination) or pin.flow.path

    def _count(self, pin: _Pin, entry: Installed) -> list[bytes]:
        flow, steps = pin.flow, pin.steps
        flow.sent_bytes = entry.byte_count
        wire_bytes = entry.byte_count + entry.packet_count * self._encapsulation.overhead_bytes
        if not flow.rate_bps and len(steps) > 1:
            # After a pause, the bytes were sent within the last step and not over the whole pause.
            pin.steps = steps = deque([(entry.age_s - RATE_WINDOW_S / 2, steps[-1][1])])
        while len(steps) > 1 and entry.age_s - steps[1][0] >= RATE_WINDOW_S:
            steps.popleft()
        then_s, then_bytes = steps[0]
        flow.rate_bps = 8 * (wire_bytes - then_bytes) / max(entry.age_s - then_s, 0.001)
        steps.append((entry.age_s, wire_bytes))

        if flow.elephant or entry.byte_count <= entry.packet_count * ACKNOWLEDGEMENT_BYTES:
            return []
        if not self._encapsulation.config.settings.is_elephant(entry.byte_count, entry.age_s):
            return []
        flow.elephant = True
        self._counters["elephants"] += 1
        return [self._repin(pin)]

    def _repin(self, pin: _Pin) -> bytes:
        flow = pin.flow
        label = self._encapsulation.label(flow.path, pin.host_port)
        if flow.elephant:
            label |= ELEPHANT.put(1) | flow.id & FLOW_ID.mask
        pin.instructions = b""  # so that the next dump is read, and confirms this
        return pins.repin(pin.match, label)


def _describe(pin: _Pin) -> dict[str, Any]:
    flow, fields = pin.flow, codec.read_match(pin.match)
    protocol = _PROTOCOLS.get(fields["ip_proto"], str(fields["ip_proto"]))
    family = "ipv4" if "ipv4_src" in fields else "ipv6"
    return {
        "id": flow.id,
        "vlan": VLAN.get(codec.find_register(pin.match, VLAN.field) or 0),
        "protocol": protocol,
        "src": fields[f"{family}_src"],
        "src_port": fields.get(f"{protocol}_src"),
        "dst": fields[f"{family}_dst"],
        "dst_port": fields.get(f"{protocol}_dst"),
        "host": flow.destination,
        "path": [*flow.path.nodes, flow.destination],
        "port_address": [*flow.path.ports, pin.host_port],
        "bytes": flow.sent_bytes,
        "rate_bps": round(flow.rate_bps),
        "age_s": round(pin.age_s, 3),
        "elephant": flow.elephant,
        "moves": flow.moves,
    }
