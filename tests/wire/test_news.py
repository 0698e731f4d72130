import pytest

from tpm.schemes.failures.news import News, Scope
from tpm.topology import Port, load_topology
from tpm.wire.news import Notice, pack_news, read_news

TOPOLOGY = load_topology("fattree:4")
NEWS = News(Port("a1", 3), 0.36, "h5", Scope.POD, edition=1)
PAYLOAD = bytes.fromhex("01 02 01 24 0009 03 000201")


def test_news_has_a_fixed_form_and_survives_ethernets_padding():
    assert pack_news(TOPOLOGY, NEWS) == PAYLOAD
    assert read_news(TOPOLOGY, PAYLOAD + bytes(20)) == NEWS


@pytest.mark.parametrize(
    "fields",
    [
        {"version": 2},
        {"scope": 3},
        {"edition": 2},
        {"loss_percent": 101},
        {"switch": 20},
        {"port": 4},
        {"switch": 0, "port": 0},
        {"finder": 0x000202},
        {"finder": 0xFFFF00},
    ],
    ids=str,
)
def test_a_notice_that_makes_no_sense_is_refused(fields):
    with pytest.raises(ValueError, match="notice"):
        read_news(TOPOLOGY, bytes(Notice(**Notice(PAYLOAD).fields | fields)))


def test_a_notice_cut_short_is_refused():
    for length in range(len(PAYLOAD)):
        with pytest.raises(ValueError, match="not a notice"):
            read_news(TOPOLOGY, PAYLOAD[:length])
