"""A lab's Mosquitto. Agents reach it by a Unix socket, so reports take nothing from the links."""

from tpm.lab.lab import Lab
from tpm.lab.processes import Daemon

PROGRAMS = {"mosquitto": "mosquitto"}


class Broker:
    def __init__(self, lab: Lab) -> None:
        self.daemon: Daemon = lab.daemon("mosquitto")
        self._lab = lab
        self._socket = lab.directory / "mqtt.sock"

    @property
    def address(self) -> str:
        return f"unix:{self._socket}"

    def start(self) -> None:
        """Start it unless it is running, and wait until it listens."""
        if self.daemon.process:
            return
        self._socket.unlink(missing_ok=True)
        file = self._lab.directory / "mosquitto.conf"
        # It would drop root for a user that cannot write to the lab's directory.
        file.write_text(f"user root\nlistener 0 {self._socket}\nallow_anonymous true\n")
        namespace = self._lab.namespace_of(self._lab.topology.switches[0])
        self.daemon.start(["mosquitto", "-c", file], namespace)
        self.daemon.wait_until(self._socket.exists, "listen")
