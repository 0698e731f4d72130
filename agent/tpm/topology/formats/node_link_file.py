"""NetworkX's node-link JSON, with its edges under `links` or `edges`."""

import re

from tpm.topology.formats.attributes import Element
from tpm.topology.formats.json_text import JsonObject, parse_json
from tpm.topology.formats.published import build_topology
from tpm.topology.formats.source import Source
from tpm.topology.graph import Topology

_NODES_KEY = re.compile(r'"nodes"\s*:')


def is_node_link(text: str) -> bool:
    return text.lstrip().startswith("{") and _NODES_KEY.search(text) is not None


def parse_node_link(source: Source) -> Topology:
    document = parse_json(source)

    def elements(key: str) -> list[Element]:
        items = document.get(key)
        if not isinstance(items, list) or not all(isinstance(item, JsonObject) for item in items):
            raise source.error(f"{key!r} must be a list of objects", document.line)
        return [
            Element({k: str(value) for k, value in item.items() if value is not None}, item.line)
            for item in items
        ]

    nodes, edges = elements("nodes"), elements("edges" if "edges" in document else "links")
    return build_topology(source, nodes, edges, directed=document.get("directed") is True)
