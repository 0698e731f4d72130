import json
from importlib.resources import files

import pytest

from tests.reading import SAMPLES, noted
from tpm.errors import InputError
from tpm.topology import load_topology

GML = """Creator "a drawing tool"
graph [
  # As in Topology Zoo: parallel edges without `multigraph 1`, and a label used twice.
  node [ id 0 label "Z&#252;rich" Latitude 47.37 Longitude 8.55 ]
  node [ id 1 label "Genève" Latitude 46.20 Longitude 6.15 graphics [ x 1 ] ]
  node [ id 2 label "None" ]
  node [ id 3 label "None" ]
  edge [ source 0 target 1 LinkSpeedRaw 10000000000.0 ]
  edge [ source 0 target 1 LinkSpeed "155" LinkSpeedUnits "M" ]
  edge [ source 1 target 2 LinkLabel "Dark [fibre]" capacity 40 ]
  edge [ source 2 target 2 ]
  edge [ source 2 target 3 capacity "1 Gbit/s" dist 400 ]
]
"""
GRAPHML = """<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="d0" for="node" attr.name="label"/>
  <key id="d1" for="edge" attr.name="LinkSpeedRaw"><default>1e9</default></key>
  <key id="d2" for="node" attr.name="type"/>
  <graph edgedefault="undirected">
    <node id="0"><data key="d0">A &amp; B</data></node>
    <node id="1"/>
    <node id="2"><data key="d2">host</data></node>
    <edge source="0" target="1"><data key="d1">2500000000.0</data></edge>
    <edge source="1" target="2"/>
  </graph>
</graphml>
"""
SNDLIB = """<network xmlns="http://sndlib.zib.de/network" version="1.0"><networkStructure>
  <nodes coordinatesType="geographical">
    <node id="West"><coordinates><x>0</x><y>0</y></coordinates></node>
    <node id="East"><coordinates><x>90</x><y>0</y></coordinates></node>
  </nodes>
  <links><link id="L1"><source>West</source><target>East</target></link></links>
</networkStructure></network>
"""


def directed(*edges):
    links = [{"source": a, "target": b, "rate": rate} for a, b, rate in edges]
    return json.dumps({"directed": True, "nodes": [{"id": n} for n in "abc"], "links": links})


def rates(topology):
    return [(link.a, link.b, link.rate_bps) for link in topology.links]


def test_gml_keeps_parallel_links_and_tells_repeated_labels_apart(load):
    assert rates(load(GML, 7)) == [
        ("Zürich", "Genève", 10**10),
        ("Zürich", "Genève", 155 * 10**6),
        ("Genève", "None#2", 7),
        ("None#2", "None#3", 10**9),
    ]


def test_delays_come_from_lengths_or_else_from_positions(load):
    delays = [link.delay_s for link in load(GML).links]
    assert delays == pytest.approx([0.00112, 0.00112, 0, 0.002], rel=0.01)
    assert load(SNDLIB).links[0].delay_s == pytest.approx(0.05, rel=0.01)


def test_graphml_has_defaults_and_may_mark_hosts(load):
    topology = load(GRAPHML)
    assert topology.hosts == ("2",)
    assert rates(topology) == [("A & B", "1", 25 * 10**8), ("1", "2", 10**9)]


def test_opposite_edges_are_one_link_at_the_lower_rate(load):
    assert rates(load(directed(("a", "b", "2G"), ("b", "a", "1G")))) == [("a", "b", 10**9)]


def test_a_directed_graph_with_no_way_back_at_all_is_a_drawing(load):
    assert len(load(directed(("a", "b", None), ("b", "c", None))).links) == 2


@pytest.mark.parametrize(
    "attributes",
    [
        {"speed": "100G", "delay": "20ms"},
        {"Bandwidth": "100 Gbit/s", "Latency": 20},
        {"capacity_mbps": 100_000, "delay_us": 20_000, "bw": 7},
        {"rate_bps": 1e11, "length_km": 4000, "speed": "fast"},
    ],
)
def test_a_unit_may_be_in_an_attributes_value_or_its_name(load, attributes):
    edge = {"source": "a", "target": "b", **attributes}
    (link,) = load(json.dumps({"nodes": [{"id": "a"}, {"id": "b"}], "links": [edge]})).links
    assert (link.rate_bps, link.delay_s) == (10**11, 0.02)


