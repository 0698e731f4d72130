import random
from statistics import fmean

import pytest

from tpm.errors import InputError
from tpm.workload.sizes import Cdf, load_sizes


@pytest.mark.parametrize(
    "text",
    [
        "0 0\n1000 0.5\n1e+04 1\n",
        "Web search\nsize,cdf\n0,0\n1000,0.5\n10000,1\n",
        "0 0\n1000 0,5\n10000 1\n",
        "bytes;per cent\n0;0\n1000;50\n10000;100\n",
        "0\t0%\n1000\t50 %\n10000\t100%\n",
        "# ns-2\n0 1 0\n1000 1 0.5\n10000 1 1\n",
    ],
)
def test_a_cdf_reads_the_same_in_every_layout(tmp_path, text):
    (tmp_path / "sizes").write_text(text)
    assert load_sizes(tmp_path / "sizes") == Cdf((0, 0, 1000, 10000), (0, 0, 0.5, 1))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("10 0.5\n20 0.4\n30 1", "line 2: the share falls from 0.5 to 0.4"),
        ("10 0.5\n5 1", "line 2: the size falls"),
        ("10 0.5\n20 0.9", "line 2: the last share is 0.9"),
        ("10 O.5\n20 1", "line 1: share must be a number"),
        ("share,size\n#DIV/0!,0\n1,9", "line 2: share must be a number"),
        ("sizes", "no rows of numbers"),
    ],
)
def test_a_wrong_cdf_is_refused(tmp_path, text, complaint):
    (tmp_path / "sizes").write_text(text)
    with pytest.raises(InputError, match=complaint):
        load_sizes(tmp_path / "sizes")


@pytest.mark.parametrize("source", ["long-tail.cdf", "lognormal:7,1", "fixed:1000"])
def test_draws_average_to_the_stated_mean(tmp_path, source):
    (tmp_path / "long-tail.cdf").write_text("0 0\n1e4 0.2\n1e5 0.6\n2e6 0.9\n2e7 1\n")
    sizes = load_sizes(source if ":" in source else tmp_path / source)
    rng = random.Random(0)
    drawn = fmean(sizes.draw(rng) for _ in range(30_000))
    assert drawn == pytest.approx(sizes.mean_bytes, rel=0.04)


def test_a_fixed_size_may_have_a_unit():
    assert load_sizes("fixed:1MB") == load_sizes("fixed:1e6") == load_sizes("fixed:1000", "kB")
