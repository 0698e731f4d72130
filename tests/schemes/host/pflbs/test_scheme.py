import random
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tpm.schemes.events import Flow, LinkState, Move, Probe, ProbeLost, ProbeReply
from tpm.schemes.host.pflbs import Pflbs, PflbsSettings
from tpm.schemes.host.pflbs.metrics import Metrics
from tpm.schemes.paths import TopologyPaths
from tpm.topology import Port, load_topology, shortest_paths

RATE_BPS = 10**9
TREE = load_topology("fattree:4", RATE_BPS)
TOR = TREE.tor_of("h15")
PATHS = shortest_paths(TREE, "h0").to(TOR)  # the first two share their first link


class Driver:
    """Answers h0's probes from a table of other hosts' load, plus that of h0's own flows."""

    def __init__(self, topology=TREE, **settings):
        settings = PflbsSettings(**{"move_chance": 1} | settings)
        self.scheme = Pflbs(TopologyPaths(topology, "h0"), settings, random.Random(0))
        self.load, self.queues, self.dead = Counter(), Counter(), set()
        self.flows, self.now_s, self.probes = [], 0.0, []

    def start(self, path, share=1.0, elephant=True, host="h15"):
        flow = Flow(len(self.flows), host, path, self.now_s, 0, share * RATE_BPS, elephant)
        self.flows.append(flow)
        return flow

    def run(self, periods=1):
        moves = []
        for _ in range(periods):
            self.probes = self.scheme.tick(self.now_s, self.flows)
            for probe in self.probes:
                moves += self.scheme.hear(self.now_s, self._answer(probe))
            for move in moves:
                self.flows[move.flow_id].path = move.path
            self.now_s += self.scheme.settings.period_s
        return moves

    def _answer(self, probe):
        if probe.path in self.dead:
            return ProbeLost(probe)
        own = Counter()
        for flow in self.flows:
            own.update(dict.fromkeys(flow.path.exits, flow.rate_bps / RATE_BPS))
        links = tuple(
            LinkState(port, RATE_BPS, min(1, self.load[port] + own[port]), self.queues[port], 0)
            for port in probe.path.exits[1:]
        )
        return ProbeReply(probe, links, 0.001)


def core_link(index):
    return PATHS[index].exits[2]


def test_the_defaults_are_the_papers():
    settings = PflbsSettings()
    assert (settings.max_utilisation, settings.max_variance) == (0.5, 256)
    assert (settings.elephant_bytes, settings.alternates, settings.period_s) == (100_000, 2, 0.05)


def test_metrics_are_the_maximum_the_variance_in_points_and_the_mean_queue():
    links = [
        LinkState(Port("s", number), RATE_BPS, share, queue_bytes, 0)
        for number, (share, queue_bytes) in enumerate(
            [(0.1, 0), (0.5, 6000), (0.3, 0), (0.3, 2000)]
        )
    ]
    assert Metrics.of(links) == pytest.approx((0.5, 200, 2000))
    assert Metrics.of(links, 0.2 * RATE_BPS, {links[1].link}) == pytest.approx((0.3, 75, 2000))


def test_new_flows_get_the_shortest_queue_and_alternates_the_least_use():
    driver = Driver()
    driver.start(PATHS[0], share=0, elephant=False)
    driver.queues.update({core_link(0): 90_000, core_link(1): 30_000, core_link(3): 60_000})
    driver.load.update({core_link(0): 0.1, core_link(1): 0.4, core_link(2): 0.9, core_link(3): 0.2})
    assert driver.scheme.new_flow_paths(TOR) == PATHS
    driver.run()
    assert driver.scheme.new_flow_paths("h15") == (PATHS[2],)
    roles = [driver.scheme.describe(path)["role"] for path in PATHS]
    assert roles == ["alternate", None, "primary", "alternate"]


def test_only_the_tables_paths_are_probed_while_they_are_good():
    driver = Driver()
    driver.start(PATHS[0], share=0, elephant=False)
    driver.run()
    assert len(driver.probes) == 4
    for _ in range(10):
        driver.run()
        assert len(driver.probes) == 3
    assert all(isinstance(probe, Probe) for probe in driver.probes)


def test_a_lone_elephant_that_fills_its_path_stays():
    driver = Driver()
    driver.start(PATHS[0])
    assert driver.run(100) == []


def test_an_elephant_leaves_a_shared_link_for_the_least_used_path_and_a_small_flow_stays():
    driver = Driver()
    large, small = driver.start(PATHS[0], 0.5), driver.start(PATHS[0], 0.01, elephant=False)
    driver.load.update({core_link(0): 0.5, core_link(1): 0.9, core_link(2): 0.3})
    (move,) = driver.run(100)
    assert move == Move(large.id, PATHS[3], "others use 50% of its path and 0% of this")
    assert small.path == PATHS[0]


def test_variance_alone_marks_a_path_as_crowded():
    for others, moves in ((0.35, 0), (0.4, 1)):  # 230 and 300 squared points
        driver = Driver()
        driver.start(PATHS[0], 0.6)
        driver.load[core_link(0)] = others
        assert len(driver.run(10)) == moves


def test_a_path_whose_probe_is_lost_is_not_chosen():
    driver = Driver()
    flow = driver.start(PATHS[0], 0.5)
    driver.load.update({core_link(0): 0.5, core_link(1): 0.2})
    driver.dead = set(PATHS[2:])
    driver.run(10)
    assert flow.path == PATHS[1]
    assert driver.scheme.new_flow_paths(TOR)[0] in PATHS[:2]


def test_probing_ends_with_the_flows():
    driver = Driver()
    driver.start(PATHS[0])
    driver.run()
    driver.flows.clear()
    driver.run(50)
    assert driver.probes == []
    assert driver.scheme.new_flow_paths(TOR) == PATHS


def test_a_probe_budget_is_shared_among_destinations_in_turn():
    driver = Driver(max_probes=4)
    for host in TREE.hosts[4::2]:
        driver.start(shortest_paths(TREE, "h0").nth(TREE.tor_of(host), 0), 0.01, host=host)
    probed = set()
    for _ in range(6):
        driver.run()
        assert len(driver.probes) <= 8
        probed |= {probe.path.end for probe in driver.probes}
    assert probed == set(TREE.tors[2:])


@given(st.lists(st.floats(0, 0.5), min_size=4, max_size=4), st.integers(0, 3))
def test_under_steady_load_a_flow_only_ever_gains_and_comes_to_rest(loads, first):
    driver = Driver(hold_s=0)
    driver.load.update({core_link(index): load for index, load in enumerate(loads)})
    driver.start(PATHS[first], 0.5)
    visited = [first, *(PATHS.index(move.path) for move in driver.run(30))]
    seen = [loads[index] for index in visited]
    assert seen == sorted(set(seen), reverse=True)
    assert driver.run(30) == []
