"""The formats in which operators keep their cabling: DOT, containerlab and NetBox."""

import pytest

from tests.reading import noted
from tpm.errors import InputError

CUMULUS = """/* one rack */
graph "dc 1" {
  graph [hostidtype="hostname"]
  "leaf01" [function="leaf" os="cumulus"]
  "gateway" [function="oob-switch"]
  node [function=host]
  "web"; "db"
  node [function=""]
  # the fabric
  "leaf01":"swp51" -- "north":"swp1" [speed="100G", left_mac="00:03:00:11:11:01"]
  "north":"swp1" -- "leaf01":"swp51"
  subgraph cluster_rack { web:eth1 -- leaf01:swp1; db:eth1:n -- leaf01:swp2 }
  "nix":"eth1" -- "leaf01":"swp3"
  "leaf01":"swp45" -- "leaf01":"swp46"  // a loopback cable
  "leaf01":"swp9" -- "unconnected"
  "web":"eth0" -- "gateway":"swp1"
  "leaf01":"eth0" -- "north":"swp2"
  "web":"eth2" -- "db":"eth2"
}
"""
CONTAINERLAB = """name: lab
topology:
  defaults: {kind: linux}
  groups:
    fabric: {kind: nokia_srlinux}
  nodes:
    a: &frr {image: "quay.io/frrouting/frr:10"}
    b: {<<: *frr}
    c: {group: fabric}
    h1: *frr
    box:
    store: {labels: {role: server}}
  links:
    - endpoints: [a:eth1, b:eth1]
    - endpoints: [h1:eth1, a:eth2]
    - endpoints: [box:eth1, b:eth2]
    - type: veth
      endpoints: [{node: b, interface: eth3}, {node: c, interface: e1-1}]
    - endpoints: [store:eth1, c:e1-2]
    - endpoints: [c:e1-3, host:c-e1-3]
    - {type: macvlan, endpoint: {node: c, interface: e1-4}}
"""
NETBOX_EXPORT = """ID,Label,Termination A,Termination B,Device A,Device B,Status,Type,Comments
1,,eno1,Ethernet1/1,r640-7,n9k-1,Connected,CAT6,"moved in May,
by the night shift"
2,,iDRAC,Ethernet1/2,r640-7,n9k-1,Connected,CAT6,
3,,PSU1,Outlet 3,r640-7,strip,Connected,Power,
4,,Ethernet1/49,Front 01,n9k-1,panel-a,Planned,SMF,
5,,Rear 1,Rear 7,panel-a,panel-b,Connected,SMF,
6,,Front 7,Ethernet1/1,panel-b,n9k-2,Connected,SMF,
7,,Ethernet1/50,Front 02,n9k-1,panel-a,Connected,SMF,
"""


def cables(topology):
    return [
        " ".join(f"{port.node}:{topology.port_name(port)}" for port in link.ends)
        for link in topology.links
    ]


def test_dot_gives_the_fabric_and_notes_all_that_is_left_out(load, caplog):
    topology = load(CUMULUS)
    assert (topology.hosts, topology.switches) == (("web", "db", "nix"), ("leaf01", "north"))
    assert cables(topology) == [
        "leaf01:swp51 north:swp1",
        "web:eth1 leaf01:swp1",
        "db:eth1 leaf01:swp2",
        "nix:eth1 leaf01:swp3",
    ]
    assert topology.links[0].rate_bps == 10**11
    for text in [
        "attributes of edges: left_mac",
        "listed twice",
        "no part of the fabric: gateway",
        "line 14: left out: 1 link from a device to itself",
        "line 15: left out: 1 link with nothing at one end",
        "line 17: left out: 1 link on a management port",
        "line 18: left out: 1 link between two hosts",
        "guessed: as hosts, nix; as switches, north",
    ]:
        assert noted(caplog, text), text


def test_a_drawing_in_dot_has_chains_and_groups_and_only_names_make_hosts(load):
    topology = load("digraph { rankdir=LR; h1 -> a -> {b c}; c -> d [label=<<b>x</b>>] }")
    assert topology.hosts == ("h1",)
    assert cables(topology) == ["h1:0 a:0", "a:1 b:0", "a:2 c:0", "c:1 d:0"]


def test_the_last_word_of_a_name_that_tells_a_role_decides(load):
    assert load('graph { "leaf1-host2" -- "server-leaf1" }').hosts == ("leaf1-host2",)


def test_containerlab_tells_routers_from_hosts_among_linux_containers(load, caplog):
    topology = load(CONTAINERLAB)
    assert (topology.hosts, topology.switches) == (("h1", "box", "store"), ("a", "b", "c"))
    assert cables(topology)[3] == "b:eth3 c:e1-1"
    assert noted(caplog, "line 20: left out: 2 links to the outside")


def test_netboxs_export_is_followed_through_patch_panels(load, caplog):
    topology = load(NETBOX_EXPORT)
    assert topology.hosts == ("r640-7",)
    assert cables(topology) == [
        "r640-7:eno1 n9k-1:Ethernet1/1",
        "n9k-1:Ethernet1/49 n9k-2:Ethernet1/1",
    ]
    for text in [
        "ignored columns: ID, Label, Comments",
        "line 5: left out: 1 cable for power",
        "line 6: read like any other: 1 cable with another status",
        "line 6: front port n is taken to lead to rear port n",
        "line 9: left out: 1 cable ending at a patch panel",
    ]:
        assert noted(caplog, text), text


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (CUMULUS.replace('"swp3"', '"swp2"'), "line 13: port swp2 of leaf01 has two links"),
        (CUMULUS.replace('-- "unconnected"', "-- ;"), "line 15: not valid DOT: expected a name"),
        (CUMULUS.replace("100G", "100G]").replace("speed", "rate"), "line 10: .* is not a rate"),
        (CUMULUS.rstrip("}\n"), "not the end of the file"),
        (CUMULUS + "graph {}", "line 20: .*after its one graph"),
        (CONTAINERLAB.replace("box:eth1", "bx:eth1"), "line 16: unknown node 'bx'"),
        (CONTAINERLAB.replace("box:eth1, ", ""), "line 16: a link has two endpoints"),
        (CONTAINERLAB + "{{- range $i := seq 1 4 }}\n", "this is a template"),
        (NETBOX_EXPORT.replace("Ethernet1/2", "Ethernet1/1"), "line 4: .*the cable of line 2"),
        (NETBOX_EXPORT.replace("Device B", "Rack B"), "needs the columns"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_wrong_plan_is_refused_with_line_and_cause(load, text, complaint):
    with pytest.raises(InputError, match=complaint):
        load(text)
