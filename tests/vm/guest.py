"""The guest under QEMU, and how it takes a host's place in a lab.

QEMU runs in a network namespace that holds nothing but a tap for each of the guest's cards, so the
guest reaches whatever a test cables to those and nothing else. The card `ethN` ends in `tapN`.
"""

import contextlib
import json
import socket
import subprocess
from pathlib import Path

from tests.labs import unique_name
from tests.support import wait_until
from tpm.lab.cabling import disable_offloads, set_sysctls
from tpm.lab.hosts import Host
from tpm.lab.lab import LabInterface
from tpm.lab.processes import batch, inside, run

PATIENCE_S = 900
"""Emulation is slow, and more so on a busy machine. Only a test that has failed waits so long."""

CARDS = 4

_KERNEL_ARGUMENTS = (
    "root=/dev/nvme0n1 rootwait rw console=ttyS0 quiet net.ifnames=0 mitigations=off nowatchdog "
    "no_timer_check tsc=reliable cryptomgr.notests systemd.default_timeout_start_sec=900 panic=-1"
)


class Guest:
    def __init__(self, namespace, directory):
        self.namespace = namespace
        self.directory = directory
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(PATIENCE_S)
        wait_until(lambda: self._socket.connect_ex(str(directory / "shell")) == 0)
        self._replies = self._socket.makefile()

    def attempt(self, script):
        """Run a shell script, and return its exit status, output and errors."""
        self._socket.sendall(json.dumps(script).encode() + b"\n")
        reply = self._replies.readline()
        assert reply, f"the guest has ended:\n{(self.directory / 'console').read_text()[-4000:]}"
        return json.loads(reply)

    def run(self, script):
        status, output, errors = self.attempt(script)
        assert status == 0, f"{script}\n{output}{errors}\n{self.journal()}"
        return output

    def wait_until(self, script):
        """Run a script until it succeeds."""
        self.run(f"until {script}; do [ $SECONDS -lt {PATIENCE_S // 2} ]; sleep 0.5; done")

    def write(self, file, text):
        self.run(f"mkdir -p $(dirname {file}); cat >{file} <<'END-OF-FILE'\n{text}\nEND-OF-FILE")

    def run_module(self, name, *arguments):
        """Run a module of the folder `inside`, and return the JSON that it prints."""
        for source in Path(__file__).with_name("inside").glob("*.py"):
            self.write(f"/run/inside/{source.name}", source.read_text())
        words = " ".join(map(str, arguments))
        return json.loads(self.run(f"/opt/tpm-agent/bin/python /run/inside/{name}.py {words}"))

    def journal(self):
        logs = "journalctl -n 30 -o short-monotonic; tail /var/log/openvswitch/ovs-vswitchd.log"
        return self.attempt(logs)[1]

    def replace(self, lab, name):
        """Stop a lab's host, and plug its cable into the guest. The cable ends with the lab."""
        host = Host(lab, name)
        for daemon in (host.agent, host.ovs.switch, host.ovs.database):
            daemon.stop()
        batch("ip", host.namespace, [f"link set uplink0 netns {self.namespace}"])
        self.connect(0, "uplink0")

    def connect(self, card, cable):
        """Join a card to an interface in the guest's namespace.

        The cards offer TSO and checksums, and this machine's kernel does that work for them.
        """
        disable_offloads(LabInterface(self.namespace, cable))
        batch("ip", self.namespace, [f"link set {cable} up"])
        for near, far in ((f"tap{card}", cable), (cable, f"tap{card}")):
            with contextlib.suppress(Exception):
                batch("tc", self.namespace, [f"qdisc del dev {near} ingress"])
            redirect = f"u32 match u32 0 0 action mirred egress redirect dev {far}"
            batch(
                "tc",
                self.namespace,
                [f"qdisc add dev {near} ingress", f"filter add dev {near} ingress {redirect}"],
            )

    def close(self):
        self._replies.close()
        self._socket.close()


@contextlib.contextmanager
def booted(image, directory):
    namespace = f"tpm-{unique_name()}-vm"
    with contextlib.ExitStack() as stack:
        run(["ip", "netns", "add", namespace])
        stack.callback(run, ["ip", "netns", "delete", namespace])
        set_sysctls(namespace, {"ipv6/conf/default/disable_ipv6": 1})
        for tap in (f"tap{card}" for card in range(CARDS)):
            batch("ip", namespace, [f"tuntap add {tap} mode tap", f"link set {tap} mtu 9000 up"])
        qemu = stack.enter_context(subprocess.Popen(inside(namespace, _qemu(image, directory))))
        stack.callback(qemu.kill)
        guest = stack.enter_context(contextlib.closing(Guest(namespace, directory)))
        guest.run("systemctl is-system-running --wait")
        yield guest


def _qemu(image, directory):
    return [
        *("setpriv", "--pdeathsig", "KILL", "qemu-system-x86_64", "-nodefaults", "-no-reboot"),
        *("-accel", "tcg", "-cpu", "Nehalem", "-m", "1024", "-display", "none"),
        # While the guest works its clock counts instructions, so that a busy machine does not
        # trip its watchdogs.
        *("-icount", "shift=1"),
        *("-kernel", image.kernel, "-append", _KERNEL_ARGUMENTS),
        *("-serial", f"file:{directory}/console", "-device", "virtio-rng-pci"),
        *("-drive", f"file={image.disk},format=raw,if=none,id=disk,cache=unsafe"),
        *("-device", "nvme,drive=disk,serial=disk", "-device", "virtio-serial-pci"),
        *("-chardev", f"socket,id=shell,path={directory}/shell,server=on,wait=off"),
        *("-device", "virtserialport,chardev=shell,name=shell"),
        *(word for card in range(CARDS) for word in _card(card)),
    ]


def _card(number):
    return [
        *("-netdev", f"tap,id=wire{number},ifname=tap{number},script=no,downscript=no"),
        *("-device", f"virtio-net-pci,netdev=wire{number},romfile="),
    ]
