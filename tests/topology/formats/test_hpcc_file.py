import pytest

from tests.reading import SAMPLES, noted
from tpm.errors import InputError
from tpm.topology import Link

HPCC = (SAMPLES / "hpcc-topology.txt").read_text()


@pytest.mark.parametrize("counts", ["4 2 3", "4 2 2 3", "4 2 2 3 25000000000 1", "4 1 1 1 3 A100"])
def test_each_simulators_first_line_gives_the_same_graph(load, counts):
    topology = load(HPCC.replace("4 2 3", counts))
    assert (topology.hosts, topology.switches) == (("h0", "h1"), ("s2", "s3"))
    assert topology.links[2] == Link("s2", 1, "s3", 1, 400 * 10**9, 1e-6)


def test_spare_links_prose_and_error_rates_are_noted(load, caplog):
    text = HPCC.replace("400Gbps 1000ns 0", "400Gbps 1000ns 0.01") + "0 3 1Gbps 1ms 0\nFirst line:"
    assert len(load(text).links) == 3
    assert noted(caplog, "line 6: the first line counts 3 links, so the rest is ignored")
    assert noted(caplog, "line 5: the error rates of 1 link")


@pytest.mark.parametrize(
    ("right", "wrong", "complaint"),
    [
        ("4 2 3", "4 2 4", "line 1: counts 4 links, but the file has 3"),
        ("4 2 3", "4 3 3", "line 2: lists 2 switches"),
        ("1 3 100G", "1 4 100G", "line 4: '4' is not a node's id"),
        ("400Gbps", "fast", "line 5: 'fast' is not a rate"),
    ],
)
def test_a_mistake_is_named_with_its_line(load, right, wrong, complaint):
    with pytest.raises(InputError, match=complaint):
        load(HPCC.replace(right, wrong))
