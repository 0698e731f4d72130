"""Carrying news of failed links from host to host, in band."""

from tpm.edge.channels.signalling import SignalChannel
from tpm.schemes.failures.news import Tell
from tpm.wire.format import SignalKind
from tpm.wire.news import pack_news, read_news
from tpm.wire.signalling import Reply, Template


class Messenger(SignalChannel):
    kind = SignalKind.NEWS
    decisions = (Tell,)

    def carry_out(self, tell: Tell) -> None:
        route = Template.probe(self._source(tell.path), tell.path.ports[1:], kind=self.kind)
        if self.services.send_frame(route.frame(nonce=0) + pack_news(self._topology, tell.news)):
            self.services.counters["news_sent"] += 1

    def _read(self, reply: Reply) -> None:
        try:
            news = read_news(self._topology, reply.payload)
        except ValueError:
            self.services.counters["news_malformed"] += 1
        else:
            self.services.tell_scheme(news)
