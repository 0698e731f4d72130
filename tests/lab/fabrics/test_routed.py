"""The routed fabric behaves as a data centre's routers do, with no agent to help it."""

import contextlib
import select
import socket
import tomllib

import pytest
from scapy.layers.inet import UDP
from scapy.layers.l2 import Ether

from tests.labs import Wire, connected, lab_of, ping, socket_in
from tests.support import needs_root, tpmctl, tpmctl_json, wait_until
from tpm.errors import InputError
from tpm.lab import links
from tpm.lab.broker import Broker
from tpm.lab.fabrics.base import make_plan
from tpm.lab.hosts import Host
from tpm.lab.plan import RoutedOptions
from tpm.lab.processes import run
from tpm.lab.routed import forwarding
from tpm.lab.routed.addresses import Addresses
from tpm.lab.status import status_of
from tpm.topology import Port, Topology, load_topology
from tpm.topology.graph import cable

pytestmark = needs_root

PORTS = range(50_000, 50_064)
SMALL = load_topology("leafspine:2,2,1")
TWO_UPLINKS = Topology(
    "two uplinks",
    ("h0", "h1"),
    ("l0", "l1", "l2", "s0", "s1"),
    cable(
        [("h0", "l0"), ("h0", "l2"), ("h1", "l1")]
        + [(leaf, spine) for leaf in ("l0", "l1", "l2") for spine in ("s0", "s1")]
    ),
)
VARIANTS = {
    "plain": (SMALL, {}),
    "ipv6": (TWO_UPLINKS, {"underlay": "ipv6", "checksums": False}),
    "bgp": (TWO_UPLINKS, {"routing": "bgp", "checksums": False}),
    "ovn": (SMALL, {"overlay": "ovn"}),
    "everything": (SMALL, {"overlay": "ovn", "routing": "bgp", "underlay": "ipv6"}),
}


@pytest.fixture(scope="module", params=VARIANTS)
def lab(request):
    topology, options = VARIANTS[request.param]
    with lab_of(topology, "ecmp", fabric="routed", **options) as built:
        yield built


def endpoint(lab, host):
    return Addresses(lab.plan).endpoint(host)


def underlay_socket(lab, host, port):
    family = socket.AF_INET6 if ":" in endpoint(lab, host) else socket.AF_INET
    made = socket_in(lab.namespace_of(host), family, socket.SOCK_DGRAM)
    made.bind((endpoint(lab, host), port))
    return made


def switches_crossed(lab, source, target, port):
    """Send from a source port, and see whose counters grow."""
    before = links.sent_bytes(lab)
    with underlay_socket(lab, source, port) as near, underlay_socket(lab, target, 9) as far:
        for _ in range(4):
            near.sendto(bytes(1200), far.getsockname()[:2])
            far.recv(2000)
    grown = (end for end, count in links.sent_bytes(lab).items() if count - before[end] > 4800)
    return frozenset(end.node for end in grown) - {source}


def port_through(lab, source, target, switch):
    return next(port for port in PORTS if switch in switches_crossed(lab, source, target, port))


@contextlib.contextmanager
def tracing(lab, source, port, hops):
    """A socket whose packets expire, and one that hears ICMP."""
    with underlay_socket(lab, source, port) as near:
        if near.family == socket.AF_INET6:
            near.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, hops)
        else:
            near.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, hops)
        protocol = socket.IPPROTO_ICMP if near.family == socket.AF_INET else socket.IPPROTO_ICMPV6
        with socket_in(lab.namespace_of(source), near.family, socket.SOCK_RAW, protocol) as icmp:
            yield near, icmp


def hop(lab, source, target, port, hops):
    """The address that says that a packet has expired."""
    with tracing(lab, source, port, hops) as (near, icmp):
        near.sendto(b"expire", (endpoint(lab, target), 9))
        while not (answer := icmp.recvfrom(2000))[0].endswith(b"expire"):
            pass
        return answer[1][0]


