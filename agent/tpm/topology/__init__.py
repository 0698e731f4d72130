"""Hosts, switches and links, and the paths between them."""

from tpm.topology.formats.yaml_file import dump_topology
from tpm.topology.graph import Control, Link, Port, Topology
from tpm.topology.loading import load_topology
from tpm.topology.paths import Path, ShortestPaths, shortest_paths

__all__ = [
    "Control",
    "Link",
    "Path",
    "Port",
    "ShortestPaths",
    "Topology",
    "dump_topology",
    "load_topology",
    "shortest_paths",
]
