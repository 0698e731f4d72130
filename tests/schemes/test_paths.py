"""Schemes on discovered paths, with a datapath that answers as the overlay's does."""

from collections import Counter

import pytest

from tpm.errors import InputError
from tpm.schemes.events import (
    ElephantFound,
    Flow,
    LinkState,
    Move,
    Probe,
    ProbeReply,
    ReceiverReply,
    Timer,
)
from tpm.schemes.paths import DiscoveredPaths, TunnelPath
from tpm.schemes.registry import create_scheme, scheme_type

RATE_BPS = 10**9
PATHS = [TunnelPath.of("me", "peer", 0, 50_000 + n, [f"up{n}", f"down{n}"]) for n in range(4)]
UNSTEERED = TunnelPath.of("me", "peer", 0, 0, [])


class Host:
    """`rivals` counts other hosts' elephants by link. Two elephants on a link make a queue."""

    def __init__(self, name="adaptive", knows_links=True, rivals=(), seed=0):
        self.source = DiscoveredPaths("me", {0: RATE_BPS})
        self.scheme = create_scheme(name, self.source, scheme_type(name).settings_type(), seed)
        self.source.knows_links = knows_links
        self.source.update("peer", PATHS)
        self.rivals, self.flows, self.moved_s, self.now_s = Counter(rivals), [], [], 0.0

    def start(self, path):
        flow = Flow(len(self.flows), "peer", path, self.now_s, 10**7, RATE_BPS / 2, elephant=True)
        self.flows.append(flow)
        return flow

    def run(self, duration_s):
        for _ in range(round(10 * duration_s)):
            self.carry_out(self.scheme.tick(self.now_s, self.flows))
            self.now_s += 0.1

    def carry_out(self, decisions):
        pending = list(decisions)
        for decision in pending:
            if isinstance(decision, Move):
                self.flows[decision.flow_id].path = decision.path
                self.moved_s.append(self.now_s)
            elif isinstance(decision, Timer):
                self.timer = decision
            else:
                assert decision.path in self.source.to("peer")
                pending += self.scheme.hear(self.now_s, self._answer(decision))

    def _answer(self, request):
        if not isinstance(request, Probe):
            return ReceiverReply(request, LinkState("peer", RATE_BPS, 0.5, 0, len(self.flows)))
        counts = self.rivals + Counter(link for flow in self.flows for link in flow.path.links)
        if request.timed:
            queued = any(counts[link] > 1 for link in request.path.links)
            return ProbeReply(request, (), 0.002, queue_delay_s=0.001 * queued)
        links = (
            LinkState(link, RATE_BPS, min(1, counts[link] / 2), 0, counts[link])
            for link in request.path.links
        )
        return ProbeReply(request, tuple(links), 0.0)


def test_a_scheme_follows_the_paths_as_they_change():
    host = Host("ecmp")
    assert host.scheme.new_flow_paths("peer") == tuple(PATHS)
    host.source.update("peer", PATHS[:2])
    assert host.scheme.new_flow_paths("peer") == tuple(PATHS[:2])
    host.source.remove("peer")
    assert host.scheme.new_flow_paths("peer") == () == tuple(host.scheme.destinations())


def test_opaque_paths_are_used_only_while_links_cannot_be_counted():
    host = Host()
    host.source.update("peer", [PATHS[0], UNSTEERED])
    assert host.scheme.candidates("peer") == (PATHS[0],)
    host.source.knows_links = False
    assert host.scheme.candidates("peer") == (PATHS[0], UNSTEERED)


def test_a_scheme_that_needs_the_graph_is_refused_by_name():
    with pytest.raises(InputError, match=r"dard needs a topology.*adaptive, ecmp"):
        Host("dard")


@pytest.mark.parametrize("seed", range(3))
def test_a_new_elephant_is_put_on_the_free_path_at_once(seed):
    host = Host(rivals=["up0", "up0", "down1", "down1", "up3", "up3"], seed=seed)
    flow = host.start(UNSTEERED)
    host.carry_out(host.scheme.hear(0, ElephantFound(flow)))
    assert flow.path == PATHS[2]


