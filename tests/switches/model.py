"""What a network of switches does with a frame, in the fewest words and apart from the layers."""

from collections import Counter
from dataclasses import dataclass, field

from tpm.switches.counters import Drop
from tpm.topology import Port
from tpm.topology.addressing import addressing_of

DATA, SIGNAL = b"\x89\x4f", b"\x88\xb5"


@dataclass
class Outcome:
    delivered: Counter = field(default_factory=Counter)  # by host and frame
    dropped: Counter = field(default_factory=Counter)  # by switch and reason
    sent_frames: Counter = field(default_factory=Counter)  # by port
    sent_bytes: Counter = field(default_factory=Counter)


def unmeasured(frame):
    """The frame without the utilisation, elephants and queue of its stamped records."""
    frame = bytearray(frame)
    if frame[12:14] == SIGNAL:
        for start in range(30, 30 + 16 * frame[17], 16):
            frame[start + 4] = 0
            frame[start + 6 : start + 12] = bytes(6)
    return bytes(frame)


def predict(topology, host, frames):
    outcome = Outcome()
    arrivals = [(topology.tor_of(host), frame) for frame in frames]
    for node, frame in arrivals:
        if topology.is_host(node):
            outcome.delivered[node, unmeasured(frame)] += 1
            continue
        frame = bytearray(frame)
        step = {DATA: _data, SIGNAL: _signal}.get(bytes(frame[12:14]))
        ports = step(topology, node, frame) if step else Drop.FOREIGN
        if isinstance(ports, Drop):
            outcome.dropped[node, ports] += 1
            continue
        for port in (Port(node, number) for number in ports):
            outcome.sent_frames[port] += 1
            outcome.sent_bytes[port] += len(frame)
            arrivals.append((topology.peer(port).node, frame))
    return outcome


def _data(topology, switch, frame):
    word = int.from_bytes(frame[14:18])
    if len(frame) < 38 or word & 0xC03F0FFF != 0x00060103 or frame[18] != 1 or frame[21] > 12:
        return Drop.MALFORMED
    if word >> 22 & 63 < 2:
        return Drop.HOP_LIMIT
    frame[14:18] = (word - (1 << 22)).to_bytes(4)
    if frame[19] == 4:
        tables = addressing_of(topology)
        source, destination = int.from_bytes(frame[22:28]), int.from_bytes(frame[28:34])
        matches = [entry for entry in tables.downhill(switch) if entry.matches(destination)] or [
            entry for entry in tables.uphill(switch) if entry.matches(source)
        ]
        return [max(matches, key=lambda entry: entry.length).port] if matches else Drop.NO_PREFIX
    if frame[21] == 0:
        return Drop.EMPTY_ROUTE
    port = frame[22]
    if port == 255:
        return topology.down_ports(switch)
    frame[21:34] = bytes([frame[21] - 1, *frame[23:34], 0])
    return [port] if port in topology.peers(switch) else Drop.NO_SUCH_PORT


def _signal(topology, switch, frame):
    if len(frame) < 30:
        return Drop.MALFORMED
    version, _, count, cursor = frame[14:18]
    if version != 1 or not cursor <= count <= 90 or len(frame) < 30 + 16 * count:
        return Drop.MALFORMED
    for start in range(30 + 16 * cursor, 30 + 16 * count, 16):
        port, flags = frame[start : start + 2]
        if port not in topology.peers(switch):
            return Drop.NO_SUCH_PORT
        rate_bps = topology.link_at(Port(switch, port)).rate_bps or 0
        frame[start + 2 : start + 4] = topology.switch_index[switch].to_bytes(2)
        frame[start + 12 : start + 16] = (rate_bps // 1000).to_bytes(4)
        frame[17] += 1
        if not flags & 1:
            return [port]
    return Drop.EMPTY_ROUTE
