"""The installed wheel under real systemd, on Open vSwitch's kernel datapath."""

import re

import pytest

from tests.pages import blocks
from tests.support import wait_until
from tests.vm.guest import PATIENCE_S
from tests.vm.hypervisor import CONFIG, MTU, hypervisor_of

pytestmark = pytest.mark.timeout(4 * PATIENCE_S)


class Traffic:
    scheme = None

    @pytest.fixture(scope="class")
    @classmethod
    def host(cls, guest):
        with hypervisor_of(guest, cls.scheme) as hypervisor:
            yield hypervisor

    def test_the_service_is_ready_on_the_kernel_datapath(self, guest, host):
        assert host.property("ActiveState") == "active"
        assert host.property("StatusText") == f"h0 runs {self.scheme} on br-tpm"
        assert host.ask("status")["flow_table"] == "ok"
        assert "system@ovs-system" in guest.run("ovs-appctl dpif/show")

    def test_tenants_exchange_tcp_with_offloads_on(self, guest, host):
        def inside(command):
            return guest.run(f"ip netns exec plain {command}")

        features = inside("ethtool -k eth0").splitlines()
        assert {"tx-checksumming: on", "tcp-segmentation-offload: on"} <= set(features)
        host.exchange()
        segments = int(inside("nstat -as TcpOutSegs").split()[-2])
        packets = int(inside("cat /sys/class/net/eth0/statistics/tx_packets"))
        assert packets < segments, "the tenant did its own segmenting"

    def test_tagged_tenants_exchange_tcp(self, host):
        host.exchange("tagged", host.tagged_peer.namespace, host.tagged_peer.address)

    def test_tenants_exchange_tcp_over_ipv6(self, host):
        host.exchange(address=host.lab.tenant_address6("h1"))

    def test_the_host_itself_exchanges_tcp(self, host):
        host.exchange(tenant=None)

    def test_an_elephant_is_seen_and_goes_on(self, host):
        def seen():
            host.exchange()
            return host.ask("status")["counters"].get("elephants")

        assert wait_until(seen, PATIENCE_S)

    def test_the_kernel_refused_nothing(self, guest, host):
        log = guest.run("cat /var/log/openvswitch/ovs-vswitchd.log")
        assert not re.findall(r".*(?:failed to put|execute .* failed).*", log)


class TestAdaptive(Traffic):
    scheme = "adaptive"

    def test_probes_come_back_and_metrics_are_served(self, guest, host):
        scraped = guest.run(r"printf 'GET /metrics HTTP/1.0\r\n\r\n' | nc 127.0.0.1 9469")
        figures = dict(re.findall(r"^tpm_agent_(\w+) (\S+)$", scraped, re.M))
        assert float(figures["probes_sent_total"]) > float(figures["probes_lost_total"])
        assert guest.run("cat /sys/class/net/eth0/mtu").strip() == str(MTU)

    def test_the_units_are_confined(self, guest):
        for unit in ("tpm-agent", "tpm-manager@control"):
            guest.run(f"systemd-analyze security --threshold=30 {unit}.service")

    def test_a_reload_takes_effect_in_the_same_process(self, guest, host):
        pid = host.property("MainPID")
        host.write_config(tenants={"address_timeout_s": 77})
        guest.run("systemctl reload tpm-agent")
        guest.wait_until("ovs-ofctl -O OpenFlow15 dump-flows br-tpm | grep hard_timeout=77")
        assert host.property("MainPID") == pid

    def test_a_bad_reload_fails_says_why_and_changes_nothing(self, guest, host):
        pid = host.property("MainPID")
        host.write_config(scheme="adaptiv")
        assert guest.attempt("systemctl reload tpm-agent")[0] != 0
        host.write_config()
        guest.wait_until(f"journalctl -u tpm-agent | grep '{CONFIG}, line .*unknown scheme'")
        assert (host.property("ActiveState"), host.property("MainPID")) == ("active", pid)

    @pytest.mark.parametrize(("signal", "cause"), [("KILL", "signal"), ("STOP", "watchdog")])
    def test_a_killed_or_frozen_agent_is_restarted(self, guest, host, signal, cause):
        pid = host.property("MainPID")
        guest.run(f"kill -{signal} {pid}")
        host.exchange()
        show = "systemctl show --value tpm-agent -p"
        guest.wait_until(f"[ $({show} MainPID) != {pid} ] && [ $({show} SubState) = running ]")
        guest.wait_until(f"""journalctl -u tpm-agent | grep "Failed with result '{cause}'" """)
        assert host.ask("status")["pid"] == int(host.property("MainPID"))

    def test_the_agent_outlives_a_restart_of_open_vswitch(self, guest, host):
        pid = host.property("MainPID")
        guest.run("systemctl restart openvswitch-switch")
        host.exchange()
        assert host.property("MainPID") == pid

    def test_a_start_without_open_vswitch_ends_and_the_agent_waits_on(self, guest, host):
        guest.run("systemctl stop tpm-agent openvswitch-switch ovs-vswitchd ovsdb-server")
        guest.run("timeout 90 systemctl start tpm-agent")  # systemd's own limit, on a real host
        assert "no OVSDB server answers" in host.property("StatusText")
        pid = host.property("MainPID")
        guest.run("systemctl start openvswitch-switch")
        host.exchange()
        assert host.property("MainPID") == pid

    def test_the_manuals_drop_in_opens_the_sockets_of_another_user(self, guest, host):
        drop_in = "/run/systemd/system/tpm-agent.service.d/override.conf"
        sockets = "/run/openvswitch/db.sock /run/openvswitch/br-tpm.mgmt"
        guest.run(f"systemctl stop tpm-agent; chown nobody {sockets}")
        assert guest.attempt("systemctl start tpm-agent")[0] != 0
        guest.wait_until("journalctl -u tpm-agent | grep 'belongs to nobody'")
        guest.write(drop_in, *blocks("docs/operations.md", "ini"))
        guest.run("systemctl daemon-reload; systemctl restart tpm-agent")
        assert host.property("StatusText") == "h0 runs adaptive on br-tpm"
        guest.run(f"chown root {sockets}; rm {drop_in}; systemctl daemon-reload")


class TestTpm(Traffic):
    scheme = "tpm"

    def test_the_broker_is_reached_and_echoes_come_back(self, host):
        def well():
            host.exchange()
            status = host.ask("status")
            counters = status["counters"]
            answered = counters.get("echoes_sent", 0) > counters.get("echoes_lost", 0)
            return status["broker"]["connected"] and answered

        assert wait_until(well, PATIENCE_S)


def test_the_controller_starts_and_reloads_as_a_service(guest):
    guest.run("systemctl start tpm-manager@control; systemctl reload tpm-manager@control")
    guest.wait_until("journalctl -u tpm-manager@control | grep reloaded")
    guest.run("nc -z 127.0.0.1 6653; systemctl stop tpm-manager@control")
