"""What a lab's links do to frames: shape them, count them, and on request lose them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from tpm.errors import InputError, unknown
from tpm.lab.fabrics.base import fabric_of
from tpm.lab.lab import Lab
from tpm.lab.processes import batch, in_parallel
from tpm.switches.namespace import call_in
from tpm.topology import Link, Port
from tpm.wire.format import SIGNAL_ETHERTYPE

# A shaper whose timer fires this late, on a busy machine, still makes up for it.
_BURST_S = 0.004
_LOSS_PRIORITY = 1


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


def set_loss(lab: Lab, ports: Iterable[Port], share: float) -> None:
    """Silently drop this share of the frames that leave by each port.

    Not every kernel has netem, so a classic BPF program draws the lots.
    """
    load_random, jump_if_above, stop = 0x20, 0x25, 0x06
    random_word, drop, go_on = 0xFFFF_F038, 2, 0xFFFF_FFFF
    program = [
        (load_random, 0, 0, random_word),
        (jump_if_above, 1, 0, round(share * 0xFFFF_FFFF)),
        (stop, 0, 0, drop),
        (stop, 0, 0, go_on),
    ]
    bytecode = ",".join([str(len(program)), *(" ".join(map(str, step)) for step in program)])
    for namespace, name in map(lab.interface, ports):
        place = f"dev {name} egress priority {_LOSS_PRIORITY} handle 1 bpf"
        commands = [
            f"qdisc replace dev {name} clsact",
            f"filter replace {place} direct-action bytecode '{bytecode}'",
        ]
        batch("tc", namespace, commands if share else [*commands, f"filter delete {place}"])


def sent_bytes(lab: Lab) -> dict[Port, int]:
    """What has left by each port so far."""
    ports = {lab.interface(port): port for link in lab.topology.links for port in link.ends}
    counts = {}
    for namespace in {interface.namespace for interface in ports}:
        table = call_in(namespace, Path("/proc/thread-self/net/dev").read_text)
        for line in table.splitlines()[2:]:
            name, _, columns = line.partition(":")
            counts[namespace, name.strip()] = int(columns.split()[8])
    return {port: counts[interface] for interface, port in ports.items()}


def _classes(lab: Lab, name: str, rate_bps: int) -> Iterator[str]:
    """The link, and under it signalling and data, which both borrow all of their rate from it."""
    frame_bytes = lab.plan.frame_bytes
    burst = max(2 * frame_bytes, round(rate_bps / 8 * _BURST_S))
    limits = f"ceil {rate_bps} cburst {burst} quantum {frame_bytes}"
    place = f"dev {name} parent 1: classid 1:1"
    yield f"class replace {place} htb rate {rate_bps} burst {burst} {limits}"
    for priority, number in enumerate((2, 3)):
        place = f"dev {name} parent 1:1 classid 1:{number}"
        yield f"class replace {place} htb rate 1kbit burst 1 prio {priority} {limits}"
