import itertools
import random
from collections import Counter
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tpm.schemes.events import Flow, FlowEnded, FlowStarted, Move
from tpm.schemes.host.tpm import Stp, Tpm
from tpm.schemes.host.tpm.events import Echo, EchoResult, Share, UsageReport
from tpm.schemes.paths import TopologyPaths
from tpm.topology import load_topology

FATTREE = load_topology("fattree:4", 10**7)


class Fabric:
    """Drives every host's scheme, with a broker that takes one tick and links that can die."""

    def __init__(self, topology=FATTREE, scheme=Tpm, seed=0, **settings):
        self.topology, self.now_s = topology, 0.0
        settings = scheme.settings_type(**settings)
        self.schemes = {
            host: scheme(TopologyPaths(topology, host), settings, random.Random(f"{seed}{host}"))
            for host in topology.hosts
        }
        self.flows = {host: {} for host in topology.hosts}
        self.numbers = itertools.count(1)
        self.reports, self.echoes, self.dead = [], [], set()

    def start(self, host, destination, elephant=False):
        (path,) = self.schemes[host].new_flow_paths(destination)
        flow = Flow(next(self.numbers), destination, path, self.now_s)
        flow.elephant, flow.rate_bps = elephant, 1e6 * elephant
        self.flows[host][flow.id] = flow
        self.tell(host, FlowStarted(flow))
        return flow

    def end(self, flow):
        del self.flows[flow.path.nodes[0]][flow.id]
        self.tell(flow.path.nodes[0], FlowEnded(flow))

    def tell(self, host, observation):
        self.obey(host, self.schemes[host].hear(self.now_s, observation))

    def obey(self, host, decisions):
        for decision in decisions:
            match decision:
                case Move(flow_id, path):
                    self.flows[host][flow_id].path = path
                    self.flows[host][flow_id].moves += 1
                case Share(counts):
                    self.reports.append(UsageReport(host, next(self.numbers), counts))
                case Echo(to, vlan, timeout_s):
                    path = self.schemes[host].routes.to(self.topology.tor_of(to), vlan)
                    lost = not self.dead.isdisjoint([to, *path.nodes])
                    result = EchoResult(decision, not lost)
                    self.echoes.append((self.now_s + timeout_s * lost, host, result))

    def run(self, seconds):
        for _ in range(round(seconds * 4)):
            self.now_s += 0.25
            reports, self.reports = self.reports, []
            for report, host in itertools.product(reports, self.schemes):
                self.tell(host, report)
            due = [echo for echo in self.echoes if echo[0] <= self.now_s]
            self.echoes = [echo for echo in self.echoes if echo[0] > self.now_s]
            for _, host, result in due:
                self.tell(host, result)
            for host, scheme in self.schemes.items():
                self.obey(host, scheme.tick(self.now_s, self.flows[host].values()))

    def counted(self, host, of):
        return sum(count.flows for count in self.schemes[host].usage.parts.get(of, ()))


def share_of_non_blocking(flows):
    loads = Counter(link for flow in flows for link in flow.path.exits)
    return sum(1 / max(loads[link] for link in flow.path.exits) for flow in flows) / len(flows)


def test_stp_puts_every_flow_on_one_tree():
    fabric = Fabric(scheme=Stp)
    assert {fabric.start(host, "h15").path.vlan for host in FATTREE.hosts * 2} == {100}


@pytest.mark.parametrize("heuristic", ["links", "path", "tree"])
def test_the_offer_is_renewed_as_soon_as_it_is_taken(heuristic):
    fabric = Fabric(heuristic=heuristic, spread=1)
    flows = [fabric.start("h0", "h15") for _ in range(8)]
    assert set(Counter(flow.path.vlan for flow in flows).values()) == {2}
    assert flows[0].path.nodes[2] != flows[1].path.nodes[2]


def test_least_used_links_gives_a_faster_link_more_flows():
    topology = load_topology("leafspine:2,2,1")
    links = (replace(link, rate_bps=3 if link.b == "s1" else 1) for link in topology.links)
    fabric = Fabric(replace(topology, links=tuple(links)), spread=0)
    spines = Counter(fabric.start("h0", "h1").path.nodes[2] for _ in range(12))
    assert spines == {"s0": 3, "s1": 9}


@pytest.mark.parametrize(
    ("heuristic", "database", "avoided"),
    [("links", "global", True), ("tree", "global", True), ("path", "global", False)]
    + [(heuristic, "local", False) for heuristic in ("links", "tree")],
)
def test_another_racks_flow_is_avoided_if_it_is_known_and_counts(heuristic, database, avoided):
    fabric = Fabric(heuristic=heuristic, database=database)
    first = fabric.start("h0", "h14")
    fabric.run(0.25)
    assert (fabric.start("h4", "h15").path.vlan != first.path.vlan) == avoided


