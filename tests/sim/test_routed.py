"""Stock routers: discovery under ICMP limits, the broker, and what the schemes make of them."""

import random

import pytest

from tests.sim.runs import RATE_BPS, moves, share, simulate
from tpm.schemes.base import Settings
from tpm.schemes.paths import DiscoveredPaths
from tpm.schemes.registry import create_scheme
from tpm.sim.clock import Delays
from tpm.sim.routed import Routed
from tpm.sim.simulation import Simulation
from tpm.topology import load_topology
from tpm.workload import Transfer

WITH_BROKER, NO_BROKER = Routed(), Routed(broker=False)


@pytest.mark.parametrize(
    ("topology", "peer", "times_s"),
    [("leafspine:2,16,1", "h1", [0] * 6 + [1, 2, 3, 4]), ("fattree:8", "h127", [0] * 12 + [1] * 4)],
)
def test_a_tor_answers_six_times_and_then_once_a_second_which_planes_make_up_for(
    topology, peer, times_s
):
    source = DiscoveredPaths("h0", {0: RATE_BPS})
    scheme = create_scheme("ecmp", source, Settings(), 0)
    simulation = Simulation(load_topology(topology, RATE_BPS), [scheme], Delays(), 0, Routed())
    found_s = []
    source.subscribe(lambda peer: found_s.append(simulation.clock.now_s))
    simulation.run("", [Transfer("h0", peer)], 5)
    assert [round(at_s - found_s[0]) for at_s in found_s] == times_s
    assert len({path.links for path in source.to(peer)}) == len(times_s)


def test_with_a_broker_adaptive_nears_non_blocking_and_beats_the_baselines():
    ecmp, rehash, adaptive = (
        share(scheme, "bijection", routed=WITH_BROKER) for scheme in ("ecmp", "rehash", "adaptive")
    )
    assert max(ecmp, rehash) < 0.8 and adaptive >= 0.95


def test_without_a_broker_adaptive_is_no_worse_than_ecmp():
    options = {"routed": NO_BROKER, "seeds": 5}
    assert share("adaptive", "bijection", **options) >= share("ecmp", "bijection", **options)


def test_without_a_broker_half_of_the_hosts_find_room():
    hosts = random.Random(0).sample(range(16), 16)
    flows = [(f"h{hosts[n]}", f"h{hosts[n - 1]}") for n in range(8)]
    assert (
        share("adaptive", flows, routed=NO_BROKER) >= 0.9 > share("ecmp", flows, routed=NO_BROKER)
    )


@pytest.mark.parametrize("routed", [WITH_BROKER, NO_BROKER])
def test_under_incast_each_flow_is_steered_once_and_then_rests(routed):
    run = simulate("adaptive", [(f"h{n}", "h15") for n in range(12)], routed=routed)
    assert moves(run) == 12 and run.throughput_bps == pytest.approx(RATE_BPS)
