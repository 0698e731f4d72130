"""What routers say to their neighbours: ARP, neighbour discovery and unnumbered BGP.

It goes ahead of data, as on real routers. Silent faults spare it, so routing calls them healthy.
"""

from tpm.lab.classic_bpf import Program, if_above, if_equal, load_byte, load_half

_ETHERTYPE, _NEXT_HEADER, _SOURCE, _ICMP_TYPE = 12, 20, 22, 54  # offsets in the frame
_ARP, _IPV6, _ICMPV6, _LINK_LOCAL = 0x0806, 0x86DD, 58, 0xFE80
_LAST_ECHO_TYPE = 129  # the types above it never leave their link

CONTROL_TRAFFIC: Program = [
    load_half(_ETHERTYPE),
    if_equal(_ARP, "match"),
    if_equal(_IPV6, otherwise="other"),
    load_half(_SOURCE),
    if_equal(_LINK_LOCAL, "match"),
    load_byte(_NEXT_HEADER),
    if_equal(_ICMPV6, otherwise="other"),
    load_byte(_ICMP_TYPE),
    if_above(_LAST_ECHO_TYPE, "match", "other"),
]
