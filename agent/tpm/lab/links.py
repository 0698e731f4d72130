"""What a lab's links do to frames: shape them, count them, and on request lose them."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from tpm.errors import InputError, unknown
from tpm.lab import classic_bpf as bpf
from tpm.lab.fabrics.base import fabric_of
from tpm.lab.lab import Lab, LabInterface
from tpm.lab.processes import batch, in_parallel, run
from tpm.lab.routed.control_traffic import CONTROL_TRAFFIC
from tpm.switches.namespace import call_in
from tpm.topology import Link, Port
from tpm.wire.format import SIGNAL_ETHERTYPE

# A shaper whose timer fires this late, on a busy machine, still makes up for it.
_BURST_S = 0.004
_BURST_FRAMES = 3  # so many may wait behind a single flow's burst, which is no standing queue
_LOSS_PRIORITY = 1
_ETHERNET_BYTES = 14
_DROP, _GO_ON = 2, bpf.MAX_WORD  # tc's verdicts


def links_between(lab: Lab, a: str, b: str) -> list[Link]:
    topology = lab.topology
    for node in (a, b):
        if node not in topology:
            raise InputError(unknown("node", node, topology.hosts + topology.switches))
    if links := topology.links_between(a, b):
        return links
    neighbours = ", ".join(dict.fromkeys(far.node for far in topology.peers(a).values()))
    raise InputError(f"no link joins {a} and {b}; {a} is cabled to {neighbours}")


def shape(lab: Lab) -> None:
    """Give each direction of each link its rate and queue. Signalling goes ahead of data."""
    scripts = defaultdict[str, list[str]](list)
    for link in lab.topology.links:
        if link.rate_bps:
            for namespace, name in map(lab.interface, link.ends):
                scripts[namespace] += [
                    f"qdisc replace dev {name} root handle 1: htb default 3",
                    *_classes(lab, name, link.rate_bps),
                    f"qdisc add dev {name} parent 1:2 pfifo limit 256",
                    f"qdisc add dev {name} parent 1:3 bfifo limit {lab.plan.queue_bytes}",
                    f"filter add dev {name} parent 1: protocol {SIGNAL_ETHERTYPE:#x} "
                    "u32 match u32 0 0 flowid 1:2",
                ]
    in_parallel(lambda namespace: batch("tc", namespace, scripts[namespace]), scripts)


def favour(lab: Lab, match: bpf.Program, protocol: str = "all") -> None:
    """Queue with the signalling, on every link, the frames that a program matches."""
    scripts = defaultdict[str, list[str]](list)
    for link in lab.topology.links:
        for namespace, name in map(lab.interface, link.ends if link.rate_bps else ()):
            place = f"dev {name} parent 1: protocol {protocol}"
            scripts[namespace].append(f"filter add {place} bpf {bpf.classifier(match)} flowid 1:2")
    in_parallel(lambda namespace: batch("tc", namespace, scripts[namespace]), scripts)


def reshape(lab: Lab, link: Link, rate_bps: int) -> None:
    for namespace, name in map(lab.interface, link.ends):
        batch("tc", namespace, _classes(lab, name, rate_bps))
    lab.rates_bps[str(lab.topology.links.index(link))] = rate_bps
    lab.save()


def set_carrier(lab: Lab, link: Link, up: bool) -> None:
    """Pull the cable, which both ends notice, or put it back."""
    for port in link.ends:
        if not lab.topology.is_host(port.node):
            namespace, name = lab.interface(port)
            batch("ip", namespace, [f"link set {name} {'up' if up else 'down'}"])
    place = lab.topology.links.index(link)
    lab.down_links = sorted({*lab.down_links} - {place} if up else {*lab.down_links, place})
    lab.save()
    fabric_of(lab).carrier_changed()


def set_loss(lab: Lab, ports: Iterable[Port], share: float, larger_than_bytes: int = 0) -> None:
    """Silently drop this share of the packets that leave by each port, or of the large ones.

    The size is a packet's without its Ethernet header, as an MTU counts it. Not every kernel has
    netem, so a classic BPF program makes the random choice.
    """
    program = bpf.bytecode(
        [
            *(CONTROL_TRAFFIC if lab.plan.routed else ()),
            "other",
            bpf.LOAD_LENGTH,
            bpf.if_above(larger_than_bytes + _ETHERNET_BYTES, otherwise="match"),
            bpf.LOAD_RANDOM,
            bpf.if_above(round(share * bpf.MAX_WORD), "match"),
            bpf.result(_DROP),
            "match",
            bpf.result(_GO_ON),
        ]
    )
    for port in ports:
        # A host would learn of a drop on its own interface, where the agent's program runs too.
        on_far_end = lab.plan.routed and lab.topology.is_host(port.node)
        namespace, name = lab.interface(lab.topology.peer(port) if on_far_end else port)
        hook = "ingress" if on_far_end else "egress"
        place = f"dev {name} {hook} priority {_LOSS_PRIORITY} handle 1 bpf"
        commands = [
            f"qdisc replace dev {name} clsact",
            f"filter replace {place} direct-action {program}",
        ]
        batch("tc", namespace, commands if share else [*commands, f"filter delete {place}"])


def sent_bytes(lab: Lab) -> dict[Port, int]:
    """The bytes that each port has sent so far."""
    ports = {lab.interface(port): port for link in lab.topology.links for port in link.ends}
    counts = {}
    for namespace in {interface.namespace for interface in ports}:
        table = call_in(namespace, Path("/proc/thread-self/net/dev").read_text)
        for line in table.splitlines()[2:]:
            name, _, columns = line.partition(":")
            counts[namespace, name.strip()] = int(columns.split()[8])
    return {port: counts[interface] for interface, port in ports.items()}


def queue_shares(lab: Lab, samples: int = 3) -> dict[Port, float]:
    """For each port, the share of a few looks in which data was waiting to leave by it."""
    ports = {lab.interface(port): port for link in lab.topology.links for port in link.ends}
    shares = dict.fromkeys(ports.values(), 0.0)
    for namespace in [*{interface.namespace for interface in ports}] * samples:
        for queue in json.loads(run(["tc", "-json", "-stats", "qdisc", "show"], namespace)):
            if queue["kind"] == "bfifo" and queue["backlog"] > _BURST_FRAMES * lab.plan.frame_bytes:
                shares[ports[LabInterface(namespace, queue["dev"])]] += 1 / samples
    return shares


def _classes(lab: Lab, name: str, rate_bps: int) -> Iterator[str]:
    """HTB classes: one for the link, and two that share its rate, with signalling ahead of data."""
    frame_bytes = lab.plan.frame_bytes
    burst = max(2 * frame_bytes, round(rate_bps / 8 * _BURST_S))
    limits = f"ceil {rate_bps} cburst {burst} quantum {frame_bytes}"
    place = f"dev {name} parent 1: classid 1:1"
    yield f"class replace {place} htb rate {rate_bps} burst {burst} {limits}"
    for priority, number in enumerate((2, 3)):
        place = f"dev {name} parent 1:1 classid 1:{number}"
        yield f"class replace {place} htb rate 1kbit burst 1 prio {priority} {limits}"
