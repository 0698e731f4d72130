"""Carrying notifications of failed links from host to host, in band."""

from tpm.edge.channels.signalling import SignalChannel
from tpm.schemes.failures.notifications import Notify
from tpm.wire.format import SignalKind
from tpm.wire.notifications import pack_notification, read_notification
from tpm.wire.signalling import Reply, Template


class Notifications(SignalChannel):
    kind = SignalKind.NEWS
    decisions = (Notify,)

    def carry_out(self, notify: Notify) -> None:
        route = Template.probe(self._source(notify.path), notify.path.ports[1:], kind=self.kind)
        if self.services.send_frame(
            route.frame(nonce=0) + pack_notification(self._topology, notify.notification)
        ):
            self.services.counters["news_sent"] += 1

    def _read(self, reply: Reply) -> None:
        try:
            notification = read_notification(self._topology, reply.payload)
        except ValueError:
            self.services.counters["news_malformed"] += 1
        else:
            self.services.tell_scheme(notification)