@pytest.mark.parametrize(
    ("tracking", "expected"),
    [
        ("dec-end", [2, 1, 1, 1]),
        ("no-end", [2, 2, 2, 2]),
        ("fixed-end", [2, 2, 0, 0]),
        ("monitor", [2, 2, 2, 1]),
    ],
)
def test_each_tracking_policy_lets_flows_go_in_its_own_time(tracking, expected):
    fabric = Fabric(tracking=tracking, fixed_end_s=0.5, monitor_s=2)
    fabric.run(0.25)
    short, _ = fabric.start("h0", "h15"), fabric.start("h0", "h15")
    seen = []
    for step in (lambda: None, lambda: fabric.end(short), *[lambda: fabric.run(1)] * 2):
        step()
        seen.append(fabric.counted("h0", "h0"))
    assert seen == expected


def test_flows_that_start_together_do_not_herd():
    fabric = Fabric(heuristic="tree", moves=False)

    def offers():
        return Counter(s.new_flow_paths("h15")[0].vlan for s in list(fabric.schemes.values())[:12])

    assert set(offers().values()) == {3}
    for host in ("h0", "h1", "h2"):
        fabric.start(host, "h15")
    fabric.run(0.25)
    assert len(offers()) > 1, "one tree is now the least used for everybody"


def test_moves_separate_collided_elephants_and_off_nothing_moves():
    shares = {True: [], False: []}
    for moves, seed in itertools.product(shares, range(5)):
        fabric, hosts = Fabric(seed=seed, moves=moves, echo_s=0), FATTREE.hosts
        targets = random.Random(seed).sample(hosts, len(hosts))
        flows = [fabric.start(*pair, elephant=True) for pair in zip(hosts, targets, strict=True)]
        fabric.run(8)
        shares[moves].append(share_of_non_blocking(flows))
        assert moves or not any(flow.moves for flow in flows)
    assert sum(shares[True]) / 5 > 0.95 > sum(shares[False]) / 5


def test_lone_elephants_and_idle_flows_stay_put():
    fabric = Fabric()
    flows = [fabric.start("h0", "h15", elephant=True), fabric.start("h1", "h14")]
    fabric.run(10)
    assert [flow.moves for flow in flows] == [0, 0]


@given(st.lists(st.integers(0, 5), max_size=20))
def test_counts_follow_the_latest_report_whatever_is_lost_repeated_or_late(arrivals):
    fabric = Fabric(load_topology("leafspine:2,2,1"))
    for _ in range(6):
        fabric.start("h0", "h1")
    for index in arrivals:
        fabric.tell("h1", fabric.reports[index])
    assert fabric.counted("h1", "h0") == max(arrivals, default=-1) + 1
    fabric.reports.clear()
    fabric.run(1.25)
    assert fabric.counted("h1", "h0") == 6


def test_a_dead_agents_flows_leave_the_counts_and_a_live_ones_stay():
    fabric = Fabric()
    fabric.start("h0", "h15")
    fabric.run(10)
    assert fabric.counted("h1", "h0") == 1
    del fabric.schemes["h0"]
    fabric.echoes.clear()
    fabric.run(3.5)
    assert not fabric.schemes["h1"].usage.flows


def test_a_dead_tree_is_left_for_that_destination_and_tried_again():
    fabric = Fabric(moves=False)
    flow, scheme = fabric.start("h0", "h15"), fabric.schemes["h0"]
    home = flow.path
    fabric.run(1)
    fabric.dead.add(home.nodes[4])  # the aggregation switch above the destination
    fabric.run(2.5)
    assert flow.moves == 1
    paths = [flow.path] + [fabric.start("h0", "h14").path for _ in range(4)]
    assert all(fabric.dead.isdisjoint(path.nodes) for path in paths)
    assert not any(scheme.describe(path)["blacklisted"] for path in scheme.candidates("e2"))
    assert home.vlan not in scheme.flood_vlans() and 0 not in scheme.flood_vlans()
    fabric.dead.clear()
    fabric.run(6)
    assert not scheme.describe(home)["blacklisted"]
    assert scheme.flood_vlans() == (0, 100)


def test_a_collided_elephant_is_not_lured_onto_a_dead_tree():
    fabric = Fabric(load_topology("leafspine:2,2,3"))
    flows = [fabric.start(f"h{n}", f"h{n + 3}", elephant=True) for n in (0, 2)]
    assert [flow.path.nodes[2] for flow in flows] == ["s0", "s0"]
    fabric.dead.add("s1")
    fabric.run(10)
    assert [flow.moves for flow in flows] == [0, 0]
    fabric.dead.clear()
    fabric.run(20)
    assert {flow.path.nodes[2] for flow in flows} == {"s0", "s1"}


def test_broadcasts_leave_a_dead_tree_though_no_flow_uses_it():
    fabric = Fabric()
    fabric.dead.add("c0")
    fabric.run(4)
    assert {scheme.flood_vlans() for scheme in fabric.schemes.values()} == {(101, 101)}


def test_a_host_that_dies_and_returns_gets_no_tree_blacklisted():
    fabric = Fabric()
    flow = fabric.start("h0", "h15")
    fabric.dead.add("h15")
    fabric.run(5)
    fabric.dead.clear()
    fabric.run(5)
    assert flow.moves == 0
