import pytest

from tests.reading import SAMPLES, noted
from tpm.workload.sizes import Cdf, load_sizes


def span(sizes):
    return sizes.sizes_bytes[0], sizes.sizes_bytes[-1]


@pytest.fixture
def load(tmp_path):
    def load(text, unit=None):
        (tmp_path / "sizes").write_text(text)
        return load_sizes(tmp_path / "sizes", unit)

    return load


def test_pfabrics_three_columns_count_packets_unless_the_user_says_otherwise(caplog):
    assert span(load_sizes(SAMPLES / "packets.cdf")) == (4 * 1460, 15_000 * 1460)
    assert span(load_sizes(SAMPLES / "packets.cdf", "bytes")) == (4, 15_000)
    assert noted(caplog, "read as packets of 1,460 bytes, so 5.84 kB to 21.9 MB")


@pytest.mark.parametrize(
    "text", ["9000 1 0\n30000 1 1", "3 1 0\n15000000 1 1", "4 70 0.7\n900 100 1"]
)
def test_other_three_columns_count_bytes(load, caplog, text):
    assert span(load(text))[0] == int(text.split()[0])
    assert noted(caplog, "read as bytes")


def test_web_search_in_packets_is_known_in_two_columns_too(load):
    assert span(load("6 0.15\n53 0.53\n20000 1")) == (6 * 1460, 20_000 * 1460)
    assert span(load("6 0.15\n5300 0.53\n20000 1")) == (6, 20_000)


@pytest.mark.parametrize(
    "text",
    [
        (SAMPLES / "kilobytes.cdf").read_text(),
        "Flow Size (KB)\tCDF (%)\n1\t0\n10\t50\n1000\t100",
        "id,cdf,flowSizeMB,pdf\n1,0,0.001,0\n2,0.5,0.01,0.5\n3,1,1,0.5",
        "# sizes in kB, of 9 GB in all\n1 0\n10 0.5\n1000 1",
        "1KB 0\n10KB 0.5\n1MB 1",
        "0 1000\n0.5 10000\n1 1000000",
    ],
)
def test_the_files_own_unit_and_order_are_honoured(load, text):
    assert load(text) == Cdf((1000, 1000, 10_000, 10**6), (0, 0, 0.5, 1))


def test_the_header_gives_the_order():
    assert load_sizes(SAMPLES / "cdf-column-order.csv") == Cdf((0, 0, 10**4, 10**6), (0, 0, 0.5, 1))


def test_homas_first_line_is_the_mean(caplog):
    sizes = load_sizes(SAMPLES / "homa-mean-line.cdf")
    assert sizes == Cdf((100, 100, 1000, 18_202), (0, 0, 0.5, 1))
    assert noted(caplog, "line 1: 5300.5 stands alone, like the mean")
