"""What the hosts achieve together, in the simulator."""

from statistics import fmean

import pytest

from tests.sim.runs import RATE_BPS, moves, share, simulate
from tpm.topology import Topology, dump_topology
from tpm.topology.graph import cable


@pytest.mark.parametrize("traffic", ["bijection", "stride:4", "staggered:0.5,0.3", "random"])
def test_it_comes_close_to_a_non_blocking_switch(traffic):
    assert share("adaptive", traffic, seeds=4, duration_s=16) >= 0.95


def test_permutations_are_placed_within_five_seconds():
    assert share("adaptive", "bijection", seeds=20, duration_s=6) >= 0.97


def test_moves_that_gain_nothing_are_what_gets_it_there():
    options = {"source": "fattree:6", "seeds": 1, "duration_s": 16}
    selfish = share("adaptive:search_s=0", "bijection", **options)
    assert share("adaptive", "bijection", **options) > selfish + 0.05


@pytest.mark.parametrize("links", [[], ["a0,c0=500M"], ["a0,c0=down", "e2,a3=200M"]])
def test_it_comes_to_rest_even_where_collisions_must_remain(links):
    run = simulate("adaptive:search_s=8", "bijection", 24, seed=2, links=links)
    assert moves(run) and run.settled_moves_per_s == 0


def test_no_flow_wanders_while_every_link_is_full():
    assert moves(simulate("adaptive", "stride:4", source="leafspine:2,2,4")) == 0


@pytest.mark.parametrize(
    "flows",
    [
        [("h0", "h8"), ("h4", "h8")],
        [(f"h{n}", "h15") for n in range(12)],
        [("h0", "h4"), ("h0", "h8"), ("h0", "h12")],
    ],
)
def test_a_flow_that_its_sender_or_receiver_limits_stays(flows):
    run = simulate("adaptive", flows)
    assert moves(run) == 0 and run.throughput_bps == pytest.approx(RATE_BPS)


def test_such_flows_make_room_for_one_that_can_use_it():
    flows = [("h0", "h8"), ("h5", "h8"), ("h12", "h9")]
    assert simulate("adaptive", flows).throughput_bps == pytest.approx(2 * RATE_BPS)


def test_a_slow_link_gets_fewer_elephants():
    flows = [(f"h{n}", f"h{n + 6}") for n in range(6)]
    links = ["l0,s0=500M", "l0,s1=2500M", "l1,s1=2500M"]
    run = simulate("adaptive", flows, source="leafspine:2,2,6", links=links)
    assert [o.delivered_bytes for o in run.outcomes] == pytest.approx(
        [RATE_BPS / 2 / 8 * 10] * 6, rel=0.2
    )


@pytest.mark.parametrize(
    ("elephants", "links"), [([("h4", "h9"), ("h12", "h9")], []), ([], ["a0,c0=100M@0.01"])]
)
def test_small_flows_keep_off_a_long_queue_and_a_slow_link(elephants, links):
    mice = [("h0", "h8", 50_000, n / 20) for n in range(100)]
    run = simulate("adaptive:elephant_bytes=0", elephants + mice, 5, links=links)
    slowdowns = [outcome.slowdown for outcome in run.outcomes if outcome.slowdown]
    assert slowdowns[1] > 2 and fmean(slowdowns[-40:]) == pytest.approx(1)


def test_a_host_with_two_uplinks_uses_both(tmp_path):
    hosts, switches = ("h0", "h1", "h2"), ("left", "right", "far", "s0", "s1")
    access = [("h0", "left"), ("h0", "right"), ("h1", "far"), ("h2", "far")]
    trunks = [(leaf, spine) for leaf in switches[:3] for spine in switches[3:]]
    file = tmp_path / "dual.yaml"
    file.write_text(dump_topology(Topology("dual", hosts, switches, cable(access + trunks))))
    for seed in range(4):
        run = simulate("adaptive", [("h0", "h1"), ("h0", "h2")], source=file, seed=seed)
        assert run.throughput_bps == pytest.approx(2 * RATE_BPS)


def test_transfers_end_sooner_than_under_a_hash():
    def mean_fct_s(scheme):
        run = simulate(scheme, "random", 3, sizes="lognormal:12.5,1.9", load=0.6)
        return fmean(outcome.fct_s for outcome in run.outcomes)

    assert mean_fct_s("adaptive") < 0.97 * mean_fct_s("ecmp")


def test_probes_take_a_tiny_share_of_a_fast_link():
    options = {"rate_bps": 10**10, "sizes": "fixed:50000000", "load": 0.6}
    run = simulate("adaptive:find_failures=true", "random", 3, **options)
    assert 0 < run.control_bps < 0.0002 * 10**10
