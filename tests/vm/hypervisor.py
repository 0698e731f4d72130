"""The guest as the host h0 of a small lab, whose h1 runs the userspace datapath."""

import contextlib
import json
import socket
import tomllib
from concurrent.futures import ThreadPoolExecutor

import tomli_w

from tests.labs import Tenant, lab_of, socket_in
from tests.vm.guest import PATIENCE_S
from tpm.lab.hosts import Host

CONFIG = "/etc/tpm-agent/agent.toml"
UPLINK, MTU = "eth0", 1538
VLAN = 7
PAYLOAD_BYTES = 1_000_000


class Hypervisor:
    def __init__(self, guest, lab):
        self.guest, self.lab = guest, lab
        self.tagged_peer = Tenant(lab, "h1", "10.0.7.2", tag=VLAN)

    def configure(self):
        lab, guest = self.lab, self.guest
        settings = tomllib.loads(Host(lab, "h0").config_file.read_text())["schemes"]
        if "tpm" in settings:
            guest.write("/etc/tpm-agent/plan.json", (lab.directory / "plan.json").read_text())
            settings["tpm"] |= {"plan": "plan.json", "broker": "mqtt://127.0.0.1"}
        self.config = {"version": 1, "host": "h0", "topology": "topology.yaml"}
        self.config |= {"scheme": lab.plan.scheme.name, "schemes": settings}
        self.config["bridge"] = {"uplink": UPLINK, "uplink_mtu": MTU}
        guest.write("/etc/tpm-agent/topology.yaml", lab.topology_file.read_text())
        self.write_config()

    def write_config(self, **changes):
        self.guest.write(CONFIG, tomli_w.dumps(self.config | changes))

    def plug(self, name, addresses, options=""):
        """Add a tenant as libvirt would, with the offloads that its interface comes with."""
        self.guest.run(f"""
            ip netns add {name}
            ip link add {name} up type veth peer eth0 netns {name}
            for address in {addresses}; do ip -n {name} address add $address dev eth0 nodad; done
            ip -n {name} link set eth0 up
            ovs-vsctl add-port br-tpm {name} {options}""")

    def unplug(self, name):
        self.guest.run(f"ovs-vsctl del-port {name}; ip link delete {name}; ip netns delete {name}")

    def ask(self, command):
        """What `tpmctl` would get, in a fraction of the time that it takes to start."""
        request = json.dumps({"version": 1, "command": command})
        reply = self.guest.run(f"echo '{request}' | nc -U /run/tpm-agent/control.sock")
        return json.loads(reply)["result"]

    def property(self, name, unit="tpm-agent"):
        return self.guest.run(f"systemctl show --value -p {name} {unit}").strip()

    def exchange(self, tenant="plain", namespace=None, address=None):
        """Have a tenant of the guest (or with None the guest itself) get its bytes echoed by h1."""
        address = address or self.lab.tenant_address("h1")
        inside = f"ip netns exec {tenant}" if tenant else ""
        self.guest.wait_until(f"{inside} ping -c 1 -W 2 {address}")
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        with (
            ThreadPoolExecutor(1) as thread,
            socket_in(namespace or self.lab.tenant_namespace("h1"), family) as listener,
        ):
            listener.settimeout(PATIENCE_S)
            listener.bind((address, 0))
            listener.listen()
            echoed = thread.submit(_echo, listener)
            client = f"{inside} nc -N -w {PATIENCE_S // 8} {address} {listener.getsockname()[1]}"
            try:
                self.guest.run(f"{client} </run/payload | cmp /run/payload")
            finally:
                listener.shutdown(socket.SHUT_RDWR)
            assert echoed.result() == PAYLOAD_BYTES


@contextlib.contextmanager
def hypervisor_of(guest, scheme, **options):
    """Start the service and add tenants; at the end, go back as the manual says."""
    with lab_of("leafspine:2,2,1", scheme, mtu=MTU, **options) as lab:
        hypervisor = Hypervisor(guest, lab)
        guest.replace(lab, "h0")
        hypervisor.configure()
        guest.run(f"head -c {PAYLOAD_BYTES} /dev/urandom >/run/payload; systemctl start tpm-agent")
        guest.run(f"ip address add {lab.host_address('h0')}/16 dev br-tpm; ip link set br-tpm up")
        addresses = f"{lab.tenant_address('h0')}/16 {lab.tenant_address6('h0')}/64"
        hypervisor.plug("plain", addresses)
        hypervisor.plug("tagged", "10.0.7.1/16", f"tag={VLAN}")
        yield hypervisor
        hypervisor.unplug("plain")
        hypervisor.unplug("tagged")
        guest.run("systemctl stop tpm-agent; tpm-agent --remove")
        assert guest.run("ovs-vsctl list-br; ovs-vsctl get Open_vSwitch . other_config") == "{}\n"


def _echo(listener):
    """Take all before answering, so that each direction has the link to itself."""
    with listener.accept()[0] as connection, connection.makefile("rb") as stream:
        connection.settimeout(PATIENCE_S // 8)
        data = stream.read()
        connection.sendall(data)
    return len(data)
