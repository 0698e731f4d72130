import pytest

from tests.reading import SAMPLES, noted
from tpm.errors import InputError
from tpm.topology import load_topology
from tpm.workload import Transfer, load_workload

FATTREE = load_topology("fattree:4", 10**9)


@pytest.fixture
def read(tmp_path):
    def read(text, topology=FATTREE, **options):
        (file := tmp_path / "traffic").write_text(text)
        return load_workload(topology, str(file), 10, **options).transfers(0)

    return read


@pytest.mark.parametrize(
    ("name", "transfers"),
    [
        ("traffic-flow_size.csv", [("h0", "h8", 5e6, 1.5), ("h4", "h9", 2e6, 3)]),
        ("traffic-size_mb.csv", [("h0", "h8", 5e6, 1.5), ("h4", "h9", 20e6, 3)]),
        ("traffic-time.csv", [("h0", "h8", 5e6, 0), ("h0", "h9", 5e6, 3)]),
        ("traffic-unit-headers.csv", [("h0", "h8", 5e6, 1.5)]),
        ("hpcc-flow.txt", [("h0", "h1", 5e6, 0.5)]),
        ("htsim.cm", [("h0", "h8", 2e6, 0)]),
    ],
)
def test_no_size_or_start_is_lost(read, name, transfers):
    assert read((SAMPLES / name).read_text()) == [Transfer(*row) for row in transfers]


@pytest.mark.parametrize(
    "text",
    [
        "From,To,Size [kB],startTimeMs\nh0,h8,5000,1500",
        "src dst Size (MB) Start (us)\n0 8 5 1500000",
        "src,dst,Size \uff08MB\uff09,start\nh0,h8,5,1.5",
        "src,dst,bytes,start\nh0,h8,5 MB,1500ms",
        "src,dst,time,start,megabytes\nh0,h8,9,1.5,5",
        "1\n0 8 3 5000000 1.5",
        "1\n0 8 3 5000 1.5 9.5\n\nsrc dst priority packet# start_time end_time",
        "Nodes 16\nConnections 1\n0->8 start 1500000000000 size 5000000",
        "Nodes 16\nConnections 1\n0->8 start 1500000.000000 size 5000000",
    ],
)
def test_a_transfer_reads_the_same_in_every_unit_and_format(read, text):
    assert read(text) == [Transfer("h0", "h8", 5_000_000, 1.5)]


def test_columns_that_are_ignored_or_interpreted_are_noted(read, caplog):
    transfers = read("src,src_port,dst,size,time,tos\nh0,80,h8,5,2,0", size_unit="kB")
    assert transfers == [Transfer("h0", "h8", 5000, 2)]
    assert noted(caplog, "line 1: ignored columns: src_port, tos")
    assert noted(caplog, "the column 'time' stands for 'start', with bare numbers in seconds")


def test_htsims_size_of_zero_never_ends(read):
    assert read("Nodes 16\nConnections 1\n0->8 start 0 size 0") == [Transfer("h0", "h8")]


def test_numbers_count_hosts_that_are_not_named_by_them(read, caplog):
    topology = load_topology(SAMPLES / "topology.dot")
    assert read("src,dst\n1,0", topology) == [Transfer("hv2", "hv1")]
    assert noted(caplog, "hosts are counted from 0, which is hv1")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("src,dst,size (furlongs)\nh0,h1,5", "line 2: '5 furlongs' is not a size"),
        ("src,dst,Size Mb\nh0,h1,5", "may mean bits or bytes"),
        ("2\n0 1 3 100 5000 0", "line 1: counts 2 flows, but the file has 1"),
        ("1\n0 16 3 100 5000 0", "line 2: no host 16: fattree:4 has 16"),
        ("Connections 2\n0->1 start 0 size 9", "line 1: the file has 1 connection"),
        ("Connections 1\n0->1 trigger 1 size 9", "line 2: this connection waits for a trigger"),
        ("h0 h1", "no header .* HPCC's flow file nor htsim's"),
    ],
)
def test_a_wrong_file_is_refused_with_line_and_cause(read, text, complaint):
    with pytest.raises(InputError, match=complaint):
        read(text)
