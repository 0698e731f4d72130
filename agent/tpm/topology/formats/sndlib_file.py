"""SNDlib's networks, in its native format and in XML, with their demands.

A link's capacity is the one that is installed, in the unit that the file's META section gives. The
modules that could be added are for network design, and are ignored.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from tpm.notes import count_of
from tpm.topology.formats.attributes import Element
from tpm.topology.formats.published import build_topology
from tpm.topology.formats.source import Source
from tpm.topology.formats.xml_text import is_xml, line_of, parse_xml
from tpm.topology.graph import Topology
from tpm.units import is_bare, with_unit

_NATIVE = re.compile(r"^[ \t]*(\?SNDlib native|(NODES|DEMANDS)[ \t]*\([ \t]*$)", re.MULTILINE)
_XML_ROOT = re.compile(r"<(\w+:)?network[\s>]")
_ENDS = r"\S+ \( (?P<source>\S+) (?P<target>\S+) \)"
_RECORDS = {
    "NODES": (r"(?P<id>[^\s()]+)( \( (?P<lon>\S+) (?P<lat>\S+) \))?", "A ( 2.35 48.85 )"),
    "LINKS": (rf"{_ENDS} (?P<capacity>[^\s()]+) .*", "L1 ( A B ) 1000 0 0 0 ( )"),
    "DEMANDS": (rf"{_ENDS} \S+ (?P<demandValue>\S+) \S+", "D1 ( A B ) 1 200 UNLIMITED"),
}


@dataclass
class SndlibNetwork:
    nodes: list[Element] = field(default_factory=list)
    links: list[Element] = field(default_factory=list)
    demands: list[Element] = field(default_factory=list)
    unit: str = ""
    """Of capacities and demands, such as MBITPERSEC."""
    is_geographical: bool = False
    """Whether coordinates are degrees, and not the pixels of a drawing."""


def is_sndlib(text: str) -> bool:
    if is_xml(text):
        return _XML_ROOT.search(text) is not None and "<graphml" not in text
    return _NATIVE.search(text) is not None


def parse_network(text: str, file: Path) -> SndlibNetwork | None:
    """None if the text is in another format."""
    return _network(Source(file, text)) if is_sndlib(text) else None


def parse_sndlib(source: Source) -> Topology:
    network = _network(source)
    nodes = [
        node if network.is_geographical else Element({"id": node.get("id")}, node.line)
        for node in network.nodes
    ]
    links = [
        Element(
            {**link.attributes, "capacity": with_unit(link.get("capacity"), network.unit)},
            link.line,
        )
        for link in network.links
    ]
    # The format does not say whether links are directed. Those files list every way back.
    ends = Counter((link.get("source"), link.get("target")) for link in links)
    directed = bool(links) and all(ends[a, b] == ends[b, a] for a, b in ends)
    if directed:
        source.note("every link is listed in both directions, and each pair is read as one link")
    topology = build_topology(source, nodes, links, directed=directed)
    if network.demands:
        demands = count_of(len(network.demands), "demand")
        source.note(f"holds {demands}, which only --demands {source.file} reads")
    return topology


def _network(source: Source) -> SndlibNetwork:
    return _from_xml(source) if is_xml(source.text) else _from_native(source)


def _from_xml(source: Source) -> SndlibNetwork:
    root = parse_xml(source)

    def elements(path: str, **fields: str) -> list[Element]:
        return [
            Element(
                {key: item.findtext(at, "") for key, at in fields.items()} | item.attrib,
                line_of(item),
            )
            for item in root.findall(path)
        ]

    ends = {"source": "source", "target": "target"}
    return SndlibNetwork(
        elements("*/nodes/node", lon="coordinates/x", lat="coordinates/y"),
        elements("*/links/link", **ends, capacity="preInstalledModule/capacity"),
        elements("demands/demand", **ends, demandValue="demandValue"),
        root.findtext("meta/unit", "").strip(),
        root.find("*/nodes[@coordinatesType='geographical']") is not None,
    )


def _from_native(source: Source) -> SndlibNetwork:
    """Sections are `NAME (`, a record on each line, and `)`."""
    source.check_count(source.text.count("\n"), "lines", 1_000_000)
    network = SndlibNetwork()
    records = {"NODES": network.nodes, "LINKS": network.links, "DEMANDS": network.demands}
    section, opened_at, depth = "", 0, 0
    for number, raw in enumerate(source.text.split("\n"), 1):
        source.check_count(len(raw), "characters in a line", 100_000)
        line = " ".join(re.sub(r"[()=]", r" \g<0> ", raw.partition("#")[0]).split())
        if line.startswith("?") and re.search(r"type: (model|solution)", line):
            raise source.error("this is one of SNDlib's models or solutions, not a network", number)
        if not line or line.startswith("?"):
            continue
        if depth == 0:
            if not re.fullmatch(r"[A-Z_-]+ \(( \))?", line):
                raise source.error("expected a section, like 'NODES ('", number)
            section, opened_at = line.split()[0], number
        elif section == "META" and line.startswith("unit = "):
            network.unit = line.removeprefix("unit = ")
        elif section in records and line != ")":
            pattern, example = _RECORDS[section]
            if not (record := re.fullmatch(pattern, line)) or line.count("(") != line.count(")"):
                raise source.error(f"a line of {section} is written like {example!r}", number)
            records[section].append(Element(record.groupdict(""), number))
        if section != "META" or depth == 0 or line == ")":  # META's values are free text
            depth += line.count("(") - line.count(")")
        source.check_depth(depth, number)
    if depth:
        raise source.error(f"{section} ( is never closed", opened_at)
    network.is_geographical = all(
        _is_within(node.get("lon"), 180) and _is_within(node.get("lat"), 90)
        for node in network.nodes
    )
    return network


def _is_within(degrees: str, limit: int) -> bool:
    size = degrees.removeprefix("-") or "0"
    return is_bare(size) and float(size) <= limit
