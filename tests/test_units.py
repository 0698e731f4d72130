import pytest

from tpm.errors import InputError
from tpm.units import format_duration, format_rate, parse_duration, parse_rate, parse_size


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


@pytest.mark.parametrize(
    ("text", "size_bytes"),
    [("1MB", 1e6), ("64 KiB", 65_536), ("1.5kb", 1500), ("2 packets", 2920), ("8Mbit", 1e6)],
)
def test_sizes_are_read_as_typed(text, size_bytes):
    assert parse_size(text) == size_bytes


@pytest.mark.parametrize(
    ("text", "seconds"), [("10", 10), ("10s", 10), ("2min", 120), ("20 ms", 0.02), ("1000ns", 1e-6)]
)
def test_times_are_read_as_typed(text, seconds):
    assert parse_duration(text) == parse_duration(format_duration(seconds)) == seconds
