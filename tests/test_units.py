import pytest

from tpm.errors import InputError
from tpm.units import format_rate, parse_rate


@pytest.mark.parametrize(
    ("text", "rate_bps"),
    [
        ("10M", 10**7),
        ("1Gbps", 10**9),
        (" 2.5 Gbit/s", 25 * 10**8),
        ("10mbit", 10**7),
        ("1e3", 1000),
    ],
)
def test_rates_are_read_as_typed(text, rate_bps):
    assert parse_rate(text) == rate_bps
    assert parse_rate(format_rate(rate_bps)) == rate_bps


@pytest.mark.parametrize("text", ["", "fast", "0", "-1M", "10MB/s", "1,5G", "nan", "1e99"])
def test_anything_else_is_refused(text):
    with pytest.raises(InputError, match=repr(text)):
        parse_rate(text)
