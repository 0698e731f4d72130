import json
from importlib.resources import files

import pytest

from tests.support import public_data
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


@pytest.fixture
def load(tmp_path):
    def load(text, rate_bps=None):
        (file := tmp_path / "graph").write_text(text)
        return load_topology(file, rate_bps)

    return load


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


def test_b4_has_12_sites_and_19_links_without_a_rate():
    topology = load_topology(public_data("B4.json"))
    assert (len(topology.hosts), len(topology.switches), len(topology.links)) == (0, 12, 19)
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
        ('{"nodes": ' + "[" * 5000, "nests too deeply"),
        (directed(("a", "b", None), ("b", "a", None), ("b", "c", None)), "b to c has no way back"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_wrong_file_is_refused_with_line_and_cause(load, text, complaint):
    with pytest.raises(InputError, match=complaint):
        load(text)
