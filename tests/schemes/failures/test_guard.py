from collections import Counter

import pytest

from tests.schemes.fabric import Fabric
from tpm.schemes.base import Scheme
from tpm.schemes.events import Move, Owner, Probe
from tpm.schemes.failures.guard import Guard
from tpm.schemes.failures.notifications import Notification, Notify, Scope
from tpm.schemes.failures.settings import GuardedSettings
from tpm.schemes.failures.table import unavailable_prefixes
from tpm.schemes.host.ecmp import Ecmp
from tpm.topology import Port, Topology, load_topology
from tpm.topology.graph import cable

FATTREE = load_topology("fattree:4")
TRUNKS = [(link.a, link.b) for link in FATTREE.links if not FATTREE.is_host(link.a)]


def guarded(topology="fattree:4", seed=0, scheme=Ecmp, period_s=0.25, **changes):
    def make(source, rng):
        return Guard(scheme(source, GuardedSettings(period_s=period_s, **changes), rng))

    return Fabric(topology, make, seed)


def failed(fabric, host):
    return {(row["a"], row["b"]) for row in fabric.schemes[host].status(0)["failed_links"]}


def all_shun(fabric, *links):
    ports = {port for ends in links for port in fabric.topology.links_between(*ends)[0].ends}
    return lambda: all(scheme.avoided == ports for scheme in fabric.schemes.values())


def ever_blamed(fabric):
    links = (
        fabric.topology.link_at(notify.notification.port) for notify in fabric.decisions(Notify)
    )
    return {(link.a, link.b) for link in links}


