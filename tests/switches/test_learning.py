import pytest

from tests.support import needs_root, wait_until
from tests.switches.rig import Rig, cabled, interfaces
from tpm.schemes.trees.planning import structural_plan
from tpm.switches.learning import load_learning_switches
from tpm.topology import load_topology

pytestmark = needs_root

TOPOLOGY = load_topology("fattree:4")
EVERYONE = b"\xff" * 6
A, B = b"\2\0\0\0\0\x0a", b"\2\0\0\0\0\x0b"


@pytest.fixture
def rig():
    with cabled(TOPOLOGY) as namespace:
        trunks = structural_plan(TOPOLOGY).trunks(TOPOLOGY)
        load_learning_switches(trunks, namespace, interfaces(TOPOLOGY))
        with Rig(TOPOLOGY, namespace, None) as rig:
            yield rig


def receivers(rig, host, source, destination, vlan):
    """Who gets a frame: all that arrives before a broadcast sent after it has reached everyone."""
    tag = b"\x81\0" + vlan.to_bytes(2) if vlan else b""
    rig.send(host, destination + source + tag + b"\x88\xb6frame")
    rig.send(host, EVERYONE + b"\2\0\0\0\0\1\x81\0\0\x67\x88\xb6marker")
    arrived = []

    def marked():
        arrived.extend(rig.receive())
        return sum(frame.endswith(b"marker") for _, frame in arrived) >= 15

    wait_until(marked)
    return sorted(host for host, frame in arrived if frame.endswith(b"frame"))


def test_a_broadcast_arrives_once_on_every_tree_and_a_foreign_vlan_nowhere(rig):
    for vlan in (0, 100, 101, 102, 103):
        assert receivers(rig, "h0", A, EVERYONE, vlan) == sorted(TOPOLOGY.hosts[1:])
    assert receivers(rig, "h0", A, EVERYONE, 104) == []


def test_an_address_is_learnt_in_its_vlan_alone_and_followed_when_it_moves(rig):
    receivers(rig, "h15", B, EVERYONE, 101)
    assert receivers(rig, "h0", A, B, 101) == ["h15"]
    assert len(receivers(rig, "h0", A, B, 102)) == 15
    receivers(rig, "h7", B, EVERYONE, 101)
    assert receivers(rig, "h0", A, B, 101) == ["h7"]
