import pytest

from tests.reading import SAMPLES, noted
from tpm.errors import InputError
from tpm.topology import load_topology
from tpm.workload.demands import Demand, read_demands

LEAVES = load_topology("leafspine:3,2,1")


@pytest.fixture
def read(tmp_path):
    def read(text, topology=LEAVES, unit=None):
        (file := tmp_path / "demands").write_text(text)
        demands = read_demands(file, topology, unit)
        return {(demand.source, demand.destination): demand.rate_bps for demand in demands}

    return read


def test_the_diagonal_is_ignored_with_a_note(caplog):
    demands = read_demands(SAMPLES / "demands-diagonal.csv", LEAVES)
    assert demands == [Demand("l0", "l1", 1e8), Demand("l1", "l0", 2e8)]
    assert noted(caplog, "line 2: ignored: 2 demands from a site to itself")


@pytest.mark.parametrize(
    "text",
    [
        (SAMPLES / "demands-matrix.csv").read_text(),
        "Peak hour\nfrom/to (Mbps);l1;l0;l2\nl0;100;-;50\nl1;;200;10\nl2;5;5,0;",
        "L0 L1 L2\nl0 0 100M 50M\nl1 200M 0 10M\nl2 5M 5M 0",
        "l0,l1,l2\n0,1e8,5e7\n2e8,0,1e7\n5e6,5e6,0",
        "l0,0,1e8,5e7\nl1,2e8,0,1e7\nl2,5e6,5e6,0",
        "0 1e8 5e7\n2e8 0 1e7\n5e6 5e6 0",
    ],
)
def test_a_matrix_has_a_row_for_each_source(read, text):
    assert read(text) == {
        ("l0", "l1"): 100e6,
        ("l0", "l2"): 50e6,
        ("l1", "l0"): 200e6,
        ("l1", "l2"): 10e6,
        ("l2", "l0"): 5e6,
        ("l2", "l1"): 5e6,
    }


@pytest.mark.parametrize("text", [",1,2\n1,0,7M\n2,0,0", "1,2\n0,7M\n0,0", "0,7M\n0,0"])
def test_sites_may_be_named_by_numbers(read, tmp_path, text):
    (tmp_path / "g").write_text("graph { 1 -- 2 }")
    assert read(text, load_topology(tmp_path / "g")) == {("1", "2"): 7e6}


def test_small_bare_rates_get_a_warning_unless_they_are_given_a_unit(read, caplog):
    text = (SAMPLES / "demands-bare.csv").read_text()
    assert read(text, unit="M") == read(text.replace("rate", "rate_mbps"))
    assert caplog.messages == []
    assert read(text)["l0", "l1"] == 1200
    assert noted(caplog, "1.2 kbit/s; Mbit/s was probably meant")


@pytest.mark.parametrize(("name", "guesses"), [("demands.xml", False), ("native.txt", True)])
def test_an_sndlib_network_gives_its_demands(caplog, name, guesses):
    file = SAMPLES / f"sndlib-{name}"
    assert read_demands(file, load_topology(file)) == [Demand("A", "B", 200e6)]
    assert noted(caplog, "demands have no unit, and are read as Mbit/s") == guesses


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("0 1M\n1M 0", "has 2 rows and no names, and the topology 3 sites"),
        (",l0,l1\nl0,0,1M\nl2,1M,0", "rows and columns differ in l1, l2"),
        (",l0,l1\nl0,0,1M\nl1,lots,0", "line 3: 'lots' is not a rate"),
        (",l0,l1\nl0,0,lots\nl1,1M,0", "line 2: 'lots' is not a rate"),
        (",l0,l1,l2\nl0,0,1M,1M\nl1,1M,0,1M", "neither a square matrix"),
        ("src,dst,rate\nl0,l0,1M", "no demand that joins two sites"),
    ],
)
def test_a_wrong_file_is_refused(read, text, complaint):
    with pytest.raises(InputError, match=complaint):
        read(text)
