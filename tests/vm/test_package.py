"""The Debian package that `make deb` has built, from its installation to its purge."""

import re
import subprocess

import pytest

from tests.vm.guest import PATIENCE_S
from tests.vm.image import package
from tests.vm.overlay import FAR_TENANT, overlay_in

pytestmark = pytest.mark.timeout(4 * PATIENCE_S)

APT = "DEBIAN_FRONTEND=noninteractive apt-get -qq"
OF_THE_WHEEL = "/etc/tpm-agent /etc/systemd/system/tpm-* /usr/local/bin/tpm*"
TRACES = "find /etc /usr /var /run -xdev -name '*tpm-*' -o -name 'tpmctl*' | sort"


def test_lintian_finds_no_error():
    found = subprocess.run(["lintian", package()], capture_output=True, text=True, check=False)
    assert (found.returncode, re.findall(r"^E: .*", found.stdout, re.M)) == (0, [])


@pytest.fixture
def overlay(guest):
    """The near host has no trace of the wheel's installation. The far one runs no agent."""
    with overlay_in(guest) as made:
        made.cable_to_router("layer3+4")
        made.tunnel(4)
        guest.run(f"tar -cPf /root/wheel.tar {OF_THE_WHEEL}; rm -r {OF_THE_WHEEL}")
        guest.run("systemctl daemon-reload")
        yield made
        guest.run("tar -xPf /root/wheel.tar; systemctl daemon-reload")


def test_it_is_installed_started_upgraded_under_traffic_and_purged(guest, overlay):
    def state(name):
        return guest.run(f"systemctl show --value -p {name} tpm-agent").strip()

    def steered():
        return [flow["port"] for flow in overlay.ask("flows")["flows"] if flow["steered"]]

    before = guest.run(TRACES)
    guest.run(f"{APT} install /root/tpm-agent.deb")
    assert (state("ActiveState"), state("UnitFileState")) == ("inactive", "disabled")
    guest.run("ls /usr/share/man/man1/tpmctl.1.gz /usr/share/bash-completion/completions/tpmctl")

    guest.run("""
        sed -i 's/"eth1"/"uplink"/; s/^# rate = .*/rate = "10M"/' /etc/tpm-agent/agent.toml
        systemctl enable --now tpm-agent""")
    assert state("StatusText").endswith("runs adaptive on uplink")

    # Large pings at a twentieth of the link are an elephant, and fill no queue.
    tenant = "systemd-run -p NetworkNamespacePath=/run/netns/tenant"
    pings = f"ping -q -i 0.02 -s 1200 {FAR_TENANT}"
    guest.run(f"{tenant} -u pings -p StandardOutput=file:/run/pings -p KillSignal=INT {pings}")
    port, pid = overlay.wait_until(steered), state("MainPID")
    guest.run(f"{APT} install --reinstall /root/tpm-agent.deb")
    assert state("ActiveState") == "active" and state("MainPID") != pid
    assert overlay.wait_until(steered) == port
    assert '"uplink"' in guest.run("cat /etc/tpm-agent/agent.toml")

    guest.run(f"{APT} purge tpm-agent; systemctl stop pings")
    counts = re.search(r"(\d+) packets transmitted, (\d+) received", guest.run("cat /run/pings"))
    assert int(counts[1]) - int(counts[2]) <= 1 < int(counts[2])  # the last may be on its way
    assert "clsact" not in guest.run("tc qdisc show dev uplink")
    assert guest.run(TRACES) == before
