"""GraphML, and SNDlib's own XML."""

from pathlib import Path
from xml.etree import ElementTree
from xml.parsers import expat

from tpm.errors import InputError
from tpm.topology.formats.published import Element, build_topology
from tpm.topology.graph import Topology

Lines = dict[ElementTree.Element, int]


def is_xml(text: str) -> bool:
    return text.lstrip().startswith("<")


def parse_xml(text: str, file: Path) -> Topology:
    root, lines = _parse(text, file)
    if root.tag == "graphml":
        return _graphml(root, lines, file)
    if root.tag == "network":
        return _sndlib(root, lines, file)
    raise InputError(f"<{root.tag}> opens neither GraphML nor an SNDlib network", file, lines[root])


def _graphml(root: ElementTree.Element, lines: Lines, file: Path) -> Topology:
    graphs = list(root.iter("graph"))
    if len(graphs) != 1:
        raise InputError(f"the file must hold one graph, not {len(graphs)}", file)
    (graph,) = graphs
    if (hyperedge := graph.find("hyperedge")) is not None:
        raise InputError("a link has two ends, so a hyperedge is none", file, lines[hyperedge])
    keys = root.findall("key")
    names = {key.get("id"): key.get("attr.name", "") for key in keys}

    def elements(tag: str) -> list[Element]:
        defaults = {
            key.get("attr.name", ""): key.findtext("default", "")
            for key in keys
            if key.get("for", "all") in (tag, "all")
        }
        found = []
        for item in graph.findall(tag):
            data = {names.get(d.get("key"), ""): d.text or "" for d in item.findall("data")}
            found.append(Element(defaults | data | item.attrib, lines[item]))
        return found

    directed = graph.get("edgedefault") == "directed"
    return build_topology(file, elements("node"), elements("edge"), directed=directed)


def _sndlib(root: ElementTree.Element, lines: Lines, file: Path) -> Topology:
    """Its capacities have no unit, and its coordinates may be a drawing's."""
    on_earth = root.find("*/nodes[@coordinatesType='geographical']") is not None
    places = {"lon": "coordinates/x", "lat": "coordinates/y"} if on_earth else {}

    def elements(path: str, fields: dict[str, str]) -> list[Element]:
        return [
            Element(
                {k: item.findtext(at, "") for k, at in fields.items()} | item.attrib, lines[item]
            )
            for item in root.findall(path)
        ]

    links = elements("*/links/link", {"source": "source", "target": "target"})
    return build_topology(file, elements("*/nodes/node", places), links, directed=False)


def _parse(text: str, file: Path) -> tuple[ElementTree.Element, Lines]:
    """Build the tree by hand, to learn each element's line and to drop namespaces."""
    parser, builder = expat.ParserCreate(), ElementTree.TreeBuilder()
    lines: Lines = {}
    blank_lines = text.count("\n", 0, text.index("<"))

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = builder.start(tag.rpartition(":")[2], attributes)
        lines[element] = blank_lines + parser.CurrentLineNumber

    def refuse_entity(*_: object) -> None:
        line = blank_lines + parser.CurrentLineNumber
        raise InputError("XML entity declarations are not read", file, line)

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = refuse_entity
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        cause = f"not valid XML: {expat.ErrorString(error.code)}"
        raise InputError(cause, file, blank_lines + error.lineno) from None
    return builder.close(), lines
