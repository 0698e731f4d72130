"""FRR on each router: unnumbered eBGP, with an AS of the router's own, as in RFC 7938."""

import json
import shutil
from pathlib import Path

from tpm.errors import SetupError
from tpm.lab.lab import Lab
from tpm.lab.processes import in_parallel, run
from tpm.lab.routed.addresses import Addresses
from tpm.lab.routed.underlay import Underlay
from tpm.topology import Port

_DAEMONS = Path("/usr/lib/frr")
_USER = "frr"
_FIRST_AS = 4_200_000_000

# Each router has FRR's folders to itself, and so meets no FRR that runs on this machine. FRR also
# keeps buffers in /var/tmp, which it would leave behind when the lab kills it. Only the daemon sees
# these mounts, as `ip netns exec` gives it mounts of its own.
_IN_OWN_FOLDERS = """set -e
mkdir -p /run/frr
for folder in /etc/frr /run/frr /var/lib/frr; do
    [ ! -d $folder ] || mount --bind "$0" $folder
done
mount -t tmpfs tmpfs /var/tmp
exec "$@"
"""


def require_frr() -> None:
    if not (_DAEMONS / "bgpd").exists():
        raise SetupError("FRR is not installed; run `make setup`, or install frr")


class Bgp:
    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._addresses = Addresses(lab.plan)

    def start(self) -> None:
        """Return once each router has a route to each host over all shortest paths."""
        switches = self._lab.topology.switches
        in_parallel(self._start_router, switches)
        in_parallel(self._wait_for_routes, switches)

    def _start_router(self, switch: str) -> None:
        directory = self._lab.node_directory(switch)
        directory.mkdir(exist_ok=True)
        shutil.chown(directory, _USER, _USER)
        for program, lines in (
            ("zebra", self._zebra_configuration(switch)),
            ("bgpd", self._bgp_configuration(switch)),
        ):
            (directory / f"{program}.conf").write_text("".join(f"{line}\n" for line in lines))
        if (_DAEMONS / "mgmtd").exists():  # from FRR 10, it reads zebra's file for it
            self._start_daemon(switch, "mgmtd", "mgmtd_be.sock")
        self._start_daemon(switch, "zebra", "zserv.api")
        self._start_daemon(switch, "bgpd", "bgpd.vty")

    def _start_daemon(self, switch: str, program: str, socket: str) -> None:
        directory, daemon = self._lab.node_directory(switch), self._lab.daemon(program, switch)
        options = "--vty_port=0", "--profile=datacenter", "--log=stdout", "--log-level=warnings"
        command = ["sh", "-c", _IN_OWN_FOLDERS, str(directory), str(_DAEMONS / program), *options]
        daemon.start(command, self._lab.namespace_of(switch))
        daemon.wait_until((directory / socket).exists, "listen")

    def _zebra_configuration(self, switch: str) -> list[str]:
        return [
            # FRR 8 never puts a next hop back into the kernel's group after its link was down.
            "no zebra nexthop kernel enable",
            # What a router sends, its ICMP errors too, comes from its loopback.
            "route-map FROM-LOOPBACK permit 10",
            f" set src {self._addresses.loopback(switch)}",
            f"{'ipv6' if self._addresses.ipv6 else 'ip'} protocol bgp route-map FROM-LOOPBACK",
        ]

    def _bgp_configuration(self, switch: str) -> list[str]:
        lab, topology = self._lab, self._lab.topology
        neighbours = [
            lab.interface(Port(switch, number)).name
            for number, far in topology.peers(switch).items()
            if not topology.is_host(far.node)
        ]
        return [
            f"router bgp {_FIRST_AS + topology.switch_index[switch]}",
            f" bgp router-id {self._addresses.router_id(switch)}",
            " no bgp default ipv4-unicast",
            " bgp bestpath as-path multipath-relax",
            " neighbor FABRIC peer-group",
            " neighbor FABRIC remote-as external",
            " neighbor FABRIC timers connect 1",
            *(f" neighbor {name} interface peer-group FABRIC" for name in neighbours),
            f" address-family {'ipv6' if self._addresses.ipv6 else 'ipv4'} unicast",
            "  neighbor FABRIC activate",
            "  redistribute connected",
            "  redistribute kernel",
        ]

    def _wait_for_routes(self, switch: str) -> None:
        namespace, underlay = self._lab.namespace_of(switch), Underlay(self._lab)
        wanted = {
            self._addresses.endpoint(host): {self._lab.interface(port).name for port in ports}
            for host, ports in underlay.exits(switch).items()
        }

        def converged() -> bool:
            questions = "".join(f"route get fibmatch {endpoint}\n" for endpoint in wanted)
            ask = ["ip", "-netns", namespace, "-json", "-force", "-batch", "-"]
            answers = run(ask, stdin=questions, check=False).splitlines()
            routes = [route for answer in answers for route in json.loads(answer)]
            # mgmtd may hand zebra the route map that sets the source after BGP's routes have come.
            if any(route.get("protocol") == "bgp" and "prefsrc" not in route for route in routes):
                return False
            found = [{hop["dev"] for hop in route.get("nexthops", [route])} for route in routes]
            return found == list(wanted.values())

        self._lab.daemon("bgpd", switch).wait_until(converged, "learn its routes")
