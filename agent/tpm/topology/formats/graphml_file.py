"""GraphML, with yEd's labels and groups."""

from xml.etree import ElementTree

from tpm.topology.formats.attributes import Element
from tpm.topology.formats.published import build_topology
from tpm.topology.formats.source import Source
from tpm.topology.formats.xml_text import line_of, parse_xml
from tpm.topology.graph import Topology


def parse_graphml(source: Source) -> Topology:
    root = parse_xml(source)
    if root.tag != "graphml":
        cause = f"<{root.tag}> opens neither GraphML nor an SNDlib network"
        raise source.error(cause, line_of(root))
    graphs = root.findall("graph")
    if len(graphs) != 1:
        raise source.error(f"the file must hold one graph, not {len(graphs)}")
    (graph,) = graphs
    if (hyperedge := graph.find(".//hyperedge")) is not None:
        raise source.error("a hyperedge is no link, which has two ends", line_of(hyperedge))
    keys = root.findall("key")
    names = {key.get("id"): key.get("attr.name", "") for key in keys}

    def elements(tag: str) -> list[Element]:
        defaults = {
            key.get("attr.name", ""): key.findtext("default", "")
            for key in keys
            if key.get("for", "all") in (tag, "all")
        }
        found = []
        for item in graph.iter(tag):
            if item.find("graph") is None:  # or else it is a group, whose members follow
                data = {names.get(d.get("key"), ""): d.text or "" for d in item.findall("data")}
                attributes = defaults | data | item.attrib
                attributes.pop("", None)
                if not attributes.get("label") and (label := _drawn_label(item)):
                    attributes["label"] = label
                found.append(Element(attributes, line_of(item)))
        return found

    directed = graph.get("edgedefault") == "directed"
    return build_topology(source, elements("node"), elements("edge"), directed=directed)


def _drawn_label(item: ElementTree.Element) -> str:
    """The text that yEd draws on a node or an edge."""
    labels = (inner for inner in item.iter() if inner.tag in ("NodeLabel", "EdgeLabel", "Label"))
    texts = (label.get("Text") or label.findtext("Label.Text") or label.text for label in labels)
    return next((text for text in texts if text and text.strip()), "")
