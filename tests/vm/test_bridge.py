"""What only a real kernel shows: its datapath's flow cache, a card's offloads, and Linux bonds."""

import pytest
from scapy.layers.l2 import Ether

from tests import isolation
from tests.labs import Tenant, Wire, ping
from tests.support import wait_until
from tests.vm.bridges import bridges_in
from tests.vm.guest import CARDS, PATIENCE_S
from tests.vm.hypervisor import MTU, hypervisor_of
from tpm.lab.cabling import veth
from tpm.lab.lab import LabInterface
from tpm.lab.openvswitch import OpenVSwitch
from tpm.lab.processes import batch

pytestmark = pytest.mark.timeout(4 * PATIENCE_S)

TSO = "ethtool -k eth0 | grep ^tcp-segmentation-offload"


class GuestHost:
    """The guest, as `isolation.Search` needs a host."""

    patience_s = PATIENCE_S // 8

    def __init__(self, hypervisor):
        self._hypervisor = hypervisor

    def vsctl(self, command):
        return self._hypervisor.guest.run(f"ovs-vsctl {command}")

    def tenants(self):
        return self._hypervisor.ask("status")["tenants"]

    def revalidate(self):
        self._hypervisor.guest.run("ovs-appctl revalidator/wait")


def search_for_leaks(guest, host):
    """The guest's spare cards are its tenants' ports, so that their frames come from here."""
    near, far = GuestHost(host), isolation.LabHost(host.lab, "h1")
    cards = range(1, CARDS)
    guest.run("; ".join(f"ip link set eth{card} up" for card in cards))
    ports = [
        isolation.Port(near, f"eth{n}", LabInterface(guest.namespace, f"tap{n}")) for n in cards
    ]
    for tenant in (Tenant(host.lab, "h1") for _ in isolation.VLANS):
        ports.append(isolation.Port(far, tenant.port, tenant.interface))
    search = isolation.Search(host.lab, ports, seed=1)
    search.run(steps=8)
    guest.run("; ".join(f"ip link set eth{card} down" for card in cards))
    assert search.carried == set(isolation.VLANS)


def test_under_port_addresses_tso_is_turned_off_and_restored_and_nothing_leaks(guest):
    assert guest.run(TSO).split()[1] == "on"
    with hypervisor_of(guest, "adaptive", rate_bps=10**8) as host:
        assert guest.run(TSO).split()[1] == "off"
        assert guest.run("cat /sys/class/net/br-tpm/mtu").strip() == "1500"
        host.exchange()
        guest.run("ethtool -K eth0 tso on")
        guest.wait_until(f"{TSO} | grep 'offload: off'")
        search_for_leaks(guest, host)
    assert guest.run(TSO).split()[1] == "on"


@pytest.mark.parametrize("scheme", ["tpm", "adaptive"])
def test_hundreds_of_new_flows_add_no_flow_to_the_kernel_datapath(guest, scheme):
    with bridges_in(guest, scheme) as bridges:
        bridges.measure(rounds=1)
        wait_until(lambda: bridges.ask("status")["counters"].get("flows", 0) > 500, PATIENCE_S)
        assert bridges.ask("status")["counters"]["elephants"]
        assert "udp(" not in guest.run("ovs-appctl dpctl/dump-flows")


class TestTpm:
    @pytest.fixture(scope="class")
    @classmethod
    def host(cls, guest):
        with hypervisor_of(guest, "tpm", fabric="ovs", rate_bps=10**8) as hypervisor:
            yield hypervisor

    @pytest.fixture
    def bond(self, guest, host):
        """Make the uplink a Linux bond of two cables to the ToR."""
        lab = host.lab
        cable = (
            LabInterface(guest.namespace, "uplink1"),
            LabInterface(lab.fabric_namespace, "second"),
        )
        batch("ip", None, [veth(*cable, MTU)])
        batch("ip", lab.fabric_namespace, ["link set second up"])
        OpenVSwitch(lab).vsctl([f"add-port {lab.short_name('l0')} second trunks=0,100,101"])
        guest.connect(1, "uplink1")
        guest.run("""
            systemctl stop tpm-agent; ovs-vsctl del-port eth0
            ip link add bond0 type bond mode active-backup miimon 100
            for card in eth0 eth1; do ip link set $card down; ip link set $card master bond0; done
        """)
        host.config["bridge"]["uplink"] = "bond0"
        host.write_config()
        guest.run("systemctl start tpm-agent")
        yield
        guest.run("ip link delete bond0; ip link set eth1 mtu 1500")
        batch("tc", guest.namespace, ["qdisc del dev tap1 ingress"])

    def test_no_frame_crosses_a_vlan(self, guest, host):
        search_for_leaks(guest, host)

    def test_floods_are_metered(self, guest, host):
        def dropped():
            # Not ping, which gives up on a burst as soon as the card holds a few of its packets.
            guest.run("head -c 2M /dev/zero | ip netns exec tagged nc -b -u -w 1 10.0.255.255 9")
            return host.ask("status")["floods_dropped"]

        assert list(wait_until(dropped, PATIENCE_S)) == ["tagged"]

    def test_a_linux_bond_carries_tenants_and_fails_over_and_other_schemes_refuse_it(
        self, guest, host, bond
    ):
        peer = host.tagged_peer
        host.exchange("tagged", peer.namespace, peer.address)
        mac = guest.run("ip netns exec tagged cat /sys/class/net/eth0/address").strip()
        with Wire(LabInterface(guest.namespace, "uplink1")) as second, Wire(peer.interface) as far:
            guest.run("ip link set bond0 type bond active_slave eth1")
            # The tenant says nothing, so only the agent can have taught the ToR the new port.
            unicast = Ether(src=peer.mac, dst=mac, type=0x88B6) / b"<silent>".ljust(50)
            wait_until(lambda: far.send(unicast) or second.heard(b"<silent>"), PATIENCE_S // 8)
        ping(peer.namespace, "10.0.7.1")
        host.exchange()

        host.write_config(scheme="adaptive")
        guest.run("systemctl kill --signal HUP tpm-agent")
        guest.wait_until("journalctl -u tpm-agent | grep 'the uplink bond0 is a bond'")
        host.write_config()
