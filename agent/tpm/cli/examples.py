"""What tpmctl's help shows below the options: each command's examples, and the schemes it takes."""

from collections.abc import Iterable
from textwrap import wrap

from tpm.schemes.controller.routing.registry import ROUTERS
from tpm.schemes.registry import SCHEMES


def _listed(heading: str, names: Iterable[str]) -> str:
    """A paragraph that starts with \\b is printed as it is, so no name is split at its hyphen."""
    lines = wrap(", ".join(names), 74, break_on_hyphens=False)
    return "\n  ".join([f"\b\n{heading}:", *lines]) + "\n\n"


_ON_HOSTS = _listed("Schemes that run on hosts", SCHEMES)
SIMULATED_SCHEMES = _ON_HOSTS + _listed(
    "For comparison", ["hedera-gff", "hedera-sa", "letflow", "best-placement"]
)
LAB_SCHEMES = (
    _ON_HOSTS
    + _listed("In the controller, with --fabric ovs", ROUTERS)
    + _listed("On Linux routers", ["linux-ecmp", "mptcp"])
)

EXAMPLES = {
    "": ["tpmctl sim fattree:4", "tpmctl sim --help"],
    "bench": [
        "tpmctl bench fattree:4 --schemes ecmp,pflbs,adaptive",
        "tpmctl bench leafspine:2,2,2 --traffic stride:2 --seeds 3 --report out",
    ],
    "sim": [
        "tpmctl sim fattree:8 --schemes ecmp,hedera-sa,adaptive --seeds 3",
        "tpmctl sim fattree:4 --traffic random --sizes lognormal:11,2 --report out",
        "tpmctl sim fattree:4 --link a0,c0=down@10",
    ],
    "status": ["tpmctl status"],
    "flows": ["tpmctl flows --elephants"],
    "paths": ["tpmctl paths h5"],
    "fabric": ["tpmctl fabric", "tpmctl fabric --page fabric.html"],
    "top": ["tpmctl top --interval 2"],
    "doctor": ["tpmctl doctor --config /etc/tpm-agent/agent.toml"],
    "install": ["tpmctl install", "tpmctl install --root /mnt/image"],
    "probe": ["tpmctl probe h5 --count 3", "tpmctl probe c0 --from h0 --pcap query.pcap"],
    "decode": [
        "tpmctl decode query.pcap --topology fattree:4",
        "tcpdump -U -w - -i eth1 | tpmctl decode -",
    ],
    "trees": ["tpmctl trees fattree:4 --vlans 100-131 -o plan.json --draw trees.svg"],
    "wan": [
        "tpmctl wan jellyfish:12,4,12 --rate 10G --load 0.95",
        "tpmctl wan Abilene.gml --demands demands.csv --propagation --report out",
    ],
    "topo show": ["tpmctl topo show fattree:4"],
    "topo export": ["tpmctl topo export leafspine:4,2,8 --rate 25G > site.yaml"],
    "topo paths": ["tpmctl topo paths fattree:4 h0 h5"],
    "lab up": ["tpmctl lab up leafspine:2,2,2 --scheme pflbs --rate 10M"],
    "lab status": ["tpmctl lab status --json"],
    "lab exec": ["tpmctl lab exec h0 -- tpmctl flows", "tpmctl lab exec h0 --tenant -- ip address"],
    "lab link": ["tpmctl lab link l0 s0 blackhole", "tpmctl lab link l0 s0 --loss 0.2 --one-way"],
    "lab agent": ["tpmctl lab agent h0 stop"],
    "lab broker": ["tpmctl lab broker stop"],
    "lab down": ["tpmctl lab down"],
    "reproduce tpm": ["tpmctl reproduce tpm --seeds 5"],
    "reproduce dard": ["tpmctl reproduce dard --largest 4"],
    "reproduce pflbs": ["tpmctl reproduce pflbs --arity 8 --enterprise websearch.cdf"],
    "reproduce dfsm": ["tpmctl reproduce dfsm B4.json"],
    "reproduce reroute": ["tpmctl reproduce reroute --seeds 2"],
}
