import pytest

from tpm.schemes.failures.notifications import Notification, Scope
from tpm.topology import Port, load_topology
from tpm.wire.notifications import NotificationHeader, pack_notification, read_notification

TOPOLOGY = load_topology("fattree:4")
NOTIFICATION = Notification(Port("a1", 3), 0.36, "h5", Scope.POD, sequence=1)
PAYLOAD = bytes.fromhex("01 02 01 24 0009 03 000201")


def test_notification_has_a_fixed_form_and_survives_ethernets_padding():
    assert pack_notification(TOPOLOGY, NOTIFICATION) == PAYLOAD
    assert read_notification(TOPOLOGY, PAYLOAD + bytes(20)) == NOTIFICATION


@pytest.mark.parametrize(
    "fields",
    [
        {"version": 2},
        {"scope": 3},
        {"sequence": 2},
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
    with pytest.raises(ValueError, match="notification"):
        read_notification(
            TOPOLOGY, bytes(NotificationHeader(**NotificationHeader(PAYLOAD).fields | fields))
        )


def test_a_notice_cut_short_is_refused():
    for length in range(len(PAYLOAD)):
        with pytest.raises(ValueError, match="not a notification"):
            read_notification(TOPOLOGY, PAYLOAD[:length])