def arrivals(lab, source, target, port, sizes):
    """The sizes of those packets that arrive."""
    with underlay_socket(lab, source, port) as near, underlay_socket(lab, target, 9) as far:
        headers = 28 if near.family == socket.AF_INET else 48
        for size in sizes:
            near.sendto(bytes(size - headers), far.getsockname()[:2])
        found = []
        while select.select([far], [], [], 0.3)[0]:
            found.append(len(far.recv(2000)) + headers)
        return found


@pytest.mark.parametrize("seeds", [True, False], ids=["seeds", "a kernel without seeds"])
def test_the_source_port_picks_among_all_paths_and_always_the_same(seeds, monkeypatch):
    if not seeds:
        monkeypatch.setattr(forwarding, "has_hash_seeds", lambda: False)
    with lab_of("fattree:4", "ecmp", fabric="routed") as lab, contextlib.ExitStack() as stack:
        to_last_pod = (lab.interface(Port(f"c{number}", 3)) for number in range(4))
        cores = [stack.enter_context(Wire(port, outgoing=True)) for port in to_last_pod]
        far = stack.enter_context(underlay_socket(lab, "h15", 9))
        for port in PORTS:
            with underlay_socket(lab, "h0", port) as near:
                for _ in range(3):
                    near.sendto(b"port %d" % port, far.getsockname())
                    far.recv(100)
        counts = [[len(core.heard(b"port %d" % port)) for core in cores] for port in PORTS]
    assert all(sorted(by_core) == [0, 0, 0, 3] for by_core in counts)
    assert {by_core.index(3) for by_core in counts} == {0, 1, 2, 3}


def test_routers_answer_six_expired_packets_at_once_and_then_fall_silent():
    with (
        lab_of(SMALL, "ecmp", fabric="routed") as lab,
        tracing(lab, "h0", PORTS[0], 1) as (near, icmp),
    ):
        for _ in range(30):
            near.sendto(b"expire", (endpoint(lab, "h1"), 9))
        answers = 0
        while select.select([icmp], [], [], 0.3)[0]:
            answers += bool(icmp.recv(2000))
    assert 6 <= answers < 10  # one more for each second that a slow machine takes


def test_tenants_exchange_full_packets_and_tcp(lab):
    near, far = map(lab.tenant_namespace, ("h0", "h1"))
    ping(near, lab.tenant_address("h1"), "-M", "do", "-s", str(lab.plan.tenant_mtu - 28))
    ping(near, lab.tenant_address6("h1"))
    with connected(near, far, lab.tenant_address("h1")) as (sender, receiver):
        sender.sendall(bytes(20_000))
        assert len(receiver.makefile("rb").read(20_000)) == 20_000


def test_tunnel_packets_fill_the_mtu_and_arrive_with_a_finished_checksum_or_none(lab):
    with Wire(lab.interface(Port("h1", 0))) as wire:
        size = str(lab.plan.tenant_mtu - 28)
        ping(lab.tenant_namespace("h0"), lab.tenant_address("h1"), "-s", size, "-p", "7470")
        frame = wire.wait_for(b"tptptptp")[0]
    assert len(frame) == lab.plan.frame_bytes
    packet = Ether(frame)
    assert packet[UDP].dport == {"vxlan": 4789, "ovn": 6081}[lab.plan.routed.overlay]
    sent = packet[UDP].chksum
    packet[UDP].remove_payload()
    del packet[UDP].chksum
    right = Ether(bytes(packet / frame[len(packet) :]))[UDP].chksum
    assert sent == (right if lab.plan.routed.checksums else 0)


def test_ports_reach_every_spine_and_every_uplink(lab):
    crossed = set().union(*(switches_crossed(lab, "h0", "h1", port) for port in PORTS[:24]))
    assert crossed == set(lab.topology.switches)
    crossed = set().union(*(switches_crossed(lab, "h1", "h0", port) for port in PORTS[:24]))
    assert crossed == set(lab.topology.switches)


