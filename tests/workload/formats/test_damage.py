"""A damaged file gives values that make sense, or an error that names the file."""

import math
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.reading import SAMPLES, damaged
from tpm.errors import InputError
from tpm.topology import Topology, load_topology
from tpm.topology.graph import cable
from tpm.workload import load_workload
from tpm.workload.demands import read_demands
from tpm.workload.sizes import read_cdf

FATTREE = load_topology("fattree:4", 10**9)
SITES = ("l0", "l1", "l2", "A", "B")
CHAIN = Topology("chain", (), SITES, cable(pairwise(SITES)))


def check_sizes(file):
    cdf = read_cdf(file)
    assert list(cdf.sizes_bytes) == sorted(cdf.sizes_bytes)
    assert cdf.shares[-1] == 1


def check_traffic(file):
    for transfer in load_workload(FATTREE, str(file), 10).transfers(0):
        assert FATTREE.is_host(transfer.source) and FATTREE.is_host(transfer.destination)
        assert 0 <= transfer.start_s < 10
        assert transfer.size_bytes is None or transfer.size_bytes >= 1


def check_demands(file):
    for demand in read_demands(file, CHAIN):
        assert demand.source != demand.destination
        assert 0 <= demand.rate_bps < math.inf


CHECKS = {
    "packets.cdf": check_sizes,
    "homa-mean-line.cdf": check_sizes,
    "kilobytes.cdf": check_sizes,
    "traffic-size_mb.csv": check_traffic,
    "hpcc-flow.txt": check_traffic,
    "htsim.cm": check_traffic,
    "demands-matrix.csv": check_demands,
    "sndlib-native.txt": check_demands,
    "sndlib-demands.xml": check_demands,
}


@pytest.mark.parametrize("name", CHECKS)
@given(data=st.data())
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, name, data):
    file = tmp_path_factory.getbasetemp() / "damaged"
    file.write_text(data.draw(damaged((SAMPLES / name).read_text())))
    try:
        CHECKS[name](file)
    except InputError as error:
        assert str(error).startswith(str(file))