def test_bare_capacities_count_once_the_user_gives_their_unit():
    topology = load_topology(SAMPLES / "node-link-attrs.json", 1, "Mbit/s")
    assert [link.rate_bps for link in topology.links] == [10**8, 10**10, 10**10]


def test_all_that_is_ignored_or_assumed_is_noted(load, caplog):
    load(GML)
    for text in [
        "renamed: None#2, None#3",
        "the capacities of 1 edge (40) have no unit",
        "the delays of 2 edges follow from the nodes' positions",
        "the delays of 2 edges are unknown",
        "ignored attributes of edges: LinkLabel",
        "line 11: left out: 1 link from a node to itself",
    ]:
        assert noted(caplog, text), text


def test_yeds_nodes_are_named_by_what_is_drawn_on_them_even_in_a_group(load):
    text = (SAMPLES / "yed.graphml").read_text()
    grouped = text.replace('<node id="n1">', '<node id="g"><graph><node id="n1">')
    grouped = grouped.replace("<edge", "</graph></node><edge")
    assert load(text).switches == load(grouped).switches == ("leaf1", "spine1")


def test_a_repeated_json_key_is_noted_and_lines_stay_right(load, caplog):
    with pytest.raises(InputError, match="line 3: a node has no id"):
        load('{"links": [{"x": "[{"}], "links": [],\n"nodes": [{"id": 1},\n{}]}')
    assert noted(caplog, "the key 'links' is given twice")


def test_opposite_directed_links_are_one_and_a_capacity_without_a_unit_is_no_rate(load):
    ring = [{"source": n, "target": (n + step) % 4} for n in range(4) for step in (1, 3)]
    graph = {"directed": True, "nodes": [{"id": n} for n in range(4)]}
    topology = load(json.dumps(graph | {"links": [link | {"capacity": 5000.0} for link in ring]}))
    assert (len(topology.hosts), len(topology.switches), len(topology.links)) == (0, 4, 4)
    assert {link.rate_bps for link in topology.links} == {None}


@pytest.mark.parametrize(("group", "count"), [("topozoo", 203), ("sndlib", 26)])
def test_every_network_of_topohub_loads_whole(group, count):
    networks = list((files("topohub") / "data" / group).glob("*.json"))
    assert len(networks) >= count
    for file in networks:
        topology, stats = load_topology(file), json.loads(file.read_text())["graph"]["stats"]
        assert (len(topology.switches), len(topology.links)) == (stats["nodes"], stats["links"])


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (GML.replace("target 3", "target 9"), "line 12: unknown node id '9'"),
        (GML.replace("id 3", "id 2"), "line 7: the id '2' is already used on line 6"),
        (GML.replace("dist 400", "dist -4"), "line 12: dist must be a number from 0 up"),
        (GML.replace("1 Gbit/s", "fast"), "line 12: 'fast' is not a rate"),
        (GML.rstrip("]\n"), r"line 12: not valid GML: edge \[ is never closed"),
        (GML + "]", "line 14: not valid GML: expected a key"),
        ("graph [ ]", "the graph has no nodes"),
        (GRAPHML.replace("</graph>", ""), "line 13: not valid XML: mismatched tag"),
        (GRAPHML.replace(' target="2"', ""), "line 11: an edge has no target"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><graphml/>', "entity declarations are not read"),
        ("<html/>", "neither GraphML nor"),
        ('{"nodes": [\n{"id": 1},\n{"name": "x"}], "edges": []}', "line 3: a node has no id"),
        ('{"nodes": [\n{"id": 1},]}', "line 2: not valid JSON"),
        ('{"nodes": [1], "links": []}', "'nodes' must be a list of objects"),
        ('{"nodes": ' + "[" * 5000, "nesting is deeper"),
        (directed(("a", "b", None), ("b", "a", None), ("b", "c", None)), "b to c has no way back"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_wrong_file_is_refused_with_line_and_cause(load, text, complaint):
    with pytest.raises(InputError, match=complaint):
        load(text)
