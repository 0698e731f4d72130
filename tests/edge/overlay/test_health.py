"""Silent failures under real routers: flows leave them, and the right link is named."""

import pytest

from tests.edge.faults import dropping, sending
from tests.edge.overlay.routed import SmallFlows, blamed, counters, elephant_routes, trace
from tests.edge.overlay.test_placement import TWO_UPLINKS
from tests.labs import lab_of
from tests.support import needs_root, wait_until
from tpm.lab.hosts import Host, hosts_of
from tpm.lab.links import links_between, set_carrier
from tpm.workload import Transfer

pytestmark = needs_root

SCHEME = "adaptive:link_hold_s=0.5:max_link_hold_s=2"


@pytest.fixture(scope="module")
def shared_lab():
    with lab_of("leafspine:3,2,1", SCHEME, fabric="routed") as lab:
        for pair in (("h0", "h1"), ("h1", "h0"), ("h2", "h1")):
            trace(lab, *pair)
        with SmallFlows(lab, "h0", "h1", gap_s=0.05) as flows:
            yield lab, flows


@pytest.fixture
def sound_lab(shared_lab):
    lab, flows = shared_lab
    wait_until(lambda: not blamed(lab) and not avoided(lab), 120)
    flows.wait_for_all()
    return shared_lab


def avoided(lab):
    paths = (path for host in hosts_of(lab) for path in host.ask("paths")["paths"])
    return [path for path in paths if path["health"] != "ok"]


def wait_for_blame(lab, wanted, timeout_s=30):
    def is_named():
        listed = blamed(lab)
        assert listed.keys() <= wanted
        return listed.keys() == wanted and listed

    return wait_until(is_named, timeout_s)


@pytest.mark.parametrize("link", [("l0", "s0"), ("s1", "l1")])
def test_small_flows_and_their_replies_leave_a_dead_link_and_it_is_named(sound_lab, link):
    lab, flows = sound_lab
    with dropping(lab, link):
        flows.wait_for_all()
        listed = wait_for_blame(lab, {link, link[::-1]})
        with SmallFlows(lab, "h0", "h1") as new_flows:
            new_flows.wait_for_all()
    assert listed[link]["fault"] == "dead"


def test_a_link_that_is_dead_one_way_is_named_in_that_direction_alone(sound_lab):
    lab, flows = sound_lab
    with dropping(lab, ("s0", "l1"), one_way=True):
        flows.wait_for_all()
        wait_for_blame(lab, {("s0", "l1")})
        # h2 sends nothing, so only the broker can have told it.
        wait_until(lambda: ("s0", "l1") in blamed(lab, [Host(lab, "h2")]))


def test_a_dead_switch_is_left(sound_lab):
    lab, flows = sound_lab
    with dropping(lab, *((leaf, "s1") for leaf in ("l0", "l1", "l2"))):
        flows.wait_for_all()
        wait_until(lambda: {("l0", "s1"), ("l1", "s1")} <= blamed(lab).keys())
        assert all("s1" in link for link in blamed(lab))


def test_an_elephant_leaves_a_link_that_drops_only_large_packets(sound_lab):
    lab, _ = sound_lab
    with sending(lab, [Transfer("h0", "h1")]) as load:
        ((_, spine, _),) = wait_until(lambda: [r for r in elephant_routes(lab, "h0") if r])
        with dropping(lab, (spine, "l1"), one_way=True, larger_than_bytes=1000):
            listed = wait_for_blame(lab, {(spine, "l1")})
            before = load.delivered_bytes
            wait_until(lambda: load.delivered_bytes > before + 200_000, 60)
    assert listed[spine, "l1"]["fault"] == "large-packets"


def test_a_peer_that_is_cut_off_is_not_blamed_on_a_link(sound_lab):
    lab, flows = sound_lab
    (cable,) = links_between(lab, "h1", "l1")
    before = counters(lab)
    set_carrier(lab, cable, up=False)
    try:
        wait_until(lambda: counters(lab)["probes_sent"] > before["probes_sent"] + 100)
    finally:
        set_carrier(lab, cable, up=True)
    flows.wait_for_all()
    assert counters(lab)["links_located"] == before["links_located"]


def test_a_link_that_fails_again_is_held_down_for_longer(sound_lab):
    lab, _ = sound_lab
    link, holds_s = ("l0", "s1"), []
    for _ in range(3):
        with dropping(lab, link, one_way=True):
            holds_s.append(wait_for_blame(lab, {link})[link]["hold_s"])
        wait_until(lambda: not blamed(lab) and not avoided(lab))
    assert max(holds_s) > 0.5


def test_a_lossy_link_is_named_with_its_loss(sound_lab):
    lab, _ = sound_lab
    with dropping(lab, ("l0", "s0"), share=0.05, one_way=True):
        listed = wait_for_blame(lab, {("l0", "s0")}, 120)
    assert listed["l0", "s0"]["fault"] == "lossy"
    assert 0.015 < listed["l0", "s0"]["loss"] < 0.15


def test_flows_leave_one_of_two_routed_uplinks_when_it_fails_silently():
    with lab_of(TWO_UPLINKS, SCHEME, fabric="routed") as lab, SmallFlows(lab, "h0", "h1") as flows:
        for pair in (("h0", "h1"), ("h1", "h0")):
            trace(lab, *pair)
        with dropping(lab, ("h0", "l0")):
            flows.wait_for_all()
            wait_for_blame(lab, {("h0", "l0"), ("l0", "h0")})
