"""A lab's namespaces, the veth pairs between them, and its tenants."""

from collections.abc import Mapping
from pathlib import Path

from tpm.lab.lab import SUBNET, SUBNET6, TENANT_INTERFACE, TENANT_PORT, Lab, LabInterface
from tpm.lab.processes import batch, in_parallel, run
from tpm.switches.namespace import call_in

# Switches and uplinks send no IPv6 of their own, which would be noise in every capture.
_NO_IPV6 = {"ipv6/conf/default/disable_ipv6": 1}
_TENANT = {
    "ipv6/conf/default/router_solicitations": 0,
    "ipv6/conf/default/accept_dad": 0,
    "ipv4/tcp_no_metrics_save": 1,  # so that no run inherits a window from the one before
}


def cable(lab: Lab) -> None:
    """Make the lab's namespaces, and join them as the topology says."""
    hosts = lab.topology.hosts
    tenants = set(map(lab.tenant_namespace, hosts))
    batch("ip", None, (f"netns add {namespace}" for namespace in lab.namespaces))
    for namespace in lab.namespaces:
        set_sysctls(namespace, _TENANT if namespace in tenants else _NO_IPV6)

    ends = (link.ends for link in lab.topology.links)
    pairs = [(lab.interface(a), lab.interface(b), lab.plan.mtu) for a, b in ends]
    for host in hosts if lab.plan.hypervisors else ():
        tenant = LabInterface(lab.tenant_namespace(host), TENANT_INTERFACE)
        pairs.append(
            (LabInterface(lab.namespace_of(host), TENANT_PORT), tenant, lab.plan.tenant_mtu)
        )
    batch("ip", None, (veth(*pair) for pair in pairs))

    interfaces = {namespace: ["lo"] for namespace in lab.namespaces}
    for near, far, _ in pairs:
        for namespace, name in (near, far):
            interfaces[namespace].append(name)
    in_parallel(
        lambda ns: batch("ip", ns, (f"link set {name} up" for name in interfaces[ns])), interfaces
    )
    in_parallel(lambda host: _set_up_tenant(lab, host), hosts)


def veth(a: LabInterface, b: LabInterface, mtu: int) -> str:
    """The `ip` command that joins two interfaces."""
    near, far = (f"name {end.name} netns {end.namespace} mtu {mtu}" for end in (a, b))
    return f"link add {near} type veth peer {far}"


def set_sysctls(namespace: str, values: Mapping[str, int]) -> None:
    """Set keys under /proc/sys/net, and skip those that this kernel lacks."""

    def write() -> None:
        for key, value in values.items():
            if (file := Path("/proc/sys/net", key)).exists():
                file.write_text(str(value))

    call_in(namespace, write)


def disable_offloads(interface: LabInterface) -> None:
    """Make an interface send finished frames of at most its MTU, as a wire would carry them.

    A userspace switch would pass on an unfinished checksum, and a queue would hold 64 kB packets.
    """
    run(["ethtool", "-K", interface.name, "tx", "off", "gso", "off"], interface.namespace)


def _set_up_tenant(lab: Lab, host: str) -> None:
    namespace, device = lab.tenant_namespace(host), f"dev {TENANT_INTERFACE}"
    disable_offloads(LabInterface(namespace, TENANT_INTERFACE))
    commands = [f"address add {lab.tenant_address(host)}/{SUBNET.prefixlen} {device} noprefixroute"]
    # Machines differ in their default congestion control, and figures must not.
    commands.append(f"route add {SUBNET} {device} congctl cubic")
    if lab.plan.tenant_mtu >= 1280 and Path("/proc/sys/net/ipv6").exists():
        commands.append(f"address add {lab.tenant_address6(host)}/{SUBNET6.prefixlen} {device}")
    batch("ip", namespace, commands)
