"""News of a failed link: a signalling frame whose route ends at another host, then a `Notice`."""

from typing import ClassVar

from scapy.fields import AnyField, ByteEnumField, ByteField, ShortField, X3BytesField
from scapy.packet import Packet

from tpm.schemes.failures.news import EDITIONS, News, Scope
from tpm.topology import Port, Topology
from tpm.wire.format import Locator

NOTICE_VERSION = 1
_NOTICE_BYTES = 10


class Notice(Packet):
    """The link is named by the switch and port at one of its ends, and its finder by a locator."""

    name = "TPM notice"
    fields_desc: ClassVar[list[AnyField]] = [
        ByteField("version", NOTICE_VERSION),
        ByteEnumField("scope", Scope.HOST.value, {s.value: s.name.lower() for s in Scope}),
        ByteField("edition", 0),
        ByteField("loss_percent", 100),
        ShortField("switch", 0),
        ByteField("port", 0),
        X3BytesField("finder", 0),
    ]


def pack_news(topology: Topology, news: News) -> bytes:
    notice = Notice(
        scope=news.scope.value,
        edition=news.edition,
        loss_percent=round(100 * news.loss),
        switch=topology.switch_index[news.port.node],
        port=news.port.number,
        finder=Locator.of(topology, news.finder).bits,
    )
    return bytes(notice)


def read_news(topology: Topology, payload: bytes) -> News:
    """Raises `ValueError` unless the payload names a link between switches, and a host."""
    if len(payload) < _NOTICE_BYTES or payload[0] != NOTICE_VERSION:
        raise ValueError(f"the payload is not a notice of version {NOTICE_VERSION}")
    notice = Notice(payload[:_NOTICE_BYTES])
    # Only a finder informs the whole fabric, so no frame can ask for that.
    if notice.scope >= Scope.FABRIC or notice.edition >= EDITIONS or notice.loss_percent > 100:
        raise ValueError("the notice's scope, edition or loss is out of range")
    try:
        port = Port(topology.switches[notice.switch], notice.port)
        far = topology.peer(port).node
    except LookupError:
        raise ValueError("the notice names a link that the topology lacks") from None
    finder = Locator.unpack(notice.finder).host(topology)
    if topology.is_host(far) or finder is None:
        raise ValueError("the notice names a host's link, or a finder that is no host")
    return News(port, notice.loss_percent / 100, finder, Scope(notice.scope), notice.edition)
