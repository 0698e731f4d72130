from collections import Counter

import pytest

from tpm.errors import InputError
from tpm.topology import load_topology
from tpm.workload import Transfer, load_workload

FATTREE = load_topology("fattree:4", 10**7)


def pairs(traffic, seed=0, **options):
    transfers = load_workload(FATTREE, traffic, 10, **options).transfers(seed)
    return [(int(t.source[1:]), int(t.destination[1:])) for t in transfers]


def test_stride_counts_hosts_round():
    assert pairs("stride:5") == [(host, (host + 5) % 16) for host in range(16)]


def test_permutation_is_another_name_for_bijection():
    assert pairs("permutation:other-pod") == pairs("bijection:other-pod")


@pytest.mark.parametrize(("traffic", "group"), [("bijection", 1), ("bijection:other-pod", 4)])
def test_a_bijection_is_a_permutation_that_leaves_home(traffic, group):
    drawn = [pairs(traffic, seed) for seed in range(20)]
    assert len(set(map(tuple, drawn))) == 20
    for permutation in drawn:
        assert sorted(destination for _, destination in permutation) == list(range(16))
        assert all(a // group != b // group for a, b in permutation)


@pytest.mark.parametrize(
    ("traffic", "shares"),
    [
        ("staggered:0.5,0.3", [0.5, 0.3, 0.2]),
        ("random", [1 / 15, 2 / 15, 12 / 15]),
        ("random:other-pod", [0, 0, 1]),
    ],
)
def test_destinations_are_as_near_as_the_pattern_says(traffic, shares):
    drawn = pairs(traffic, sizes="fixed:20000")
    distances = Counter((a // 2 != b // 2) + (a // 4 != b // 4) for a, b in drawn)
    assert all(a != b for a, b in drawn)
    assert [distances[n] / len(drawn) for n in range(3)] == pytest.approx(shares, abs=0.03)


@pytest.mark.parametrize("arrivals", ["poisson", "lognormal:1"])
def test_arrivals_fill_the_load_and_repeat_with_their_seed(arrivals):
    workload = load_workload(FATTREE, "random", 10, "fixed:20000", 0.6, arrivals)
    transfers = workload.transfers(1)
    assert 8 * sum(t.size_bytes for t in transfers) / 10 == pytest.approx(0.6 * 16e7, rel=0.05)
    assert transfers == workload.transfers(1) != workload.transfers(2)


def test_a_file_lists_transfers_with_or_without_sizes(tmp_path):
    (tmp_path / "t.csv").write_text("src,dst,bytes,start\nh0,H5,1e6,2.5\nh1,h2,,\n")
    transfers = load_workload(FATTREE, str(tmp_path / "t.csv"), 10).transfers(0)
    assert transfers == [Transfer("h1", "h2"), Transfer("h0", "h5", 10**6, 2.5)]


@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        ("h0,h99", "unknown host 'h99'"),
        ("h0,h0", "h0 sends to itself"),
        ("h0,h1,0", "bytes must be a whole number"),
        ("h0,h1,5,11", "starts at 11 s; raise --duration"),
    ],
)
def test_a_wrong_row_is_refused(tmp_path, row, complaint):
    (tmp_path / "t.csv").write_text(f"src,dst,bytes,start\n{row}\n")
    with pytest.raises(InputError, match=f"line 2: {complaint}"):
        pairs(str(tmp_path / "t.csv"))


@pytest.mark.parametrize(
    ("traffic", "options", "complaint"),
    [
        ("stride:16", {}, "send to itself"),
        ("stride", {}, "write it as stride:N"),
        ("staggered:0.8,0.3", {}, "add up to 1 at most"),
        ("bijektion", {}, "no such file, and not one of"),
        ("random", {"load": 0.5}, "need --sizes"),
        ("random", {"sizes": "fixed:1000", "load": 60}, "like 0.6"),
        ("random", {"sizes": "fixed:1"}, "the limit is 2,000,000"),
    ],
)
def test_wrong_options_are_refused(traffic, options, complaint):
    with pytest.raises(InputError, match=complaint):
        pairs(traffic, **options)
