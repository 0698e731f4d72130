"""How the agent puts its tc programs on an uplink, keeps them there, and takes them off."""

import contextlib
import json
import platform
import subprocess

import pytest

from tests.edge.overlay.kernel import (
    PEER,
    Programs,
    cable,
    tenant_frame,
    tunnel_header,
    tunnelled,
    two_hosts,
)
from tests.labs import Wire
from tests.support import needs_root, wait_until
from tpm.ebpf.programs import Program
from tpm.edge.daemon import control
from tpm.edge.overlay.layout import Label
from tpm.errors import SetupError
from tpm.lab.lab import LabInterface
from tpm.lab.processes import batch, inside, run, search_path

pytestmark = needs_root

PORT = 50000
PAYLOAD = tunnel_header("vxlan") + bytes(tenant_frame())
OURS = {"ingress": ["tpm_ingress"], "egress": ["tpm_egress"]}


class Host:
    def __init__(self, namespace, peer, directory):
        self.namespace, self.peer = namespace, peer
        self.socket, self.file = directory / "control.sock", directory / "agent.toml"
        self.log = directory / "log"
        self.configure("uplink")

    def configure(self, uplink):
        common = f'version = 1\nrate = "10M"\nmetrics = ""\ncontrol_socket = "{self.socket}"'
        self.file.write_text(f'{common}\n[overlay]\nuplinks = ["{uplink}"]\n')

    def command(self, *options, through=()):
        words = "env", f"PATH={search_path()}", *through, "tpm-agent", "-c", self.file, *options
        return inside(self.namespace, words)

    @contextlib.contextmanager
    def agent(self):
        """It is killed at the end, so it tidies nothing."""
        before = self.program_ids()
        with self.log.open("w") as log, subprocess.Popen(self.command(), stderr=log) as process:
            try:
                wait_until(lambda: len(self.program_ids() - before) == 2, 120)
                yield
                assert process.poll() is None, self.log.read_text()
            finally:
                process.kill()

    def tc(self, *lines):
        batch("tc", self.namespace, lines)

    def filters(self):
        """In the order in which they run: a program by its name, any other by its kind."""
        return {
            direction: [each["options"].get("prog", {}).get("name", each["kind"]) for each in found]
            for direction in OURS
            if (found := self._filters(direction))
        }

    def program_ids(self):
        found = (each["options"] for direction in OURS for each in self._filters(direction))
        return {options["prog"]["id"] for options in found if "prog" in options}

    def qdiscs(self):
        return run(["tc", "qdisc", "show"], self.namespace)

    def port_on_the_wire(self):
        with (
            Wire(LabInterface(self.namespace, "uplink")) as near,
            Wire(LabInterface(self.peer, "uplink")) as far,
        ):
            near.send(tunnelled(PAYLOAD))
            return int.from_bytes(far.wait_for(PAYLOAD)[0][34:36])

    def _filters(self, direction):
        command = ["tc", "-json", "filter", "show", "dev", "uplink", direction]
        listed = json.loads(run(command, self.namespace, check=False) or "[]")
        return [each for each in listed if {"prog", "match"} & {*each.get("options", {})}]


@pytest.fixture
def host(tmp_path):
    with two_hosts() as names:
        yield Host(*names, tmp_path)


@pytest.fixture
def programs():
    programs = Programs()
    programs.set_detour(PEER[4], [Label(PORT)])
    return programs


def u32(priority, then="flowid 1:1"):
    return f"filter add dev uplink egress prio {priority} u32 match u32 0 0 {then}"


def test_filters_before_and_after_ours_go_on_working(host, programs):
    batch("ip", host.namespace, ["link add mirror up type veth peer copies", "link set copies up"])
    mirror = "action mirred egress mirror dev mirror continue"
    host.tc("qdisc add dev uplink clsact", u32(1, then=mirror), u32(9, then=mirror))
    programs.attach_in(host.namespace)
    assert host.filters() == OURS | {"egress": ["u32", "tpm_egress", "u32"]}
    with Wire(LabInterface(host.namespace, "mirror"), outgoing=True) as copies:
        assert host.port_on_the_wire() == PORT
        assert copies.heard(PAYLOAD) == [tunnelled(PAYLOAD), tunnelled(PAYLOAD, port=PORT)]

    assert run(host.command("--remove")) == "took the tc programs off uplink\n"
    assert host.filters() == {"egress": ["u32", "u32"]}


