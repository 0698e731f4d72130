import pytest

from tests.manager.controller.rig import network
from tpm.manager.controller.discovery import QUIET_ROUNDS, LinkDiscovery, PortRole
from tpm.manager.controller.hosts import Hosts
from tpm.topology import Port

MISSES = 3
HOST_A, A, HOST_B, B = Port("A", 0), Port("A", 1), Port("B", 0), Port("B", 1)


def discovery(expected=None):
    found = LinkDiscovery(MISSES, expected)
    for port in (HOST_A, A, HOST_B, B):
        found.port_up(port)
    return found


def rounds(found, count, *crossings, occupied=(), unreachable=()):
    for _ in range(count):
        found.next_round(unreachable)
        for origin, port in crossings:
            found.hear(port, found.nonce(origin), occupied)
    return found.links()


def test_a_link_needs_both_directions_and_a_quiet_port_becomes_an_edge():
    found = discovery()
    assert rounds(found, QUIET_ROUNDS, (A, B)) == []
    assert found.role(HOST_A) is PortRole.UNKNOWN
    assert rounds(found, 1, (B, A)) == [(A, B)]
    assert found.role(HOST_A) is PortRole.EDGE


def test_a_link_that_loses_probes_one_way_fails_and_stays_a_trunk():
    found = discovery()
    rounds(found, 1, (A, B), (B, A))
    assert rounds(found, MISSES, (A, B))
    assert rounds(found, 1, (A, B)) == []
    assert found.role(A) is PortRole.TRUNK


def test_a_switch_without_a_connection_keeps_its_links():
    found = discovery()
    rounds(found, 1, (A, B), (B, A))
    assert rounds(found, 10 * MISSES, unreachable="B") == [(A, B)]


def test_a_guessed_a_reflected_and_an_old_probe_are_ignored():
    found = discovery()
    old = found.nonce(A)
    rounds(found, MISSES + 1)
    for nonce in (None, bytes(16), found.nonce(HOST_B), old):
        assert not found.hear(HOST_B, nonce, ())
    assert found.role(HOST_B) is PortRole.EDGE


@pytest.mark.parametrize(
    ("expected", "occupied"), [(None, (HOST_A, HOST_B)), (network("AB", "AB"), ())]
)
def test_host_ports_that_hear_each_other_are_blocked_while_they_do(expected, occupied):
    found, relayed = discovery(expected), [(HOST_A, HOST_B), (HOST_B, HOST_A)]
    rounds(found, 1, *relayed, occupied=occupied)
    assert rounds(found, 3 * MISSES, *relayed) == []
    assert found.role(HOST_A) is found.role(HOST_B) is PortRole.BLOCKED
    rounds(found, MISSES + 1)
    assert found.role(HOST_A) is PortRole.EDGE


def test_a_full_port_forgets_its_oldest_host_and_a_moved_one_keeps_its_addresses():
    hosts = Hosts(max_per_port=2)
    for mac in "xyz":
        hosts.see(mac, HOST_A, f"address of {mac}")
    assert hosts.see("y", HOST_B) and not hosts.see("y", HOST_B)
    assert sorted(hosts) == [("y", HOST_B, ["address of y"]), ("z", HOST_A, ["address of z"])]
