"""Ordinary learning switches as one eBPF program, bpf/learning.c, whose structs these mirror."""

import struct
from collections import defaultdict
from collections.abc import Mapping, Set

from tpm.errors import InputError
from tpm.switches.loading import SwitchProgram, ifindexes
from tpm.topology import Port

MAX_PORTS = 512
_ADDRESSES_PER_DOMAIN = 1024
_MAX_ADDRESSES = 2**20

_INDEX = struct.Struct("=I")
_MEMBERSHIP = struct.Struct("=II")


def load_learning_switches(
    trunks: Mapping[Port, Set[int]], namespace: str | None, interfaces: Mapping[Port, str]
) -> None:
    """Start switching, given each switch port's VLANs (0 for untagged frames) and interface."""
    indexes = ifindexes(namespace, (interfaces[port] for port in trunks))
    domains = defaultdict(list)
    for port, vlans in trunks.items():
        for vlan in vlans:
            domains[port.node, vlan].append(indexes[interfaces[port]])
    for (switch, _), members in domains.items():
        if len(members) > MAX_PORTS:
            raise InputError(f"{switch} has {len(members)} ports; the limit is {MAX_PORTS}")
    sizes = {
        "domain_of": sum(map(len, domains.values())),
        "domains": len(domains),
        "sightings": min(len(domains) * _ADDRESSES_PER_DOMAIN, _MAX_ADDRESSES),
    }
    program = SwitchProgram("learning", sizes)
    for number, ((_, vlan), members) in enumerate(domains.items()):
        domain = _INDEX.pack(number)
        program.maps["domains"][domain] = b"".join(map(_INDEX.pack, [len(members), *members]))
        for ifindex in members:
            program.maps["domain_of"][_MEMBERSHIP.pack(ifindex, vlan)] = domain
    program.attach(namespace, indexes.values())
