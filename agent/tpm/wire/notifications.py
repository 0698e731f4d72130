"""A failure notification: a signalling frame whose route ends at another host, then a header."""

from typing import ClassVar

from scapy.fields import AnyField, ByteEnumField, ByteField, ShortField, X3BytesField
from scapy.packet import Packet

from tpm.schemes.failures.notifications import TRANSMISSIONS, Notification, Scope
from tpm.topology import Port, Topology
from tpm.wire.format import Locator

NOTIFICATION_VERSION = 1
_HEADER_BYTES = 10


class NotificationHeader(Packet):
    """The link is named by the switch and port at one of its ends, and its finder by a locator."""

    name = "TPM notification"
    fields_desc: ClassVar[list[AnyField]] = [
        ByteField("version", NOTIFICATION_VERSION),
        ByteEnumField("scope", Scope.HOST.value, {s.value: s.name.lower() for s in Scope}),
        ByteField("sequence", 0),
        ByteField("loss_percent", 100),
        ShortField("switch", 0),
        ByteField("port", 0),
        X3BytesField("finder", 0),
    ]


def pack_notification(topology: Topology, notification: Notification) -> bytes:
    header = NotificationHeader(
        scope=notification.scope.value,
        sequence=notification.sequence,
        loss_percent=round(100 * notification.loss),
        switch=topology.switch_index[notification.port.node],
        port=notification.port.number,
        finder=Locator.of(topology, notification.finder).bits,
    )
    return bytes(header)


def read_notification(topology: Topology, payload: bytes) -> Notification:
    """Raises `ValueError` unless the payload names a link between switches, and a host."""
    if len(payload) < _HEADER_BYTES or payload[0] != NOTIFICATION_VERSION:
        raise ValueError(f"the payload is not a notification of version {NOTIFICATION_VERSION}")
    header = NotificationHeader(payload[:_HEADER_BYTES])
    # Only a finder informs the whole fabric, so no frame can ask for that.
    if (
        header.scope >= Scope.FABRIC
        or header.sequence >= TRANSMISSIONS
        or header.loss_percent > 100
    ):
        raise ValueError("the notification's scope, sequence number or loss is out of range")
    try:
        port = Port(topology.switches[header.switch], header.port)
        far = topology.peer(port).node
    except LookupError:
        raise ValueError("the notification names a link that the topology lacks") from None
    finder = Locator.unpack(header.finder).host(topology)
    if topology.is_host(far) or finder is None:
        raise ValueError("the notification names a host's link, or a finder that is no host")
    return Notification(
        port, header.loss_percent / 100, finder, Scope(header.scope), header.sequence
    )
