"""The fabric that most data centres have: routers with ECMP, under an overlay on the hosts.

    tenant --- [ overlay ] uplink0 --- [ router ] --- [ router ] --- ...

Nothing in it knows the agent, which can only change a tunnel packet's source port.
"""

import socket
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from tpm.errors import InputError
from tpm.lab import broker, links
from tpm.lab.fabrics import mptcp
from tpm.lab.fabrics.base import Baseline, Fabric
from tpm.lab.lab import Lab
from tpm.lab.plan import LabPlan, RoutedOptions
from tpm.lab.processes import batch, in_parallel, require_programs
from tpm.lab.routed import bgp
from tpm.lab.routed.control_traffic import CONTROL_TRAFFIC
from tpm.lab.routed.overlay import Overlay
from tpm.lab.routed.ovn import Ovn
from tpm.lab.routed.underlay import Underlay
from tpm.lab.routed.vxlan import Vxlan
from tpm.schemes.registry import SCHEMES, scheme_type
from tpm.topology import Topology

_OVERLAYS: dict[str, type[Overlay]] = {"vxlan": Vxlan, "ovn": Ovn}
_PLAIN_ECMP = "ecmp"
_IPV6_MIN_MTU = 1280


class RoutedFabric(Fabric):
    default_options = RoutedOptions()

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        assert lab.plan.routed
        self.options = lab.plan.routed
        self.overlay = _OVERLAYS[self.options.overlay](lab)
        self._mptcp = lab.plan.scheme.name == mptcp.SCHEME
        self.socket_protocol = socket.IPPROTO_MPTCP if self._mptcp else 0

    @classmethod
    def schemes(cls) -> Collection[str]:
        return [mptcp.SCHEME, *(name for name in SCHEMES if not scheme_type(name).needs_topology)]

    @classmethod
    def runs_agents(cls, scheme: str) -> bool:
        return scheme not in (_PLAIN_ECMP, mptcp.SCHEME)

    @classmethod
    def overhead_bytes(cls, options: RoutedOptions | None) -> int:
        assert options
        return _OVERLAYS[options.overlay].header_bytes + (40 if options.underlay == "ipv6" else 20)

    @classmethod
    def check_cabling(cls, topology: Topology, host: str, scheme: str) -> None:
        """How many links a host may have depends on the overlay, so `check` sees to it."""

    @classmethod
    def check(cls, plan: LabPlan) -> None:
        assert plan.routed
        overlay = _OVERLAYS[plan.routed.overlay]
        for host in plan.topology.hosts:
            if (count := len(plan.topology.peers(host))) > overlay.max_uplinks:
                limit = f"--overlay {plan.routed.overlay} takes {overlay.max_uplinks} at most"
                raise InputError(f"{host} has {count} links, and {limit}", plan.topology.name)
        if plan.routed.underlay == "ipv6" and plan.mtu < _IPV6_MIN_MTU:
            raise InputError(f"an IPv6 underlay needs --mtu {_IPV6_MIN_MTU} or more")
        require_programs(overlay.programs)
        if plan.routed.routing == "bgp":
            if plan.mtu < _IPV6_MIN_MTU:
                raise InputError(f"unnumbered BGP runs on IPv6, which needs --mtu {_IPV6_MIN_MTU}")
            bgp.require_frr()
        if not cls.runs_agents(plan.scheme.name):
            mptcp.check_without_agent(plan.scheme)
            return
        plan.scheme.settings()
        if plan.routed.broker:
            require_programs(broker.PROGRAMS)

    @classmethod
    def baseline(cls, plan: LabPlan) -> Baseline:
        assert plan.routed
        options = replace(plan.routed, routing="static", agents="all")
        if plan.scheme.name == mptcp.SCHEME:
            return Baseline(f"non-blocking ({mptcp.SCHEME})", plan.fabric, mptcp.SCHEME, options)
        return Baseline(fabric=plan.fabric, scheme=_PLAIN_ECMP, routed=options)

    @classmethod
    def scaled_settings(cls, plan: LabPlan) -> dict[str, Any]:
        """None: the agent derives its timers from the rate that it is told."""
        return {}

    def switch_namespaces(self) -> dict[str, str]:
        lab = self.lab
        return {switch: lab.namespace(lab.short_name(switch)) for switch in lab.topology.switches}

    def start(self) -> None:
        lab, hosts, underlay = self.lab, self.lab.topology.hosts, Underlay(self.lab)
        links.favour(lab, CONTROL_TRAFFIC)
        in_parallel(underlay.start_router, lab.topology.switches)
        if self.options.routing == "bgp":
            bgp.Bgp(lab).start()
        self.overlay.prepare()
        in_parallel(lambda h: underlay.start_host(h, self.overlay.underlay_devices(h)), hosts)
        self.overlay.start()
        if self._mptcp:
            in_parallel(
                lambda h: batch("ip", lab.tenant_namespace(h), mptcp.add_subflows(lab, h)), hosts
            )
        if self.options.broker and self.runs_agents(lab.plan.scheme.name):
            broker.Broker(lab).start()

    def environment(self) -> dict[str, str]:
        return self.overlay.environment()

    def carrier_changed(self) -> None:
        topology, underlay = self.lab.topology, Underlay(self.lab)
        in_parallel(underlay.route_router, topology.switches)
        for host in topology.hosts:
            if len(topology.peers(host)) > 1:
                underlay.route_host(host, self.overlay.underlay_devices(host))
