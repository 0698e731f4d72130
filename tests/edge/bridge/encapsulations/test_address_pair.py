import pytest

from tpm.edge.bridge.encapsulations.address_pair import AddressPairs
from tpm.edge.bridge.encapsulations.port_address import PORTS_LEFT, PortAddress
from tpm.edge.daemon.config import BridgeConfig, BridgeFile
from tpm.schemes.host.dard.scheme import DardSettings
from tpm.schemes.paths import TopologyPaths
from tpm.schemes.registry import create_scheme
from tpm.topology import Path, load_topology


def encapsulation_of(name, host="h0", kind=AddressPairs):
    topology, settings = load_topology(name), DardSettings()
    file = BridgeFile(version=1, host=host, topology=name, bridge={"uplink": "eth0"})
    scheme = create_scheme("dard", TopologyPaths(topology, host), settings, seed=0)
    return kind(BridgeConfig(file, topology, settings), scheme)


@pytest.mark.parametrize("name", ["fattree:4", "clos:4,4", "leafspine:3,2,70", "star:3"])
def test_every_shortest_path_is_labelled_by_a_pair_and_read_back(name):
    encapsulation = encapsulation_of(name)
    for destination in encapsulation.topology.hosts[1:]:
        tor, port = encapsulation.topology.attachment(destination)
        for path in encapsulation.scheme.candidates(tor):
            label = encapsulation.label(path, port)
            assert not PORTS_LEFT.get(label)
            assert encapsulation.path(label, destination) == path


def test_a_detour_and_a_pin_left_by_another_scheme_are_port_addresses():
    encapsulation = encapsulation_of("leafspine:3,2,1")
    detour = Path.follow(encapsulation.topology, "h0", [0, 1, 1, 2, 2])
    assert detour.nodes == ("h0", "l0", "s0", "l1", "s1", "l2")
    label = encapsulation_of("leafspine:3,2,1", kind=PortAddress).label(detour, 0)
    assert encapsulation.label(detour, 0) == label
    assert encapsulation.path(label, "h2") == detour


def test_a_pair_between_other_hosts_is_no_path():
    encapsulation, other = encapsulation_of("fattree:4"), encapsulation_of("fattree:4", "h1")
    assert encapsulation.path(other.label(other.scheme.candidates("e2")[0], 0), "h4") is None
    assert (
        encapsulation.path(encapsulation.label(encapsulation.scheme.candidates("e2")[0], 0), "h5")
        is None
    )
    assert encapsulation.path(0, "h4") is None
