import pytest

from tests.schemes.controller.routing.graphs import graph
from tpm.errors import InputError
from tpm.topology import Topology, load_topology
from tpm.workload.demands import Demand, read_demands

ISLANDS = graph("AB CD")


@pytest.fixture
def read(tmp_path):
    def read(rows, topology=ISLANDS):
        (file := tmp_path / "d.csv").write_text("src,dst,rate,min_latency,max_latency\n" + rows)
        return read_demands(file, topology)

    return read


def test_rates_and_bounds_may_have_units(read):
    assert read("A,B,2.5 Gbit/s,0.001,20ms\nB,A,0,,\n") == [
        Demand("A", "B", 2.5e9, 0.001, 0.02),
        Demand("B", "A", 0),
    ]


def test_an_accent_may_be_written_apart_from_its_letter(read):
    assert read("u\u0308,B,0\n", graph("üB")) == [Demand("ü", "B")]


def test_hosts_stand_for_their_switches_and_add_up(read):
    demands = read("h0,h2,1M\nh1,l1,2M\n", load_topology("leafspine:2,2,2"))
    assert demands == [Demand("l0", "l1", 3e6)]


def test_a_repeated_label_is_answered_with_the_names_to_choose_from(read):
    with pytest.raises(InputError, match="several sites are called 'X': X#1, X#2"):
        read("X,Y,1M", Topology("t", (), ("X#1", "X#2", "Y"), ()))


@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        ("A,Z,1M", "unknown site 'Z'"),
        ("A,C,1M", "no path leads from A to C"),
        ("B,A,-1M", "'-1M' is not a rate"),
        ("B,A", "rate is missing"),
        ("B,A,1M,5ms,2ms", "min_latency needs a max_latency"),
        ("B,A,1M,0,soon", "'soon' is not a time"),
        ("A,B,1M,0,2ms", "A to B has other latency bounds"),
    ],
)
def test_a_wrong_demand_is_named_with_its_line(read, row, complaint):
    with pytest.raises(InputError, match=f"d.csv, line 3: {complaint}"):
        read(f"A,B,1M\n{row}\n")
