"""What the channels that speak in signalling frames have in common."""

from typing import ClassVar

from tpm.edge.channels.base import Channel, Services
from tpm.topology import Path
from tpm.wire.format import Locator, SignalKind
from tpm.wire.signalling import Reply, read_probe


class SignalChannel(Channel):
    kind: ClassVar[SignalKind]

    def __init__(self, services: Services) -> None:
        super().__init__(services)
        self._topology = services.config.topology

    def receive(self, frame: bytes) -> bool:
        try:
            reply = read_probe(frame)
        except ValueError:
            return False
        if reply.kind == self.kind:
            self._read(reply)
        return reply.kind == self.kind

    def _source(self, path: Path) -> str:
        """The outer address of the uplink that the path begins with."""
        return Locator.of(self._topology, *path.exits[0]).mac

    def _read(self, reply: Reply) -> None:
        """Take in a well-formed frame of this channel's kind."""
        raise NotImplementedError