def test_status_names_the_address_from_which_a_router_answers(lab):
    status, port = status_of(lab), port_through(lab, "h1", "h0", "s1")
    (leaf,) = switches_crossed(lab, "h1", "h0", port) - {"l1", "s1"}
    loopbacks = {switch["name"]: switch["loopback"] for switch in status["switches"]}
    ends = {(x["a"], x["b"]): (x["a_address"], x["b_address"]) for x in status["links"]}
    spine_answer, leaf_answer = (hop(lab, "h1", "h0", port, hops) for hops in (2, 3))
    if lab.plan.routed.routing == "bgp":
        assert ends["l1", "s1"] == (None, None)
        assert (spine_answer, leaf_answer) == (loopbacks["s1"], loopbacks[leaf])
        assert "proto bgp" in run(["ip", "route", "show", "table", "all"], lab.namespace_of("s1"))
    elif lab.plan.routed.underlay == "ipv4":
        assert (spine_answer, leaf_answer) == (ends["l1", "s1"][1], ends[leaf, "s1"][0])
    else:  # Linux answers from the interface by which the answer leaves
        assert spine_answer == ends["l1", "s1"][1]
        assert leaf_answer in (ends[leaf, "s0"][0], ends[leaf, "s1"][0])


def test_routing_goes_round_a_link_that_is_down_and_returns_to_it(lab):
    def next_hops(node, target):
        route = ["ip", "route", "get", "fibmatch", endpoint(lab, target)]
        return run(route, lab.namespace_of(node), check=False).count(" dev ")

    (link,) = links.links_between(lab, "l1", "s0")
    links.set_carrier(lab, link, up=False)
    leaves = [far.node for far in lab.topology.peers("h0").values()]
    wait_until(lambda: all(next_hops(leaf, "h1") == 1 for leaf in leaves))
    assert all("s1" in switches_crossed(lab, "h0", "h1", port) for port in PORTS[:8])
    links.set_carrier(lab, link, up=True)
    wait_until(lambda: all(next_hops(leaf, "h1") == 2 for leaf in leaves))
    wait_until(lambda: next_hops("l1", "h0") == 2)
    assert port_through(lab, "h0", "h1", "s0")


def test_a_host_leaves_an_uplink_that_is_down_and_returns_to_it():
    with lab_of(TWO_UPLINKS, "ecmp", fabric="routed") as lab:
        (link,) = links.links_between(lab, "h0", "l0")
        for up, leaves in ((False, {"l2"}), (True, {"l0", "l2"})):
            links.set_carrier(lab, link, up)
            for pair in (("h0", "h1"), ("h1", "h0")):
                crossed = set().union(*(switches_crossed(lab, *pair, port) for port in PORTS[:16]))
                assert crossed - {"l1", "s0", "s1"} == leaves


def test_a_blackhole_spares_what_routers_say_to_each_other(lab):
    port, (link,) = port_through(lab, "h0", "h1", "s0"), links.links_between(lab, "s0", "l1")
    links.set_loss(lab, link.ends, 1)
    try:
        namespace, device = lab.interface(link.ends[0])
        run(["ip", "neighbour", "flush", "dev", device], namespace)
        if lab.plan.routed.routing == "bgp":
            ping(namespace, f"ff02::1%{device}", "-L")
        else:
            neighbour = Addresses(lab.plan).of_port(link.ends[1])
            run(["ping", "-c", "1", "-W", "0.1", neighbour], namespace, check=False)
            wait_until(lambda: "lladdr" in run(["ip", "neighbour", "show", neighbour], namespace))
        assert arrivals(lab, "h0", "h1", port, [100]) == []
    finally:
        links.set_loss(lab, link.ends, 0)


