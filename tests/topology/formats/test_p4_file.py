import json

import pytest

from tpm.errors import InputError
from tpm.topology import Control, Link

TUTORIAL = """{
  "hosts": {"h1": {"ip": "10.0.1.1/24"}, "h2": {"ip": "10.0.2.2/24"}},
  "switches": {"s10": {"runtime_json": "s10.json"}, "s2": {}},
  "links": [
    ["h1", "s2-p1"],
    ["s10-p1", "h2", 5],
    ["s2-p3", "s10-p2", "2ms", 0.5]
  ]
}"""
P4_UTILS = {
    "directed": False,
    "nodes": [
        {"id": "s1", "isSwitch": True, "isP4Switch": True, "device_id": 1, "grpc_port": 9559},
        {"id": "s2", "isSwitch": True, "isP4Switch": True, "device_id": 2, "thrift_port": 9091},
        {"id": "h1", "isHost": True},
    ],
    "links": [
        {"source": "s1", "target": "h1", "node1": "h1", "port1": 0, "node2": "s1", "port2": 1},
        {"node1": "s1", "port1": 4, "node2": "s2", "port2": 2, "bw": 10, "delay": "1ms"},
    ],
}


def test_a_tutorial_keeps_its_ports_and_gets_the_addresses_that_mininet_gives(load):
    topology = load(TUTORIAL)
    assert topology.links == (
        Link("h1", 0, "s2", 1),
        Link("s10", 1, "h2", 0, None, 0.005),
        Link("s2", 3, "s10", 2, 500_000, 0.002),
    )
    assert topology.switches == ("s2", "s10")
    assert topology.control["s10"] == Control("127.0.0.1:50052", 1)


def test_p4_utils_gives_ports_rates_and_addresses(load):
    topology = load(json.dumps(P4_UTILS))
    assert topology.hosts == ("h1",)
    assert topology.links == (Link("h1", 0, "s1", 1), Link("s1", 4, "s2", 2, 10**7, 0.001))
    assert topology.control == {"s1": Control("127.0.0.1:9559", 1)}


NODES = {"hosts": {"h1": {}, "h2": {}}, "switches": {"s1": {}, "s2": {}, "s10": {}}}
LINKS = [["s1", "s2"], ["s1", "h2"], ["s1", "s10"], ["h1", "s1"]]


@pytest.mark.parametrize(
    ("document", "neighbours"),
    [
        (NODES | {"hosts": ["h1", "h2"], "links": LINKS}, ["h1", "h2", "s10", "s2"]),
        ({"topology": NODES | {"links": LINKS}}, ["h1", "h2", "s2", "s10"]),
        ({"targets": {"multiswitch": {"links": LINKS}}}, ["h1", "h2", "s2", "s10"]),
        ({"targets": {"stf": {}, "mininet": {"num-hosts": 2}}}, ["h1", "h2"]),
    ],
)
def test_ports_that_are_not_given_are_numbered_as_the_files_tool_does(
    load, caplog, document, neighbours
):
    peers = load(json.dumps(document)).peers("s1")
    assert peers == {n: (node, 0 if node[0] == "h" else 1) for n, node in enumerate(neighbours, 1)}
    assert "ports that the file does not give are numbered" in caplog.text


def test_a_p4app_json_has_defaults_and_options_for_its_links(load, caplog):
    links = [["h1", "s1"], ["h2", "s1", {"bw": 0.5, "delay": "2ms", "port2": 1, "loss": 1}]]
    document = {"topology": NODES | {"default": {"bw": 10}, "links": links}}
    assert load(json.dumps(document)).links == (
        Link("h1", 0, "s1", 2, 10**7),
        Link("h2", 0, "s1", 1, 500_000, 0.002),
    )
    assert "ignored attributes of links: loss" in caplog.text


@pytest.mark.parametrize(
    ("right", "wrong", "complaint"),
    [
        ('"s2-p1"', '"s2"', "line 5: 's2' is neither a host nor a switch's port"),
        ('"s2-p3"', '"s2-p1"', "line 7: port 1 of s2 has two links"),
        ('"s10-p1"', '"s9-p1"', "line 6: unknown node 's9'"),
        ("0.5", '"fast"', "line 7: the bandwidth 'fast'"),
        ('"2ms"', "-1", "line 7: the delay -1"),
        (', "s2-p1"', "", "line 5: a link is"),
        ('"h2", 5]', '"h2", 5', "not valid JSON"),
        ('"hosts"', '"guests"', "line 1: 'hosts' must be"),
    ],
)
def test_a_mistake_is_named_with_its_line(load, right, wrong, complaint):
    with pytest.raises(InputError, match=complaint):
        load(TUTORIAL.replace(right, wrong))


def test_a_router_of_p4_utils_is_refused(load):
    document = P4_UTILS | {"nodes": [*P4_UTILS["nodes"], {"id": "r1", "isRouter": True}]}
    with pytest.raises(InputError, match="r1 is neither a host nor a switch"):
        load(json.dumps(document))
