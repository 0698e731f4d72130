"""From a `TOPOLOGY` argument to a graph."""

import inspect
from pathlib import Path

from tpm.errors import InputError
from tpm.files import read_text
from tpm.topology.formats.gml_file import is_gml, parse_gml
from tpm.topology.formats.node_link_file import is_node_link, parse_node_link
from tpm.topology.formats.p4_file import is_p4_topology, parse_p4_topology
from tpm.topology.formats.xml_file import is_xml, parse_xml
from tpm.topology.formats.yaml_file import parse_topology
from tpm.topology.generators import GENERATORS
from tpm.topology.graph import Topology

# A file is known by its content. What none of these claims is read as our own YAML.
_FORMATS = [
    (is_xml, parse_xml),
    (is_p4_topology, parse_p4_topology),  # before node-link JSON, of which p4-utils writes a kind
    (is_node_link, parse_node_link),
    (is_gml, parse_gml),
]


def load_topology(source: str | Path, rate_bps: int | None = None) -> Topology:
    """Generate the graph that a string such as `fattree:4` names, or read a file.

    `rate_bps` goes to the links that have no rate of their own.
    """
    if isinstance(source, str) and is_generated(source):
        topology = _generate(source)
    elif Path(source).exists():
        topology = _read(Path(source))
    else:
        forms = ", ".join(form for _, form in GENERATORS.values())
        raise InputError(f"no such file, and not one of {forms}", source)
    return topology if rate_bps is None else topology.with_default_rate(rate_bps)


def is_generated(source: str) -> bool:
    return source.partition(":")[0] in GENERATORS


def _generate(source: str) -> Topology:
    kind, _, arguments = source.partition(":")
    generator, form = GENERATORS[kind]
    try:
        numbers = [int(argument) for argument in arguments.split(",")] if arguments else []
        inspect.signature(generator).bind(*numbers)
    except (TypeError, ValueError):
        raise InputError(f"write it as {form}, in whole numbers", source) from None
    try:
        return generator(*numbers)
    except InputError as error:
        raise InputError(error.cause, source) from None


def _read(file: Path) -> Topology:
    text = read_text(file)
    parse = next((parse for claims, parse in _FORMATS if claims(text)), parse_topology)
    return parse(text, file)
