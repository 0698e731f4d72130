import pytest

from tests.reading import noted
from tpm.errors import InputError
from tpm.topology import Port


def cabled(*ports):
    """A switch with these ports, and a host on each."""
    hosts = [f"h{index}" for index in range(len(ports))]
    links = "".join(
        f"- {{a: {host}, a_port: eth1, b: s, b_port: {port}}}\n"
        for host, port in zip(hosts, ports, strict=True)
    )
    return f"version: 1\nhosts: {hosts}\nswitches: [s]\nlinks:\n{links}"


@pytest.mark.parametrize(
    ("ports", "numbers", "renumbered"),
    [
        (["swp51", "Ethernet1/2", "1/1/7", "null"], [51, 2, 7, 0], False),
        (["swp10s0", "swp2s0", "swp2s1"], [2, 0, 1], True),
        (["swp1", 1], [0, 1], True),
        (["Ethernet256", "Ethernet4"], [1, 0], True),
    ],
)
def test_a_named_port_takes_the_number_that_it_ends_with(load, caplog, ports, numbers, renumbered):
    topology = load(cabled(*ports))
    assert [link.b_port for link in topology.links] == numbers
    assert {link.a_port for link in topology.links} == {0}
    assert topology.port_name(Port("s", numbers[0])) == ports[0]
    assert noted(caplog, "ports of s are numbered in the order") == renumbered


def test_an_interface_with_a_control_character_is_refused(load):
    with pytest.raises(InputError, match=r"line 5: the interface 'swp\\x1b1'"):
        load(cabled('"swp\\e1"'))


def test_an_interface_with_two_links_is_refused_by_its_name(load):
    with pytest.raises(InputError, match="line 6: port swp1 of s has two links"):
        load(cabled("swp1", "swp1"))
