"""One host, against stamps that the test makes up."""

import itertools
import random
from collections import Counter

import pytest

from tpm.schemes.events import Flow, LinkState, Move, Probe, ProbeLost, ProbeReply, QueryLost, Timer
from tpm.schemes.host.adaptive import Adaptive
from tpm.schemes.host.adaptive.settings import AdaptiveSettings
from tpm.schemes.paths import TopologyPaths
from tpm.sim.changes import read_changes
from tpm.topology import load_topology

RATE_BPS = 10**9


class Rig:
    """h0 has one elephant to the last host. `others` gives rivals and their load by link."""

    def __init__(self, source="fattree:4", rate_bps=RATE_BPS, own=0.5, **settings):
        topology = load_topology(source, rate_bps)
        self.scheme = Adaptive(
            TopologyPaths(topology, "h0"), AdaptiveSettings(**settings), random.Random(0)
        )
        (path,) = self.scheme.new_flow_paths(topology.hosts[-1])
        self.flow = Flow(1, topology.hosts[-1], path, 0.0, 10**8, own * RATE_BPS, elephant=True)
        self.rate_bps, self.own = rate_bps, own
        self.others, self.dead, self.probes = {}, set(), Counter()
        self._ticks = itertools.count()

    def first_move(self, duration_s=3):
        for tick in itertools.islice(self._ticks, round(10 * duration_s)):
            pending = list(self.scheme.tick(tick / 10, [self.flow]))
            while pending:
                decision = pending.pop()
                if isinstance(decision, Move):
                    return decision
                if isinstance(decision, Timer):
                    continue
                self.probes[tick] += isinstance(decision, Probe)
                pending += self.scheme.hear(tick / 10, self._answer(decision))
        return None

    def _answer(self, question):
        if not isinstance(question, Probe):
            return QueryLost(question)
        if not self.dead.isdisjoint(question.path.exits):
            return ProbeLost(question)
        return ProbeReply(question, tuple(map(self._stamp, question.path.exits[1:])), 0.001)

    def _stamp(self, port):
        rivals, load = self.others.get(port, (0, 0.0))
        ours = port in self.flow.path.exits
        if not self.rate_bps:
            return LinkState(port, 0, 0.0, 0, rivals + ours)
        return LinkState(port, self.rate_bps, load + ours * self.own, 0, rivals + ours)


@pytest.mark.parametrize("rate_bps", [RATE_BPS, None])
def test_a_colliding_elephant_leaves_the_link_even_if_no_rates_are_known(rate_bps):
    rig = Rig(rate_bps=rate_bps)
    rig.others[crowded := rig.flow.path.exits[2]] = 1, 0.5
    assert crowded not in rig.first_move().path.exits


def hemmed_in(**settings):
    """A rival on the flow's first link, and one on the last link of each way round that."""
    rig = Rig(**settings)
    first = rig.flow.path.exits[1]
    ways_round = [path for path in rig.scheme.candidates("e7") if first not in path.exits]
    rig.others = {first: (1, 0.5)} | {path.exits[-1]: (1, 1.0) for path in ways_round}
    return rig


def test_a_collision_is_passed_on():
    assert "sideways" in hemmed_in().first_move().reason


def test_retired_settings_are_accepted_and_change_nothing():
    retired = {"hold_s": 99, "pause_s": 99, "rest_interval_s": 99, "worse_chance": 1}
    assert hemmed_in(**retired).first_move() == hemmed_in().first_move()


def test_two_rivals_on_inner_links_are_taken_for_one_on_an_outer_link():
    rig = Rig()
    first = rig.flow.path.exits[1]
    ways_round = [path for path in rig.scheme.candidates("e7") if first not in path.exits]
    rig.others = {first: (1, 0.5)} | {port: (1, 1.0) for p in ways_round for port in p.exits[2:4]}
    assert rig.first_move().path in ways_round


def test_a_rival_that_has_left_but_is_still_counted_moves_nothing():
    rig = Rig(own=1.0)
    rig.flow.rate_bps = RATE_BPS / 2  # as the counters still say
    rig.others[rig.flow.path.exits[2]] = 1, 0.0
    assert rig.first_move() is None


def test_an_elephant_whose_application_is_slow_stays():
    rig = Rig(own=0.1)
    rig.others[rig.flow.path.exits[2]] = 1, 0.9
    assert rig.first_move() is None


def test_no_flow_moves_to_a_path_whose_probe_was_lost():
    rig = Rig("leafspine:2,2,1")
    rig.others[rig.flow.path.exits[1]] = 1, 0.5
    rig.dead = {path.exits[2] for path in rig.scheme.candidates("l1") if path != rig.flow.path}
    assert rig.first_move() is None


def test_few_of_many_paths_are_probed_to_find_the_free_ones():
    rig = Rig("fattree:16")
    paths = rig.scheme.candidates(rig.flow.path.end)
    free = paths[-1].exits[1]
    rig.others = {path.exits[1]: (1, 1.0) for path in paths if path.exits[1] != free}
    rig.others[rig.flow.path.exits[1]] = 1, 0.5
    assert free in rig.first_move().path.exits
    assert max(rig.probes.values()) <= len(paths) / 3


@pytest.mark.parametrize("number", [16, 100, 255])
def test_one_survey_finds_the_only_free_path_of_256(number):
    rig = Rig("fattree:32")
    paths = rig.scheme.source.shortest.to(rig.flow.path.end)
    free = paths[number]
    rig.others = {port: (1, 1.0) for path in paths for port in path.exits if port not in free.exits}
    rig.others |= dict.fromkeys(rig.flow.path.exits, (1, 0.5))
    assert rig.first_move().path == free
    assert max(rig.probes.values()) <= 40


def test_an_avoided_link_is_neither_offered_nor_taken():
    rig = Rig()
    rig.others[rig.flow.path.exits[2]] = 1, 0.5
    shunned = rig.scheme.candidates(rig.flow.path.end)[-1].exits[1]
    rig.scheme.avoid({shunned})
    assert shunned not in rig.first_move().path.exits
    rig.scheme.avoid({rig.flow.path.exits[1]})
    assert all(shunned in path.exits for path in rig.scheme.new_flow_paths(rig.flow.destination))


def test_a_pods_hosts_start_on_different_links_up():
    topology = load_topology("fattree:8", RATE_BPS)
    schemes = [
        Adaptive(TopologyPaths(topology, h), AdaptiveSettings(), random.Random(0))
        for h in topology.pods[0]
    ]
    ups = [port for scheme in schemes for port in scheme.new_flow_paths("h127")[0].exits[:3]]
    assert len(set(ups)) == len(ups)


def test_flows_are_hashed_where_one_path_is_slower_than_the_host():
    topology, _ = read_changes(load_topology("leafspine:2,2,1", RATE_BPS), ["h0,l0=10G"])
    assert (
        len(
            Adaptive(
                TopologyPaths(topology, "h0"), AdaptiveSettings(), random.Random(0)
            ).new_flow_paths("h1")
        )
        == 2
    )
