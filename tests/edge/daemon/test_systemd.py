"""What the agent does under its unit's conditions. tests/vm runs it under systemd itself."""

import contextlib
import os
import re
import socket
import subprocess
import sys

import pytest

from tests.labs import lab_of
from tests.pages import blocks
from tests.support import CHECKOUT, needs_root, wait_until
from tpm.lab.hosts import Host
from tpm.lab.processes import inside

pytestmark = needs_root

UNIT = (CHECKOUT / "systemd/tpm-agent.service").read_text()
NOBODY = 65534
IMPATIENT_AGENT = """
from tpm.edge.daemon import main, service
service.START_S = 0.1
main.main()
"""


@pytest.fixture(scope="module")
def host():
    with lab_of("star:2", "ecmp") as lab:
        host = Host(lab, "h0")
        host.agent.stop()
        yield host


@contextlib.contextmanager
def service(host, directory, *unit_files):
    """Run the agent with the units' capabilities, and yield a reader of its notifications."""
    names = " ".join(re.findall(r"^CapabilityBoundingSet=(.*)", "\n".join(unit_files), re.M))
    kept = "".join(f",+{name.removeprefix('CAP_').lower()}" for name in names.split())
    command = ["setpriv", f"--bounding-set=-all{kept}", sys.executable, "-c", IMPATIENT_AGENT]
    command = inside(host.namespace, [*command, "-c", host.config_file])
    address = directory / "notify"
    address.unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(address))
        systemd.setblocking(False)
        with subprocess.Popen(command, env=os.environ | {"NOTIFY_SOCKET": str(address)}) as agent:

            def notified():
                assert agent.poll() is None
                with contextlib.suppress(BlockingIOError):
                    return systemd.recv(4096).decode()
                return ""

            try:
                yield lambda text: wait_until(lambda: text in (said := notified()) and said)
            finally:
                agent.terminate()


def test_the_start_ends_without_open_vswitch_and_the_agent_goes_on_waiting(host, tmp_path):
    host.ovs.database.stop()
    try:
        with service(host, tmp_path, UNIT) as wait_for:
            assert "no OVSDB server answers" in wait_for("READY=1")
            host.ovs.database.resume()
            wait_for("STATUS=h0 runs ecmp")
    finally:
        host.ovs.database.resume()


def test_the_manuals_drop_in_opens_the_sockets_of_another_user(host, tmp_path):
    (drop_in,) = blocks("docs/operations.md", "ini")
    database = host.ovs.directory / "db.sock"
    for path in (database, host.ovs.directory / "br-tpm.mgmt"):
        os.chown(path, NOBODY, os.getgid())  # the agent's group, which is not enough
    hidden = database.rename(database.with_suffix(".hidden"))
    with service(host, tmp_path, UNIT) as wait_for:
        wait_for("no OVSDB server answers")
        hidden.rename(database)
        assert "CAP_DAC_OVERRIDE" in wait_for("belongs to nobody")
    with service(host, tmp_path, UNIT, drop_in) as wait_for:
        wait_for("STATUS=h0 runs ecmp")
