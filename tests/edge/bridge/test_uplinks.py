"""An OVS bond as the uplink, cabled to a stock learning bridge. Linux's bonds need tests/vm."""

import itertools
import subprocess
import sys

import pytest
from scapy.layers.l2 import Ether

from tests.edge.hosts import doctor, edited
from tests.labs import Tenant, Wire, connected, lab_of, ping
from tests.support import needs_root, wait_until
from tpm.lab.cabling import veth
from tpm.lab.hosts import Host
from tpm.lab.lab import BRIDGE, LabInterface
from tpm.lab.openvswitch import OpenVSwitch
from tpm.lab.processes import batch, inside

pytestmark = needs_root

TRUNKS = "trunks=0,100,101"
LACP = "lacp=active bond_mode=balance-tcp other_config:lacp-time=fast"
marks = (f"<mark {number}>".encode() for number in itertools.count())


@pytest.fixture(scope="module")
def lab():
    """h0 has a second cable to its ToR, and names `bond0` as its uplink."""
    with lab_of("leafspine:2,2,1", "tpm", fabric="ovs", rate_bps=10**8) as lab:
        host = Host(lab, "h0")
        ends = LabInterface(host.namespace, "uplink1"), LabInterface(lab.fabric_namespace, "second")
        batch("ip", None, [veth(*ends, lab.plan.mtu)])
        batch("ip", lab.fabric_namespace, ["link set second up"])
        host.agent.stop()
        host.ovs.vsctl(["del-port uplink0", f"add-bond {BRIDGE} bond0 uplink0 uplink1"])
        host.config_file.write_text(edited(host, bridge={"uplink": "bond0"}))
        host.agent.resume()
        host.wait_until_ready()
        yield lab


@pytest.fixture(scope="module")
def tenants(lab):
    return [Tenant(lab, host, f"10.0.9.{n}", 9) for n, host in enumerate(("h0", "h1"), 1)]


@pytest.fixture(scope="module", params=["active-backup", "balance-slb", "lacp"])
def cables(request, lab):
    """The ToR's end of each member, once the bond is in this mode."""
    host, fabric, tor = Host(lab, "h0"), OpenVSwitch(lab), lab.short_name("l0")
    ends = {"uplink0": lab.interface(lab.topology.attachment("h0")).name, "uplink1": "second"}
    batch("ip", lab.fabric_namespace, [f"link set {end} up" for end in ends.values()])
    fabric.vsctl([f"--if-exists del-port {port}" for port in (*ends.values(), "lag")])
    if request.param == "lacp":
        fabric.vsctl([f"add-bond {tor} lag {' '.join(ends.values())} {TRUNKS} {LACP}"])
        host.ovs.vsctl([f"set Port bond0 {LACP}"])
    else:
        fabric.vsctl([f"add-port {tor} {end} {TRUNKS}" for end in ends.values()])
        host.ovs.vsctl([f"set Port bond0 lacp=off bond_mode={request.param}"])
    wait_until(lambda: host.ovs.appctl("bond/show").count(": enabled") == 2)
    return ends


def test_every_connection_works_and_floods_arrive_once_and_never_return(lab, tenants, cables):
    near, far = tenants
    ping(near.namespace, far.address)
    for _ in range(12):
        with connected(near.namespace, far.namespace, far.address) as (client, server):
            client.sendall(b"there")
            assert server.recv(5) == b"there"
    with Wire(near.interface) as here, Wire(far.interface) as there:
        outward, inward = next(marks), next(marks)
        for wire, other, mac, mark in 2 * [
            (here, there, near.mac, outward),
            (there, here, far.mac, inward),
        ]:
            for payload in (mark, last := next(marks)):
                wire.send(Ether(src=mac, dst="ff:ff:ff:ff:ff:ff", type=0x88B6) / payload)
            other.wait_for(last)
        heard = [len(wire.heard(mark)) for wire in (here, there) for mark in (outward, inward)]
        assert heard == [0, 2, 2, 0]


def test_a_silent_tenant_is_reached_after_either_member_fails(lab, tenants, cables):
    near, far = tenants
    with connected(near.namespace, far.namespace, far.address) as (silent, sender):
        for member, end in cables.items():
            batch("ip", lab.fabric_namespace, [f"link set {end} down"])
            sender.sendall(member.encode())
            assert silent.recv(7) == member.encode()
            batch("ip", lab.fabric_namespace, [f"link set {end} up"])
            wait_until(lambda: Host(lab, "h0").ovs.appctl("bond/show").count(": enabled") == 2)


def test_the_doctor_knows_the_bonds_members(lab):
    assert not {"uplink", "MTU", "bridge"} & doctor(lab, "h0").keys()


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"scheme": "adaptive"}, "the uplink bond0 is a bond, and adaptive addresses each port"),
        ({"bridge": {"uplink": "uplink1"}}, "uplink1 is a member of the OVS bond bond0"),
        ({"scheme": "ecmp", "tenants": {"site_vlans": [6]}}, "remove tenants.site_vlans"),
        (
            {"tenants": {"site_vlans": [101]}},
            "in tenants.site_vlans and is also a tree",
        ),
    ],
)
def test_what_a_scheme_cannot_serve_is_refused_with_the_reason(lab, tmp_path, changes, reason):
    host, file = Host(lab, "h0"), tmp_path / "agent.toml"
    file.write_text(edited(host, control_socket=str(tmp_path / "socket"), metrics="", **changes))
    command = inside(host.namespace, [sys.executable, "-m", "tpm.edge", "--config", file])
    result = subprocess.run(command, capture_output=True, text=True, check=False, timeout=60)
    assert result.returncode == 2
    assert reason in result.stderr
