"""An Open vSwitch of a lab's own, with the userspace datapath, which every kernel can run."""

from collections.abc import Iterable
from pathlib import Path

from tpm.lab.lab import Lab
from tpm.lab.processes import run

PROGRAMS = dict.fromkeys(
    ("ovs-vswitchd", "ovsdb-server", "ovsdb-tool", "ovs-vsctl", "ovs-appctl"), "openvswitch-switch"
)

QUIET = ("--no-chdir", "-vsyslog:off", "-vconsole:warn")


class OpenVSwitch:
    """The two daemons of a node, or those that all of the fabric's bridges share."""

    def __init__(self, lab: Lab, node: str | None = None) -> None:
        self.namespace = lab.namespace_of(node) if node else lab.fabric_namespace
        self.directory: Path = lab.node_directory(node) if node else lab.directory
        self.remote = f"unix:{self.directory}/db.sock"
        self.database = lab.daemon("ovsdb-server", node)
        self.switch = lab.daemon("ovs-vswitchd", node)

    @property
    def environment(self) -> dict[str, str]:
        """The variables that point `ovs-vsctl`, `ovs-ofctl` and `ovs-appctl` at these daemons."""
        return {f"OVS_{kind}DIR": str(self.directory) for kind in ("RUN", "DB", "LOG", "SYSCONF")}

    def start(self, commands: Iterable[str]) -> None:
        """Start both daemons, with what these `ovs-vsctl` commands set up."""
        self.directory.mkdir(exist_ok=True)
        file = self.directory / "conf.db"
        run(["ovsdb-tool", "create", file])
        server = ["ovsdb-server", str(file), f"--remote=p{self.remote}", "--pidfile", *QUIET]
        self.database.start(server, self.namespace, self.environment)
        self.database.wait_until((self.directory / "db.sock").exists, "listen")
        few_threads = "other_config:n-handler-threads=1 other_config:n-revalidator-threads=1"
        self.vsctl(["init", f"set Open_vSwitch . next_cfg=1 {few_threads}", *commands], "--no-wait")
        switch = ["ovs-vswitchd", self.remote, "--pidfile", "--disable-system", *QUIET]
        # Preempting the agents for every packet would leave them no time on a small machine.
        self.switch.start(["chrt", "--batch", "0", *switch], self.namespace, self.environment)

    def wait_for_bridges(self) -> None:
        """Wait until `ovs-vswitchd` has made what `start` set up."""
        progress = ["get Open_vSwitch . cur_cfg"]
        self.switch.wait_until(lambda: int(self.vsctl(progress)), "open its bridges")

    def vsctl(self, commands: Iterable[str], *options: str) -> str:
        words = [word for command in commands for word in ("--", *command.split())]
        return run(
            ["ovs-vsctl", f"--db={self.remote}", "--retry", "--timeout=60", *options, *words]
        )

    def appctl(self, *command: str) -> str:
        pid = (self.directory / "ovs-vswitchd.pid").read_text().strip()
        return run(["ovs-appctl", f"--target={self.directory}/ovs-vswitchd.{pid}.ctl", *command])


def add_bridge(name: str) -> str:
    return f"add-br {name} -- set Bridge {name} datapath_type=netdev fail_mode=secure"


def add_shaped_port(bridge: str, name: str) -> str:
    """OVS would take the lab's shaper off a port, unless told to leave its queues alone."""
    qos = f"--id=@{name} create QoS type=linux-noop"
    return f"add-port {bridge} {name} qos=@{name} -- {qos}"
