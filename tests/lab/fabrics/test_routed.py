"""The routed fabric behaves as a data centre's routers do, with no agent to help it."""

import socket

import pytest

from tests.labs import lab_of, socket_in
from tests.support import needs_root
from tpm.lab import links
from tpm.lab.status import status_of

pytestmark = needs_root

PORTS = range(50_000, 50_064)


@pytest.fixture(scope="module")
def fattree():
    with lab_of("fattree:4", "ecmp", fabric="routed") as lab:
        yield lab


def endpoint(lab, host):
    return next(each["tunnel_endpoint"] for each in status_of(lab)["hosts"] if each["name"] == host)


def tunnel_socket(lab, host, port):
    family = socket.AF_INET6 if ":" in endpoint(lab, host) else socket.AF_INET
    made = socket_in(lab.namespace_of(host), family, socket.SOCK_DGRAM)
    made.bind((endpoint(lab, host), port))
    return made


def switches_crossed(lab, source, target, port):
    """Send from a source port, and see whose counters grow."""
    before = links.sent_bytes(lab)
    with tunnel_socket(lab, source, port) as near, tunnel_socket(lab, target, 9) as far:
        for _ in range(3):
            near.sendto(bytes(1200), far.getsockname()[:2])
            far.recv(2000)
    grown = (end for end, count in links.sent_bytes(lab).items() if count - before[end] > 3600)
    return frozenset(end.node for end in grown) - {source}


def test_the_source_port_picks_among_all_paths_and_always_the_same(fattree):
    paths = [switches_crossed(fattree, "h0", "h15", port) for port in PORTS]
    assert len(set(paths)) == 4 and {len(path) for path in paths} == {5}
    assert [switches_crossed(fattree, "h0", "h15", port) for port in PORTS[:8]] == paths[:8]


def test_tenants_find_a_way_round_a_link_that_is_down(fattree):
    (link,) = links.links_between(fattree, "c0", "a6")
    links.set_carrier(fattree, link, up=False)
    try:
        paths = {switches_crossed(fattree, "h0", "h15", port) for port in PORTS[:32]}
    finally:
        links.set_carrier(fattree, link, up=True)
    assert not any("c0" in path for path in paths)
    assert any("c0" in switches_crossed(fattree, "h0", "h15", port) for port in PORTS)
