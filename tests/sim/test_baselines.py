"""The baselines that hosts cannot run, and the lag of TCP."""

import pytest

from tests.sim.runs import RATE_BPS, moves, share, simulate
from tpm.errors import InputError


def test_the_best_placement_is_what_an_oversubscribed_racks_uplinks_carry():
    run = simulate("best-placement", "stride:4", source="leafspine:2,2,4")
    assert run.throughput_bps == pytest.approx(4 * RATE_BPS)


@pytest.mark.parametrize("source", ["leafspine:4,2,3", "jellyfish:12,5,8,2"])
def test_no_scheme_beats_the_best_placement(source):
    best, *others = (
        simulate(scheme, "bijection", 4, source).throughput_bps
        for scheme in ("best-placement", "adaptive", "letflow", "ecmp")
    )
    assert (
        max(others)
        <= best * 1.001
        < simulate("non-blocking", "bijection", 4, source).throughput_bps
    )


def test_the_best_placement_refuses_flows_that_end():
    with pytest.raises(InputError, match="flows that never end"):
        simulate("best-placement", [("h0", "h4", 1000)])


def test_flowlets_find_room_where_there_is_plenty_and_then_stay():
    flows = [("h0", "h4"), ("h1", "h5"), ("h2", "h6"), ("h3", "h7")]
    assert share("ecmp", flows) < 0.9 < share("letflow", flows)
    assert simulate("letflow", flows).settled_moves_per_s == 0


def test_with_tcps_lag_a_move_into_a_queue_costs_throughput():
    fluid, lagging = (
        simulate("letflow", "bijection", 4, rate_bps=10**7, tcp_lag=lag) for lag in (False, True)
    )
    assert moves(lagging) and 0 < lagging.throughput_bps < 0.97 * fluid.throughput_bps


def test_with_tcps_lag_a_flow_that_never_moves_loses_nothing():
    fluid, lagging = (simulate("ecmp", "bijection", 2, tcp_lag=lag) for lag in (False, True))
    assert lagging.throughput_bps == pytest.approx(fluid.throughput_bps, rel=1e-3)
