"""Testing a tree with a frame that another host's OVS sends back."""

from tpm.edge.channels.base import Channel, Outstanding, Services
from tpm.schemes.host.tpm.events import Echo, EchoResult
from tpm.wire import trees
from tpm.wire.format import Locator


class Echoes(Channel):
    """Sends the echoes that the scheme asks for, and tells it which came back."""

    decisions = (Echo,)

    def __init__(self, services: Services) -> None:
        super().__init__(services)
        self._topology = services.config.topology
        self._locator = Locator.of(self._topology, services.config.file.host)
        self._outstanding = Outstanding[Echo](self._lose)

    def carry_out(self, echo: Echo) -> None:
        nonce = self._outstanding.open(echo, echo.timeout_s)
        target = Locator.of(self._topology, echo.host)
        if self.services.send_frame(trees.echo(self._locator, echo.vlan, target, nonce)):
            self.services.counters["echoes_sent"] += 1

    def receive(self, frame: bytes) -> bool:
        signal = trees.read_tree_signal(frame)
        if signal is None or signal.kind != trees.TreeKind.ECHO:
            return False
        echo = self._outstanding.get(signal.nonce)
        if echo is None or echo.vlan != signal.tree:
            self.services.counters["echoes_late_or_unasked"] += 1
        else:
            self._outstanding.close(signal.nonce)
            self.services.tell_scheme(EchoResult(echo, answered=True))
        return True

    def _lose(self, echo: Echo) -> None:
        self.services.counters["echoes_lost"] += 1
        self.services.tell_scheme(EchoResult(echo, answered=False))
