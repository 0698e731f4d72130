import pytest

from tests.sim.runs import moves, share, simulate
from tpm.sim.hedera import estimate_demands
from tpm.topology import load_topology


def test_demands_are_what_senders_and_receivers_allow():
    pairs = [("h0", "h2"), ("h1", "h2"), ("h3", "h2"), ("h0", "h1"), ("h2", "h3")]
    demands = estimate_demands(load_topology("fattree:4", 300), pairs)
    assert demands == pytest.approx([100, 100, 100, 200, 300], rel=1e-3)


def test_annealing_beats_first_fit_which_beats_a_hash():
    schemes = "hedera-sa", "hedera-gff", "ecmp"
    annealing, first_fit, ecmp = (share(s, "bijection", 5, duration_s=20) for s in schemes)
    assert 0.97 < annealing > first_fit > ecmp + 0.1


def test_nothing_moves_before_the_first_period_or_below_the_threshold():
    assert moves(simulate("hedera-sa", "bijection", 4.9)) == 0
    assert moves(simulate("hedera-gff:period_s=1", [("h0", "h8")] * 11, 4)) == 0


def test_annealing_spreads_flows_where_paths_outnumber_a_pods_hosts():
    assert share("hedera-sa", "stride:4", source="clos:4,4", duration_s=20) > 0.9
