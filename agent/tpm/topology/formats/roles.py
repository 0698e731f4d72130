"""Which devices of a cabling plan are hosts, which are switches, and which are not in the fabric.

A plan also lists the management network. That reaches every device in two hops, so it would hold
all the shortest paths, and is left out.

Where the file gives no role, a device's name decides, then its interfaces' names, and then its
cables: a device that is cabled to one or two switches, and to nothing else, is a host.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

from tpm.notes import count_of, some_of
from tpm.topology.formats.cabling import Cable, End, Node, assemble
from tpm.topology.formats.source import Source
from tpm.topology.graph import Topology


class Role(Enum):
    OUTSIDE = auto()
    SWITCH = auto()
    HOST = auto()


class CabledDevice(NamedTuple):
    line: int
    role: Role | None = None


_WORDS = {
    Role.OUTSIDE: "oob mgmt management fake pdu",
    Role.SWITCH: "switch sw leaf spine superspine tor agg aggregation core border exit router rtr",
    Role.HOST: "host endhost server srv hypervisor hv compute client pc worker gpu vm",
}
_SWITCH_INTERFACE = re.compile(r"swp\d|ethernet\d|et\d|e\d+-\d|.*\d/\d", re.IGNORECASE)
_MANAGEMENT_INTERFACE = re.compile(r"mgmt|management|ilo|idrac|ipmi|bmc|cimc|fxp0", re.IGNORECASE)


def role_named(text: str) -> Role | None:
    """The role that the text's words name. The last decides, so `leaf1-host2` is a host."""
    words = (word.removesuffix("s") for word in re.findall(r"[a-z]+", text.lower()))
    named = [role for word in words for role, names in _WORDS.items() if word in names.split()]
    return Role.OUTSIDE if Role.OUTSIDE in named else next(reversed(named), None)


def build_fabric(
    source: Source, devices: Mapping[str, CabledDevice], cables: Sequence[Cable]
) -> Topology:
    """Leave out what is no part of the fabric, and guess the roles that the file does not give."""
    source.check_count(len(devices), "nodes")
    source.check_count(len(cables), "links")
    roles = {name: device.role or role_of_name(name) for name, device in devices.items()}
    if outside := [name for name, role in roles.items() if role is Role.OUTSIDE]:
        source.note(f"left out with their cables, as no part of the fabric: {some_of(outside)}")
    roles = {name: role for name, role in roles.items() if role is not Role.OUTSIDE}
    if not roles:
        raise source.error("the file has no hosts or switches")
    left_out = set(outside)
    cables = [cable for cable in cables if not {cable.a.node, cable.b.node} & left_out]

    cumulus = {end.node for end in _ends(cables) if (end.interface or "").startswith("swp")}
    management = [
        cable
        for cable in cables
        for end in (cable.a, cable.b)
        if _MANAGEMENT_INTERFACE.match(end.interface or "")
        or (end.interface == "eth0" and end.node in cumulus)
    ]
    cables = leave_out(source, cables, management, "on a management port")
    loops = [cable for cable in cables if cable.a.node == cable.b.node]
    cables = leave_out(source, cables, loops, "from a device to itself")

    hosts = _find_hosts(roles, cables)
    if guessed := [name for name in roles if devices[name].role is None]:
        taken = {
            "hosts": some_of(name for name in guessed if name in hosts),
            "switches": some_of(name for name in guessed if name not in hosts),
        }
        listed = "; ".join(f"as {kind}, {names}" for kind, names in taken.items() if names)
        source.note(f"roles are guessed: {listed}. `tpmctl topo export` gives a file to correct")
    direct = [cable for cable in cables if cable.a.node in hosts and cable.b.node in hosts]
    cables = leave_out(source, cables, direct, "between two hosts")

    cabled = {end.node for end in _ends(cables)}
    if cables and (idle := [name for name in roles if name not in cabled]):
        source.note(f"left out, as they have no link: {some_of(idle)}")
    kept = [name for name in roles if name in cabled or not cables]
    return assemble(source, [Node(n, n in hosts, devices[n].line) for n in kept], cables)


def leave_out(
    source: Source, cables: Sequence[Cable], unwanted: Sequence[Cable], which: str
) -> list[Cable]:
    """The other cables, with a note about the unwanted ones."""
    dropped = set(unwanted)
    if dropped:
        source.note(f"left out: {count_of(len(dropped), 'link')} {which}", unwanted[0].line)
    return [cable for cable in cables if cable not in dropped]


def role_of_name(name: str) -> Role | None:
    return Role.HOST if re.fullmatch(r"h\d+", name, re.IGNORECASE) else role_named(name)


def _find_hosts(roles: Mapping[str, Role | None], cables: Sequence[Cable]) -> set[str]:
    neighbours: defaultdict[str, list[str]] = defaultdict(list)
    for cable in cables:
        neighbours[cable.a.node].append(cable.b.node)
        neighbours[cable.b.node].append(cable.a.node)
    interfaces = [(end.node, end.interface) for end in _ends(cables) if end.interface]
    hosts = {name for name, role in roles.items() if role is Role.HOST}
    switches = {name for name, role in roles.items() if role is Role.SWITCH}
    switches |= {node for node, name in interfaces if _SWITCH_INTERFACE.match(name)} - hosts
    # A drawing names no interfaces, and there a node with one edge is as likely a remote site.
    for node in sorted({node for node, _ in interfaces} - switches - hosts):
        peers = neighbours[node]
        is_stub = len(peers) == 1 and len(neighbours[peers[0]]) > 1 and peers[0] not in hosts
        if is_stub or (len(set(peers)) <= 2 and set(peers) <= switches):
            hosts.add(node)
    return hosts


def _ends(cables: Sequence[Cable]) -> list[End]:
    return [end for cable in cables for end in (cable.a, cable.b)]
