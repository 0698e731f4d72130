import itertools
import random
import subprocess
import sys
from xml.etree import ElementTree

from tpm.edge.overlay.routers import group_addresses
from tpm.report.fabric_drawing import RED, draw_fabric
from tpm.report.fabric_page import write_fabric_page
from tpm.topology import load_topology, shortest_paths


def discovered(name, limit=32):
    """What h0 would report on numbered links. An address here is a router's name and its port."""
    topology, paths, links = load_topology(name), [], {}
    for peer in topology.hosts[1:]:
        for path in shortest_paths(topology, "h0").sample(peer, limit, random.Random(0)):
            chain = ["{}.{}".format(*topology.peer(port)) for port in path.exits]
            hops = ["h0", *chain[:-1], peer]
            paths.append({"peer": peer, "port": 1, "links": chain, "hops": hops})
            for hop, (link, (a, b)) in enumerate(zip(chain, itertools.pairwise(hops), strict=True)):
                links[link] = {"link": link, "a": a, "b": b, "hop": hop, "paths": 1}
                links[link] |= {"elephants": None, "utilisation": None, "fault": None, "loss": 0}
    departures = (d for p in paths for d in zip(p["hops"][1:-1], p["links"][1:], strict=True))
    routers = group_addresses(departures)
    return {"host": "h0", "routers": routers, "links": list(links.values()), "paths": paths}


def test_a_fat_trees_addresses_are_grouped_into_exactly_its_routers():
    routers = discovered("fattree:4")["routers"]
    owners = [{address.partition(".")[0] for address in router} for router in routers]
    assert sorted(map(list, owners)) == sorted([s] for s in load_topology("fattree:4").switches)


def test_addresses_stay_apart_unless_one_link_follows_both():
    departures = [("a", None), ("b", None), ("c", "x"), ("d", "y"), ("e", "x"), ("e", "y")]
    assert group_addresses(departures) == [["a"], ["b"], ["c", "d", "e"]]


def test_each_link_is_drawn_once_with_its_elephants_and_its_fault():
    report = discovered("fattree:4")
    report["links"][3] |= {"elephants": 3}
    report["links"][9] |= {"fault": "lossy", "loss": 0.012}
    drawing = ElementTree.fromstring(draw_fabric(report))
    lines = drawing.findall("path")
    assert len(lines) == len(report["links"])
    assert [line.get("stroke") for line in lines].count(RED) == 1
    assert [text.text for text in drawing.findall("text")] == ["3", "drops 1.2%"]


def test_a_large_fabric_has_one_dot_for_a_racks_idle_peers_and_no_boxes_that_overlap():
    drawing = ElementTree.fromstring(draw_fabric(discovered("fattree:8")))
    assert len(drawing.findall("g/circle")) == 1 + 32
    boxes = [
        [float(box.get(key)) for key in ("x", "y", "width", "height")]
        for box in drawing.findall("g/rect")
    ]
    assert len(boxes) == 80
    for (x1, y1, w1, h1), (x2, y2, w2, h2) in itertools.combinations(boxes, 2):
        assert x1 + w1 <= x2 or x2 + w2 <= x1 or y1 + h1 <= y2 or y2 + h2 <= y1


def test_a_router_that_does_not_answer_is_drawn_and_names_stay_text(tmp_path):
    report = discovered("leafspine:2,2,1") | {"host": "<script>"}
    report["paths"][0]["hops"][2] = report["paths"][0]["links"][1] = None
    write_fabric_page(report, page := tmp_path / "fabric.html")
    assert ">no answer<" in page.read_text()
    assert "<script>" not in page.read_text()


def test_the_page_needs_no_matplotlib():
    program = "import sys, tpm.report.fabric_page; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)
