"""What `tpmctl lab status` shows."""

from typing import Any

from tpm.lab.broker import Broker
from tpm.lab.fabrics.base import fabric_type
from tpm.lab.lab import Lab
from tpm.lab.plan import LabPlan
from tpm.lab.routed.addresses import Addresses


def status_of(lab: Lab) -> dict[str, Any]:
    plan, broker = lab.plan, Broker(lab).daemon.process
    addresses = Addresses(plan) if plan.routed else None
    return {
        "name": lab.name,
        "directory": str(lab.directory),
        "topology": plan.topology.name,
        "scheme": str(plan.scheme),
        "scaled_settings": scaled_settings(plan),
        "fabric": plan.fabric,
        "mtu": plan.mtu,
        "tenant_mtu": plan.tenant_mtu,
        "broker_pid": broker and broker.pid,
        "routed": plan.routed and vars(plan.routed),
        "hosts": [_host(lab, host, addresses) for host in plan.topology.hosts],
        "switches": [
            {
                "name": switch,
                "namespace": lab.namespace_of(switch),
                "loopback": addresses and addresses.loopback(switch),
            }
            for switch in plan.topology.switches
        ],
        "links": [
            {
                "a": link.a,
                "b": link.b,
                "rate_bps": lab.rate_bps(link),
                "a_interface": lab.interface(link.ends[0]).name,
                "b_interface": lab.interface(link.ends[1]).name,
                "a_address": addresses and addresses.of_port(link.ends[0]),
                "b_address": addresses and addresses.of_port(link.ends[1]),
                "up": place not in lab.down_links,
            }
            for place, link in enumerate(plan.topology.links)
        ],
    }


def scaled_settings(plan: LabPlan) -> dict[str, Any]:
    """The scheme's defaults that the lab has replaced, because its links are slow."""
    scaled = fabric_type(plan.fabric, plan.scheme.name).scaled_settings(plan)
    return {key: value for key, value in scaled.items() if key not in plan.scheme.overrides}


def _host(lab: Lab, host: str, addresses: Addresses | None) -> dict[str, Any]:
    agent = lab.daemon("tpm-agent", host).process
    return {
        "name": host,
        "agent_pid": agent and agent.pid,
        "namespace": lab.namespace_of(host),
        "directory": str(lab.node_directory(host)),
        "tenant_namespace": lab.tenant_namespace(host),
        "tenant_address": lab.tenant_address(host),
        "tunnel_endpoint": addresses and addresses.endpoint(host),
    }
