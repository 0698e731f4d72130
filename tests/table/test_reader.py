import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tpm.errors import InputError
from tpm.files import read_text
from tpm.table import Column, Table
from tpm.units import parse_duration, parse_rate
from tpm.workload.sizes import read_cdf

COLUMNS = [
    Column("src", "source"),
    Column("dst", "destination"),
    Column("rate", parse=parse_rate),
    Column("max_latency", parse=parse_duration, required=False),
]


def read(folder, text, encoding="utf-8"):
    file = folder / "demands.csv"
    file.write_bytes(text.encode(encoding))
    return Table(file, read_text(file)).under_header(COLUMNS)


@pytest.mark.parametrize(
    "text",
    [
        "src,dst,rate\na,b,1500.5\n",
        "SRC;Dst;Rate\r\na;b;1500,5\r\n;;\r\n",
        "src\tdst\trate\na\tb\t1,500.5",
        "Demands, May\n\nsrc  dst  rate\n# peak\n a   b   1.500,5  # a guess\n",
        'sep=,\nrate, note, Source, Destination\n"1500,5", "x, y", a, b\n',
        "# src,dst,rate,Max Latency\na,b,1 500.5,\n",
        "| src | dst | rate |\n| --- | --- | --: |\n| a | b | 1500.5 |\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    (row,) = read(tmp_path, text, encoding)
    assert row.cells == {"src": "a", "dst": "b", "rate": "1500.5"}


def test_a_unit_stays_with_its_number(tmp_path):
    assert read(tmp_path, "src;dst;rate\na;b;2,5 Gbit/s")[0]["rate"] == "2.5 Gbit/s"


@pytest.mark.parametrize(("other", "rate"), [("0,5", 1.5), ("0.5", 1500), ("1,000,000", 1500)])
def test_other_numbers_settle_an_ambiguous_one(tmp_path, other, rate):
    assert read(tmp_path, f"src;dst;rate\na;b;1,500\nb;a;{other}")[0].number("rate") == rate


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("\n", "the file is empty"),
        ("src,dst,rate\n", "no rows"),
        ("src,dst,rate,rate\na,b,1,2", "line 1: the column rate appears twice"),
        ("src,dst,rate,max_latncy\na,b,1,2", "did you mean 'max_latency'"),
        ("src,dst,rate\na,b,1,5", "line 2: has 4 cells"),
        ("src;dst;rate\n\na;b;1,500", "line 3: rate '1,500' may mean 1500 or 1.500"),
        ("src,dst,rate\na,b", "line 2: rate is missing"),
        ("src,dst,rate\na,b,nan", "line 2: rate must be zero or more, and finite"),
    ],
)
def test_a_wrong_table_is_refused_with_line_and_cause(tmp_path, text, complaint):
    with pytest.raises(InputError, match=complaint):
        [row.number("rate") for row in read(tmp_path, text)]


@given(st.text('ab01.,;\t "#%e-\n\0', max_size=40))
def test_damaged_tables_raise_only_input_errors(tmp_path_factory, text):
    folder = tmp_path_factory.mktemp("damaged")
    with contextlib.suppress(InputError):
        assert all(row.number("rate") >= 0 for row in read(folder, "src,dst,rate\n" + text))
    (folder / "cdf").write_text(text + "\n9 1")
    with contextlib.suppress(InputError):
        assert read_cdf(folder / "cdf").shares[-1] == 1
