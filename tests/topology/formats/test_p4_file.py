import json

import pytest

from tpm.errors import InputError
from tpm.topology import Control, Link, load_topology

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


def load(tmp_path, text):
    (tmp_path / "topology.json").write_text(text)
    return load_topology(tmp_path / "topology.json")


def test_a_tutorial_keeps_its_ports_and_gets_the_addresses_that_mininet_gives(tmp_path):
    topology = load(tmp_path, TUTORIAL)
    assert topology.links == (
        Link("h1", 0, "s2", 1),
        Link("s10", 1, "h2", 0, None, 0.005),
        Link("s2", 3, "s10", 2, 500_000, 0.002),
    )
    assert topology.switches == ("s2", "s10")
    assert topology.control["s10"] == Control("127.0.0.1:50052", 1)


def test_p4_utils_gives_ports_rates_and_addresses(tmp_path):
    topology = load(tmp_path, json.dumps(P4_UTILS))
    assert topology.hosts == ("h1",)
    assert topology.links == (Link("h1", 0, "s1", 1), Link("s1", 4, "s2", 2, 10**7, 0.001))
    assert topology.control == {"s1": Control("127.0.0.1:9559", 1)}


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
        ('"hosts"', '"topology"', "p4app.json"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, right, wrong, complaint):
    with pytest.raises(InputError, match=complaint):
        load(tmp_path, TUTORIAL.replace(right, wrong))


def test_a_router_of_p4_utils_is_refused(tmp_path):
    document = P4_UTILS | {"nodes": [*P4_UTILS["nodes"], {"id": "r1", "isRouter": True}]}
    with pytest.raises(InputError, match="r1 is neither a host nor a switch"):
        load(tmp_path, json.dumps(document))