def start_stride(fabric):
    hosts = fabric.topology.hosts
    return [fabric.start_flow(a, hosts[i - len(hosts) // 2]) for i, a in enumerate(hosts)]


@pytest.mark.parametrize("link", TRUNKS, ids="-".join)
def test_every_dead_link_of_an_idle_fat_tree_is_located_and_told_to_all(link):
    fabric = guarded()
    fabric.drop(*link)
    assert fabric.run_until(all_shun(fabric, link), 10)
    assert ever_blamed(fabric) == {link}


@pytest.mark.parametrize("hop", range(1, 5))
@pytest.mark.parametrize("direction", ["both", "out", "back"])
def test_a_small_flow_leaves_a_dead_link_within_400_ms(hop, direction):
    fabric = guarded(seed=hop)
    flow = fabric.start_flow("h0", "h15", elephant=False)
    fabric.run(1)
    ends = flow.path.nodes[hop : hop + 2]
    fabric.drop(*(ends[::-1] if direction == "back" else ends), one_way=direction != "both")
    assert fabric.run_until(lambda: flow.moves, 0.4)
    assert not set(ends) <= set(flow.path.nodes)


def test_the_unavailable_prefixes_are_those_of_algorithm_4():
    def prefixes(a, b):
        (link,) = FATTREE.links_between(a, b)
        return [path.ports for path in unavailable_prefixes(FATTREE, "h0", link, 16)]

    assert prefixes("e0", "a0") == [(0, 2)]
    assert prefixes("a0", "c1") == [(0, 2, 3)]
    assert prefixes("c1", "a2") == [(0, 2, 3, 1)]
    assert prefixes("a2", "e3") == [(0, 2, 2, 1, 1), (0, 2, 3, 1, 1)]


def test_notification_goes_pod_by_pod_and_reaches_each_host():
    fabric = guarded("fattree:8", patrol_interval_s=1000)
    fabric.run(1)
    flow = fabric.start_flow("h0", "h127")
    fabric.drop(*flow.path.nodes[2:4])
    assert fabric.run_until(all_shun(fabric, flow.path.nodes[2:4]), 0.45)
    senders = Counter(host for host, decision in fabric.sent if isinstance(decision, Notify))
    assert max(senders.values()) <= 8 + 4 + 4
    assert senders.total() <= 8 + 32 + 128


@pytest.mark.parametrize("silent", ["h4", "h5", "h6", "h7"])
def test_notification_gets_round_an_agent_that_is_down(silent):
    fabric = guarded(patrol_interval_s=1000)
    fabric.run(1)
    fabric.mute = {silent}
    fabric.start_flow("h0", "h15", via="c0")
    fabric.drop("a0", "c0")
    fabric.run(1.5)
    assert [host for host in fabric.schemes if not failed(fabric, host)] == [silent]


def test_an_agent_that_starts_later_is_reminded_of_a_dead_link():
    fabric = guarded(patrol_interval_s=1000)
    fabric.mute = {"h9"}
    fabric.start_flow("h0", "h15", via="c0")
    fabric.drop("a0", "c0")
    fabric.run(5)
    fabric.mute = set()
    fabric.sent.clear()
    assert fabric.run_until(lambda: failed(fabric, "h9"), 30)
    fabric.run(100)
    assert 10 <= len(fabric.decisions(Notify)) / 16 <= 40


def test_two_dead_links_on_one_path_are_both_located():
    fabric = guarded()
    flow = fabric.start_flow("h0", "h15", via="c0")
    links = [("e0", "a0"), ("a6", "c0")]
    for link in links:
        fabric.drop(*link)
    assert fabric.run_until(all_shun(fabric, *links), 10)
    assert ever_blamed(fabric) == set(links)
    assert "a1" in flow.path.nodes


@pytest.mark.parametrize("switch", ["c0", "a2"])
def test_flows_leave_a_dead_switch_within_a_second(switch):
    fabric = guarded()
    flows = start_stride(fabric)
    fabric.run(1)
    assert any(switch in flow.path.nodes for flow in flows)
    links = [link for link in TRUNKS if switch in link]
    for link in links:
        fabric.drop(*link)
    fabric.run(1)
    assert not any(switch in flow.path.nodes for flow in flows)
    assert all_shun(fabric, *links)()


@pytest.mark.parametrize("seed", range(6))
def test_a_link_that_drops_a_fifth_is_located_and_stays_shunned(seed):
    fabric = guarded(seed=seed)
    link = tuple(start_stride(fabric)[0].path.nodes[1 + seed % 4 :][:2])
    fabric.drop(*link, share=0.2, one_way=seed % 2)
    assert fabric.run_until(all_shun(fabric, link), 10)
    assert not fabric.run_until(lambda: not fabric.schemes["h0"].avoided, 15)
    assert len(ever_blamed(fabric)) == 1


def test_a_longer_path_is_taken_while_no_shortest_one_is_left():
    fabric = guarded()
    fabric.drop("e0", "a0")
    fabric.drop("e2", "a3")
    assert fabric.run_until(all_shun(fabric, ("e0", "a0"), ("e2", "a3")), 10)
    flow = fabric.start_flow("h0", "h4")
    assert len(flow.path.ports) == 7
    fabric.loss.clear()
    fabric.run(5)
    assert len(flow.path.ports) == 5


def test_failures_are_located_on_a_graph_that_is_no_tree():
    fabric = guarded("jellyfish:12,4,12")
    flow = max(start_stride(fabric), key=lambda flow: len(flow.path.ports))
    link = flow.path.nodes[-2:]
    fabric.drop(*link)
    assert fabric.run_until(all_shun(fabric, link), 1)
    assert flow.moves == 1


def test_the_last_way_to_a_tor_is_named_but_not_shunned():
    fabric = guarded("leafspine:2,2,1")
    fabric.drop("l1", "s0")
    fabric.drop("l1", "s1", share=0.3)
    flow = fabric.start_flow("h0", "h1", via="s0")
    fabric.run(10)
    assert failed(fabric, "h0") == {("l1", "s0"), ("l1", "s1")}
    assert fabric.schemes["h0"].new_flow_paths("h1") == (flow.path,)
    assert "s1" in flow.path.nodes


def dual_homed():
    tors = ("a0", "a1", "b0", "b1")
    cables = [*zip(("h0", "h0", "h1", "h1"), tors, strict=True), *((tor, "s") for tor in tors)]
    return guarded(Topology("dual", ("h0", "h1"), (*tors, "s"), cable(cables)))


@pytest.mark.parametrize("tor", ["a0", "a1"])
def test_a_host_with_two_uplinks_leaves_the_one_that_dies_and_tells_nobody(tor):
    fabric = dual_homed()
    flow = fabric.start_flow("h0", "h1", via="a0")
    fabric.run(1)
    fabric.drop("h0", tor)
    assert fabric.run_until(lambda: failed(fabric, "h0") == {("h0", tor)}, 0.4)
    fabric.run(20)
    assert tor not in flow.path.nodes
    assert not fabric.decisions(Notify)
    fabric.loss.clear()
    assert fabric.run_until(all_shun(fabric), 5)


def test_a_failed_uplink_is_used_again_when_the_other_is_unplugged():
    fabric = dual_homed()
    flow = fabric.start_flow("h0", "h1", via="a0")
    fabric.drop("h0", "a0", share=0.5)
    assert fabric.run_until(lambda: "a1" in flow.path.nodes, 5)
    fabric.schemes["h0"].avoid({Port("h0", 1)})
    fabric.sent.clear()
    fabric.run(2)
    assert "a0" in flow.path.nodes
    assert {probe.path.ports[0] for host, probe in fabric.sent if host == "h0"} == {0}


def test_a_repaired_link_gets_its_flows_back():
    fabric = guarded()
    flow = fabric.start_flow("h0", "h15", via="c0")
    home = flow.path
    fabric.drop("a0", "c0")
    fabric.run(3)
    assert flow.path != home
    fabric.loss.clear()
    assert fabric.run_until(all_shun(fabric), 5)
    assert flow.path == home


def test_each_relapse_doubles_the_hold_until_the_link_has_lasted():
    fabric = guarded("leafspine:2,2,1", max_link_hold_s=20)
    flow = fabric.start_flow("h0", "h1", via="s0")
    holds_s = []
    for pause_s in (1, 1, 1, 1, 1, 21):
        fabric.run(pause_s)
        fabric.drop("l0", "s0")
        fabric.run(1)
        assert "s1" in flow.path.nodes
        fabric.loss.clear()
        repaired_s = fabric.now_s
        assert fabric.run_until(lambda: "s0" in flow.path.nodes, 30)
        holds_s.append(fabric.now_s - repaired_s)
    assert holds_s == pytest.approx([2, 4, 8, 16, 20, 2], abs=1.5)


def test_a_link_that_flaps_faster_than_its_hold_is_never_used():
    fabric = guarded("leafspine:2,2,1")
    flow = fabric.start_flow("h0", "h1", via="s0")
    for _ in range(20):
        fabric.drop("l0", "s0")
        fabric.run(0.7)
        fabric.loss.clear()
        fabric.run(1.5)
    assert flow.moves == 1


def test_false_notification_is_believed_only_until_probes_of_our_own_refute_it():
    fabric = guarded()
    scheme = fabric.schemes["h0"]
    scheme.hear(0, Notification(Port("a0", 2), 1.0, "h9", Scope.HOST))
    assert [row["state"] for row in scheme.status(0)["failed_links"]] == ["reported"]
    assert not any("c0" in path.nodes for path in scheme.new_flow_paths("h15"))
    assert fabric.run_until(lambda: not scheme.avoided, 3)


def test_notification_that_cannot_be_checked_lapses():
    fabric = guarded()
    fabric.mute = {"h0"}
    fabric.schemes["h0"].hear(0, Notification(Port("a0", 2), 1.0, "h9", Scope.HOST))
    fabric.run(4.8)
    assert failed(fabric, "h0")
    fabric.run(0.4)
    assert not failed(fabric, "h0")


def test_stalled_hosts_blame_no_link():
    fabric = guarded("leafspine:2,2,2")
    start_stride(fabric)
    for _ in range(60):
        fabric.mute = set(fabric.schemes)
        fabric.run(fabric.rng.uniform(0.02, 0.6))
        fabric.mute = set()
        fabric.run(fabric.rng.uniform(0.001, 0.2))
    assert sum(scheme.counters["searches"] for scheme in fabric.schemes.values()) > 50
    assert not ever_blamed(fabric)


@pytest.mark.parametrize("link_delay_s", [0.005, 0.015])
def test_a_fabric_that_turns_slow_has_not_failed(link_delay_s):
    fabric = guarded()
    start_stride(fabric)
    fabric.run(1)
    fabric.link_delay_s = link_delay_s
    fabric.run(5)
    assert not ever_blamed(fabric)
    assert not fabric.decisions(Move)


def test_probes_keep_to_their_limit_however_many_paths_are_in_use():
    fabric = guarded(watch_probes_per_s=25)
    flows = [fabric.start_flow("h0", host) for host in fabric.topology.hosts[2:] * 4]
    fabric.run(10)
    probes = [probe for host, probe in fabric.sent if host == "h0"]
    assert len(probes) <= 10 * (25 + 1)
    covered = {port for probe in probes[-25:] for port in probe.path.exits}
    assert covered >= {port for flow in flows for port in flow.path.exits}


SCHEME = Owner()


class Prober(Scheme):
    """Probes its flows' paths at each tick, and keeps what it is told."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.ticks, self.heard = 0, []

    def tick(self, now_s, flows):
        self.ticks += 1
        return [Probe(flow.path, owner=SCHEME) for flow in flows]

    def hear(self, now_s, observation):
        self.heard.append(observation.probe.owner)
        return ()


@pytest.mark.parametrize("period_s", [0.05, 0.1])
def test_the_schemes_own_probes_spare_the_guards(period_s):
    fabric = guarded("leafspine:2,2,1", scheme=Prober, period_s=period_s, patrol_interval_s=1000)
    fabric.start_flow("h0", "h1")
    fabric.run(5)
    assert sum(probe.owner != SCHEME for probe in fabric.decisions(Probe)) <= 3


@pytest.mark.parametrize("seed", range(4))
def test_a_scheme_that_waits_long_for_its_probes_does_not_delay_the_search(seed):
    fabric = guarded(seed=seed, scheme=Prober, period_s=0.1)
    flow = fabric.start_flow("h0", "h15", via="c0")
    fabric.run(1)
    fabric.drop("a0", "c0")
    assert fabric.run_until(lambda: flow.moves, 0.33)


def test_the_scheme_keeps_its_period_and_hears_only_its_own_probes():
    fabric = guarded("leafspine:2,2,1", scheme=Prober, period_s=0.25)
    fabric.start_flow("h0", "h1")
    fabric.run(10)
    scheme = fabric.schemes["h0"].scheme
    assert scheme.ticks == pytest.approx(40, abs=1)
    assert set(scheme.heard) == {SCHEME}


def test_a_flow_to_a_host_with_two_uplinks_still_arrives_by_the_same_one():
    tors = ("near", "first", "second")
    pairs = [("h0", "near"), ("h1", "first"), ("h1", "second")]
    pairs += [(tor, spine) for tor in tors for spine in ("s0", "s1")]
    fabric = guarded(Topology("dual", ("h0", "h1"), (*tors, "s0", "s1"), cable(pairs)))
    flow = fabric.start_flow("h0", "second", via="s0")
    flow.destination = "h1"
    fabric.drop("near", "s0")
    assert fabric.run_until(lambda: flow.moves, 5)
    assert flow.path.nodes == ("h0", "near", "s1", "second")


def test_a_renamed_setting_keeps_its_former_name():
    assert GuardedSettings(hearsay_s=7).unconfirmed_s == 7