def test_a_link_drops_only_large_packets_one_way_or_a_share_of_all():
    with lab_of(SMALL, "ecmp", fabric="routed") as lab:
        fault = ["blackhole", "--larger-than", 1000, "--one-way"]
        tpmctl("lab", "link", "h0", "l0", *fault, "--name", lab.name)
        assert arrivals(lab, "h0", "h1", PORTS[0], [1001, 1500, 100, 1000]) == [100, 1000]
        assert arrivals(lab, "h1", "h0", PORTS[0], [1500]) == [1500]
        assert not run(["tc", "filter", "show", "dev", "uplink0", "egress"], lab.namespace_of("h0"))
        (uplink,) = links.links_between(lab, "h0", "l0")
        links.set_loss(lab, uplink.ends[:1], 0.5)
        assert 20 < len(arrivals(lab, "h0", "h1", PORTS[0], [100] * 100)) < 80
        links.set_loss(lab, uplink.ends, 0)
        assert arrivals(lab, "h0", "h1", PORTS[0], [1500]) == [1500]


def test_a_host_gets_only_an_operators_configuration_and_its_agent_and_the_broker_restart():
    with lab_of(SMALL, "adaptive:period_s=0.5", fabric="routed", agents="none", seed=3) as lab:
        host, broker = Host(lab, "h1"), Broker(lab)
        assert tomllib.loads(host.config_file.read_text()) == {
            "version": 1,
            "rate": "10000000bps",
            "scheme": "adaptive",
            "seed": 3,
            "control_socket": str(host.control_socket),
            "metrics": "",
            "schemes": {"adaptive": {"period_s": 0.5}},
            "overlay": {"uplinks": ["uplink0"], "broker": broker.address},
        }
        assert host.agent.process is None
        first = broker.daemon.process
        broker.daemon.stop()
        broker.start()
        assert broker.daemon.process not in (None, first)
        for _ in range(2):
            host.start_agent()
            assert host.ask("status")["ready"]
            host.agent.stop()


def test_bench_compares_mptcp_over_the_overlay_and_gives_each_hosts_throughput():
    options = ["--fabric", "routed", "--schemes", "ecmp,mptcp", "--duration", 1, "--no-checksums"]
    report = tpmctl_json("bench", "leafspine:2,2,1", *options)
    results = {result["scheme"]: result for result in report["results"]}
    assert list(results) == ["ecmp", "mptcp", "non-blocking", "non-blocking (mptcp)"]
    assert report["routed"]["checksums"] is False
    for result in results.values():
        hosts = result["host_throughput_bps"]
        assert list(hosts) == ["h0", "h1"]
        assert sum(hosts.values()) == pytest.approx(result["throughput_bps"])
        assert result["throughput_bps"] > 0


@pytest.mark.parametrize(
    ("agents", "hosts"), [("half", ("h0", "h2")), ("h3, h1", ("h1", "h3")), ("none", ())]
)
def test_agents_run_on_the_chosen_hosts(agents, hosts):
    topology, options = load_topology("leafspine:2,2,2"), RoutedOptions(agents=agents)
    assert make_plan(topology, "adaptive", "routed", routed=options).agent_hosts == hosts
    assert make_plan(topology, "ecmp", "routed", routed=options).agent_hosts == ()


@pytest.mark.parametrize(
    ("topology", "fabric", "mtu", "options", "complaint"),
    [
        (SMALL, "routed", None, {"agents": "h7"}, "h7"),
        (SMALL, "routed", None, {"overlay": "gre"}, "gre"),
        (SMALL, "routed", 1200, {"underlay": "ipv6"}, "--mtu 1280"),
        (SMALL, "kernel", None, {"broker": False}, "--fabric routed"),
        (TWO_UPLINKS, "routed", None, {"overlay": "ovn"}, "h0 has 2 links"),
    ],
)
def test_options_that_cannot_be_built_are_refused(topology, fabric, mtu, options, complaint):
    with pytest.raises(InputError, match=complaint):
        make_plan(topology, "adaptive", fabric, mtu=mtu, routed=RoutedOptions(**options))
