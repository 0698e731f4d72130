"""The overlay datapath on Debian's kernel: Geneve from Open vSwitch, systemd, bonds and VLANs."""

import pytest

from tests.vm.guest import PATIENCE_S
from tests.vm.overlay import BONDS, ENDPOINTS, overlay_in

pytestmark = pytest.mark.timeout(4 * PATIENCE_S)


@pytest.fixture(scope="module")
def overlay(guest):
    with overlay_in(guest) as made:
        yield made


@pytest.mark.parametrize("version", [4, 6])
def test_no_shape_of_packet_is_steered_into_a_wrong_checksum(overlay, version):
    overlay.stop_agents()
    overlay.cable_directly()
    overlay.tunnel(version)
    found = overlay.guest.run_module("sweep", ENDPOINTS[version][1], 2000, 1, 7)
    assert found["steered"]
    assert (found["arrived"], found["checksum_errors"]) == (found["sent"], 0)
    assert found["ambiguous_unsteered"] == found["ambiguous"] > 0


@pytest.mark.parametrize(("policy", "vlan", "version"), BONDS)
def test_two_elephants_fill_a_bond_and_leave_a_member_that_falls_silent(
    overlay, policy, vlan, version
):
    overlay.cable_to_router(policy, vlan)
    overlay.tunnel(version)
    overlay.start_agents()
    with overlay.elephants(2):
        overlay.wait_until(lambda: overlay.elephants_cables() == ["cable0", "cable1"])
        overlay.wait_until(lambda: overlay.cables_filled(1) >= 1.8)
        overlay.silence("cable0")
        overlay.wait_until(lambda: overlay.elephants_cables() == ["cable1"] * 2)
        overlay.wait_until(lambda: overlay.cables_filled(1) >= 0.9)


def test_the_service_steers_a_vlan_on_a_card_and_can_be_taken_off(guest, overlay):
    overlay.cable_to_router(vlan=True)
    overlay.tunnel(4)
    overlay.start_agents()
    with overlay.elephants(1):
        overlay.wait_until(lambda: any(p["round_trip_s"] for p in overlay.ask("paths")["paths"]))
        overlay.wait_until(lambda: any(flow["steered"] for flow in overlay.ask("flows")["flows"]))
        guest.run("systemctl stop tpm-agent")
        overlay.wait_until(lambda: overlay.cables_filled(1) >= 0.9)
    assert guest.run("tpm-agent --remove") == "took the tc programs off uplink\n"
    assert "clsact" not in guest.run("tc qdisc show dev uplink")
    assert "CsumErrors" not in guest.run("ip netns exec far nstat -as; nstat -as")


def test_the_unit_is_confined(guest):
    guest.run("systemd-analyze security --threshold=25 tpm-agent.service")
