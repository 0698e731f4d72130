"""The topology files of HPCC's ns-3 simulator and its relatives.

    4 2 3                     nodes, switches and links
    2 3                       the switches' ids
    0 2 100Gbps 1000ns 0      each link's ends, rate, delay and error rate

Node n is called `hn` if it is a host, and `sn` if it is a switch. The simulators read as many links
as the first line says, so files keep spare ones and prose below them.
"""

import re
from itertools import islice

from tpm.errors import InputError, reading
from tpm.notes import count_of
from tpm.topology.formats.cabling import Cable, End, Node, assemble
from tpm.topology.formats.source import Source
from tpm.topology.graph import Topology
from tpm.units import doubt_about_rate, is_bare, parse_duration, parse_rate, with_unit

_OPENING = re.compile(r"(?:\s++|#[^\n]*+)*+[0-9]++([ \t]++[0-9]++){2,5}([ \t]++\w++)?\s++[0-9]")
_LINK = re.compile(r"^[ \t]*+[0-9]++[ \t]++[0-9]++([ \t]++[0-9.]\S*+){3}[ \t]*+(#|$)", re.MULTILINE)
_LINE = re.compile(r"^[^\n#]*", re.MULTILINE)


def is_hpcc(text: str) -> bool:
    return bool(_OPENING.match(text) and _LINK.search(text))


def parse_hpcc(source: Source) -> Topology:
    source.check_count(source.text.count("\n"), "lines", 1_000_000)
    numbered = enumerate((match[0] for match in _LINE.finditer(source.text)), 1)
    lines = ((number, words) for number, line in numbered if (words := line.split()))
    first, counts = next(lines)
    with reading(source.file, first):
        node_count, switch_count, link_count = _counts(counts)
    source.check_count(max(node_count, link_count), "nodes or links")
    second, ids = next(lines, (first, []))
    with reading(source.file, second):
        switches = {_node_id(text, node_count) for text in ids}
        if len(switches) != switch_count:
            raise InputError(f"lists {len(switches)} switches, and the first line {switch_count}")
    nodes = [
        Node(f"s{n}", False, second) if n in switches else Node(f"h{n}", True, first)
        for n in range(node_count)
    ]
    listed = list(islice(lines, link_count))
    if len(listed) < link_count:
        cause = f"counts {count_of(link_count, 'link')}, but the file has {len(listed):,}"
        raise source.error(cause, first)
    cables = [_cable(source, words, number, nodes) for number, words in listed]
    if rest := next(lines, None):
        source.note(
            f"the first line counts {count_of(link_count, 'link')}, so the rest is ignored", rest[0]
        )
    if lossy := [number for number, words in listed if words[4].strip("0.")]:
        source.note(f"the error rates of {count_of(len(lossy), 'link')} are ignored", lossy[0])
    rates = ((doubt_about_rate(with_unit(w[2], source.capacity_unit)), n) for n, w in listed)
    if doubt := next(((text, number) for text, number in rates if text), None):
        source.note(*doubt)
    return assemble(source, nodes, cables)


def _counts(words: list[str]) -> tuple[int, int, int]:
    """Of nodes, switches and links."""
    numbers = [int(word) for word in words if word.isdecimal() and len(word) < 20]
    match numbers, len(words) - len(numbers):
        case [nodes, switches, links], 0:
            return nodes, switches, links
        case [nodes, switches, _, links, *_], 0:  # PowerTCP counts ToRs too
            return nodes, switches, links
        case [nodes, _, nvswitches, switches, links], 1:  # SimAI ends with the kind of GPU
            return nodes, nvswitches + switches, links
    raise InputError("the first line counts nodes, switches and links, like '4 2 3'")


def _cable(source: Source, words: list[str], line: int, nodes: list[Node]) -> Cable:
    with reading(source.file, line):
        if len(words) != 5 or not is_bare(words[4]):
            raise InputError("a link is written like '0 2 100Gbps 1000ns 0'")
        a, b = (End(nodes[_node_id(text, len(nodes))].name) for text in words[:2])
        rate_bps = parse_rate(with_unit(words[2], source.capacity_unit))
        return Cable(a, b, line, rate_bps, parse_duration(words[3]))


def _node_id(text: str, node_count: int) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text) or int(text) >= node_count:
        raise InputError(f"{text!r} is not a node's id, from 0 to {node_count - 1}")
    return int(text)
