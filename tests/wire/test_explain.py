from hypothesis import given, settings
from hypothesis import strategies as st

from tpm.schemes.failures.notifications import Notification, Scope
from tpm.topology import Port, load_topology, shortest_paths
from tpm.topology.addressing import addressing_of
from tpm.wire import encapsulate, probe, query, trees
from tpm.wire.explain import explain
from tpm.wire.format import BROADCAST_MAC, FLOOD_PORT, Kind, Locator, SignalKind
from tpm.wire.notifications import pack_notification

TREE = load_topology("fattree:4")
H0 = Locator.of(TREE, "h0").mac
PATH = shortest_paths(TREE, "h0").nth("h15", 3)
ADDRESSES = dict(zip(("src_address", "dst_address"), addressing_of(TREE).pair(PATH), strict=True))
TENANT = bytes.fromhex("020000000002 020000000001 0800 45") + bytes(40)
NOTICE = pack_notification(TREE, Notification(Port("a0", 2), 0.2, "h3", Scope.HOST))
FRAMES = [
    bytes(encapsulate(TENANT, H0, H0, kind=Kind.ADDRESSED, **ADDRESSES)),
    bytes(encapsulate(TENANT, H0, BROADCAST_MAC, [2, FLOOD_PORT], kind=Kind.BROADCAST)),
    bytes(query(H0, [2], [2, 3], [0, 0], cursor=1, nonce=1)),
    bytes(probe(H0, [1], kind=SignalKind.NEWS, nonce=1) / NOTICE),
    trees.echo(Locator.of(TREE, "h0"), 7, Locator.of(TREE, "h5"), 1),
]


def test_addresses_are_shown_with_the_path_that_they_name():
    assert f"({PATH})" in explain(FRAMES[0], TREE).summary


def test_a_broadcast_goes_down_to_all():
    assert explain(FRAMES[1], TREE).summary.startswith("h0 > all, route 2,down,")


def test_a_query_stays_at_the_switch_that_it_asks():
    hops = [(hop.switch, hop.to, hop.asked) for hop in explain(FRAMES[2], TREE).hops]
    assert hops[1:4] == [("a0", "c0", True), ("a0", "c1", True), ("a0", "e0", False)]


def test_news_names_the_failed_link():
    assert explain(FRAMES[3], TREE).summary.endswith("h3 found a0 - c0 to lose 20%")


def test_signalling_over_a_vlan_tree_names_its_hosts_and_its_tree():
    said = explain(FRAMES[4], TREE)
    assert (said.kind, said.summary) == ("echo", f"h0 > h5, nonce {1:016x}, tree 7")


@settings(max_examples=300)
@given(
    st.sampled_from(FRAMES),
    st.dictionaries(st.integers(0, 70), st.integers(0, 255), max_size=6),
    st.integers(0, 200),
    st.sampled_from([None, TREE, load_topology("jellyfish:8,4,6")]),
)
def test_any_bytes_are_explained_in_one_printable_line(frame, changes, length, topology):
    frame = bytes(changes.get(at, byte) for at, byte in enumerate(frame))[:length]
    said = explain(frame, topology)
    assert said.summary
    assert said.summary.isprintable()
    if len(frame) < 30:
        assert said.kind in ("truncated", "foreign")
