"""Which format a topology's file has. Its content tells, not its name."""

from tpm.topology.formats.containerlab_file import is_containerlab, parse_containerlab
from tpm.topology.formats.dot_file import parse_dot
from tpm.topology.formats.dot_text import is_dot
from tpm.topology.formats.gml_file import is_gml, parse_gml
from tpm.topology.formats.graphml_file import parse_graphml
from tpm.topology.formats.hpcc_file import is_hpcc, parse_hpcc
from tpm.topology.formats.netbox_file import is_netbox, parse_netbox
from tpm.topology.formats.node_link_file import is_node_link, parse_node_link
from tpm.topology.formats.p4_file import is_p4_topology, parse_p4_topology
from tpm.topology.formats.sndlib_file import is_sndlib, parse_sndlib
from tpm.topology.formats.source import Source
from tpm.topology.formats.xml_text import is_xml
from tpm.topology.formats.yaml_file import is_own_yaml, parse_topology
from tpm.topology.graph import Topology

_START_LENGTH = 2**22

# The first that recognises a file reads it, so the more specific come first.
_FORMATS = [
    ("SNDlib (native or XML)", is_sndlib, parse_sndlib),
    ("GraphML", is_xml, parse_graphml),
    ("P4's topology.json or p4app.json", is_p4_topology, parse_p4_topology),
    ("node-link JSON", is_node_link, parse_node_link),
    ("Graphviz DOT", is_dot, parse_dot),
    ("GML", is_gml, parse_gml),
    ("containerlab", is_containerlab, parse_containerlab),
    ("HPCC's topology", is_hpcc, parse_hpcc),
    ("our own YAML (see `tpmctl topo export star:2`)", is_own_yaml, parse_topology),
    ("NetBox's cables as CSV", is_netbox, parse_netbox),
]


def parse_any_format(source: Source) -> Topology:
    if not source.text or source.text.isspace():
        raise source.error("the file is empty")
    # The start of a file tells its format, except in JSON, whose keys come in any order.
    start = source.text[:_START_LENGTH]
    sample = source.text if start.lstrip().startswith("{") else start
    for _, recognises, parse in _FORMATS:
        if recognises(sample):
            return parse(source)
    names = ", ".join(name for name, _, _ in _FORMATS)
    raise source.error(f"is in no known format of topologies. They are: {names}")