def test_ours_goes_before_a_program_of_the_same_priority_that_ends_the_chain(host, programs):
    accept_all = 'bpf bytecode "1,6 0 0 4294967295," flowid 1:1'
    host.tc("qdisc add dev uplink clsact", f"filter add dev uplink egress prio 1 {accept_all}")
    programs.attach_in(host.namespace)
    assert host.port_on_the_wire() == PORT


def test_an_uplink_with_no_free_priority_is_refused_in_a_sentence(host, programs):
    host.tc("qdisc add dev uplink clsact", *map(u32, range(1, 5)))
    with pytest.raises(SetupError, match="priorities 1 to 4 on uplink"):
        programs.attach_in(host.namespace)


def test_a_starting_agent_adopts_the_elephants_and_remove_leaves_nothing(host):
    def labels():
        return [(flow["dst_port"], flow["steered"]) for flow in ask("flows", elephants_only=True)]

    def ask(command, **arguments):
        return control.ask(host.socket, command, **arguments)[command]

    untouched, earlier = host.qdiscs(), Programs()
    earlier.attach_in(host.namespace)
    host.port_on_the_wire()
    ((key, _),) = earlier.flows()
    earlier.add_elephant(key, 0)
    earlier.label_elephant(key, Label(PORT))
    with host.agent():
        assert labels() == [(80, True)]
        refusal = subprocess.run(host.command("--remove"), capture_output=True, check=False)
        assert b"systemctl stop" in refusal.stderr
    assert host.filters() == OURS
    assert host.port_on_the_wire() == PORT

    ids = host.program_ids()
    assert run(host.command("--remove")) == "took the tc programs off uplink\n"
    assert host.qdiscs() == untouched

    def is_loaded(program_id):
        with contextlib.suppress(Exception):
            return Program.by_id(program_id)

    wait_until(lambda: not any(map(is_loaded, ids)))


def test_the_programs_are_put_back_whatever_takes_them_away(host):
    with host.agent():
        host.tc("filter delete dev uplink egress")
        wait_until(lambda: host.filters() == OURS)

        batch("ip", host.namespace, ["link delete uplink"])
        wait_until(lambda: "there is no interface uplink" in host.log.read_text())
        cable(host.namespace, host.peer)
        wait_until(lambda: host.filters() == OURS)

        # Open vSwitch and libvirt do this to police a port.
        host.tc("qdisc delete dev uplink clsact", "qdisc add dev uplink ingress")
        wait_until(lambda: "has an `ingress` qdisc" in host.log.read_text() or host.filters())
        assert not host.filters()
        host.tc("qdisc delete dev uplink ingress")
        wait_until(lambda: host.filters() == OURS)


@pytest.mark.parametrize(
    ("uplink", "through", "sentence"),
    [
        ("eth9", (), "there is no interface eth9; set overlay.uplinks"),
        ("policed", (), "policed has an `ingress` qdisc"),
        ("vpn", (), "vpn is not an Ethernet interface"),
        ("uplink", ("setpriv", "--bounding-set=-sys_admin"), "steering needs CAP_SYS_ADMIN;"),
        ("uplink", ("setarch", platform.machine(), "--uname-2.6"), "needs Linux 5.10 or later"),
    ],
)
def test_a_host_that_cannot_steer_gets_one_sentence_and_no_change(host, uplink, through, sentence):
    batch("ip", host.namespace, ["link add policed type veth", "tuntap add vpn mode tun"])
    host.tc("qdisc add dev policed ingress")
    host.configure(uplink)
    before = host.qdiscs()
    result = subprocess.run(
        host.command(through=through), capture_output=True, text=True, timeout=60, check=False
    )
    assert result.returncode and sentence in result.stderr
    assert len(result.stderr.splitlines()) == 1
    assert host.qdiscs() == before and not host.socket.exists()