def test_a_search_goes_on_by_its_timer_and_needs_no_tick():
    host = Host(rivals=["down0"])
    flow = host.start(PATHS[0])
    host.carry_out(host.scheme.hear(0, ElephantFound(flow)))
    while flow.path == PATHS[0] and host.now_s < 1:
        host.now_s += host.timer.delay_s
        host.carry_out(host.scheme.hear(host.now_s, host.timer))
    assert host.now_s < host.scheme.settings.period_s


def test_elephants_are_steered_in_one_tick_even_onto_a_peers_only_path():
    host = Host()
    host.source.update("peer", PATHS[:1])
    flows = [host.start(UNSTEERED) for _ in range(3)]
    host.run(0.1)
    assert {flow.path for flow in flows} == {PATHS[0]}


def test_an_elephant_leaves_a_path_that_discovery_no_longer_finds():
    host = Host()
    flow = host.start(PATHS[0])
    host.source.update("peer", PATHS[1:])
    host.run(0.1)
    assert flow.path in PATHS[1:]


@pytest.mark.parametrize(
    ("name", "knows_links"), [("adaptive", True), ("adaptive", False), ("rehash", True)]
)
def test_a_collision_ends_and_the_elephant_then_stays(name, knows_links):
    host = Host(name, knows_links, rivals=["down0"])
    flow = host.start(PATHS[0])
    host.run(5)
    assert flow.path != PATHS[0] and len(host.moved_s) == 1


@pytest.mark.parametrize("seed", range(5))
def test_on_opaque_paths_an_elephant_never_joins_another_of_its_host_on_an_uplink(seed):
    host = Host(knows_links=False, rivals=["up0", "up1"], seed=seed)
    by_second = [TunnelPath.of("me", "peer", 1, 60_000 + n, [f"other{n}"]) for n in range(2)]
    host.source.set_uplinks({0: RATE_BPS, 1: RATE_BPS})
    host.source.update("peer", [*PATHS[:2], *by_second])
    queued, _ = host.start(PATHS[0]), host.start(by_second[0])
    for _ in range(50):
        host.run(0.1)
        assert queued.path.ports[0] == 0


@pytest.mark.parametrize("seed", range(5))
def test_on_opaque_paths_new_elephants_take_an_uplink_each(seed):
    host = Host(knows_links=False, seed=seed)
    host.source.set_uplinks({0: RATE_BPS, 1: RATE_BPS})
    host.source.update("peer", [*PATHS, TunnelPath.of("me", "peer", 1, 60_000, ["other"])])
    flows = [host.start(UNSTEERED) for _ in range(2)]
    host.run(0.1)
    assert {flow.path.ports[0] for flow in flows} == {0, 1}


def test_on_opaque_paths_an_elephant_that_fills_its_uplink_stays_in_spite_of_a_queue():
    host = Host(knows_links=False, rivals=["down0"])
    host.start(PATHS[0]).rate_bps = 0.9 * RATE_BPS
    host.run(5)
    assert not host.moved_s


def test_where_every_opaque_path_has_a_queue_adaptive_rests_and_rehash_wanders():
    hosts = [Host(name, False, ["up0", "up1", "up2", "up3"] * 2) for name in ("adaptive", "rehash")]
    for host in hosts:
        host.start(PATHS[0])
        host.run(10)
    assert not hosts[0].moved_s and len(hosts[1].moved_s) > 20


@pytest.mark.parametrize(("rate_bps", "elephant_bytes"), [(10**7, 100_000), (10**11, 12_500_000)])
def test_the_size_of_an_elephant_follows_from_the_rate(rate_bps, elephant_bytes):
    adaptive = scheme_type("adaptive")
    settings = adaptive.settings_type(**adaptive.defaults_for_rate(rate_bps))
    assert settings.elephant_bytes == elephant_bytes
