"""Making a namespace a router whose ECMP follows each packet's own headers, as a switch's does."""

import random
from pathlib import Path

from tpm.lab.cabling import set_sysctls
from tpm.lab.lab import Lab
from tpm.topology import Port

# Policy 1 would reuse the hash that the sender stored with the packet, at every hop.
_HASH_CHOSEN_FIELDS = 3
_ADDRESSES, _PROTOCOL, _SOURCE_PORT, _DESTINATION_PORT = 0x03, 0x04, 0x10, 0x20
_FIVE_TUPLE = _ADDRESSES | _PROTOCOL | _SOURCE_PORT | _DESTINATION_PORT
# A tunnel's protocol and destination port never vary, so to leave them out acts as a seed does.
_FIELDS_BY_TIER = [
    _FIVE_TUPLE & ~left_out
    for left_out in (0, _PROTOCOL, _DESTINATION_PORT, _PROTOCOL | _DESTINATION_PORT)
]


def has_hash_seeds() -> bool:
    """Linux has them from 6.11."""
    return Path("/proc/sys/net/ipv4/fib_multipath_hash_seed").exists()


def hash_settings(lab: Lab, node: str) -> dict[str, int]:
    """Routers that hash alike choose alike, which leaves some paths unused. So each differs."""
    tier = lab.topology.levels[node]
    fields = _FIVE_TUPLE if has_hash_seeds() else _FIELDS_BY_TIER[tier % len(_FIELDS_BY_TIER)]
    settings = {}
    if has_hash_seeds():  # it serves IPv6 too
        seed = random.Random(f"{lab.plan.seed}/{node}").randrange(1, 2**31)
        settings["ipv4/fib_multipath_hash_seed"] = seed
    for family in ("ipv4", "ipv6"):
        settings[f"{family}/fib_multipath_hash_policy"] = _HASH_CHOSEN_FIELDS
        settings[f"{family}/fib_multipath_hash_fields"] = fields
    return settings


def accept_any_source(lab: Lab, node: str) -> dict[str, int]:
    """A namespace inherits this machine's reverse-path filter, which ECMP would trip."""
    names = (lab.interface(Port(node, number)).name for number in lab.topology.peers(node))
    return {f"ipv4/conf/{name}/rp_filter": 0 for name in ("all", "default", *names)}


def start_forwarding(lab: Lab, switch: str) -> None:
    """The limits on ICMP stay as Linux sets them."""
    settings = {
        "ipv4/ip_forward": 1,
        "ipv6/conf/all/forwarding": 1,
        "ipv4/icmp_errors_use_inbound_ifaddr": 1,  # as hardware and SONiC answer
        "ipv4/ip_early_demux": 0,  # a router has no socket to look for, and the lab little CPU
    }
    settings |= accept_any_source(lab, switch) | hash_settings(lab, switch)
    set_sysctls(lab.namespace_of(switch), settings)
