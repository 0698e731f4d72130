"""Our own topology file, as docs/topologies.md describes it.

The reader walks YAML's nodes rather than its values: they know their lines, and they leave a name
such as `no` or `010` as it was typed.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

from tpm.errors import InputError, unknown
from tpm.topology.graph import Control, GraphError, Link, Topology
from tpm.units import parse_rate

VERSION = 1
MAX_DEPTH = 16

_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_Dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
_NULL = "tag:yaml.org,2002:null"


def parse_topology(text: str, file: Path) -> Topology:
    try:
        _refuse_deep_nesting(text, file)
        root = yaml.compose(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        raise InputError(f"not valid YAML: {error.problem}", file, line) from None
    except yaml.YAMLError:
        raise InputError("not valid YAML: it holds control characters", file) from None
    if root is None:
        raise InputError("the file is empty", file)
    return _Reader(file).topology(root)


def dump_topology(topology: Topology) -> str:
    """Write a file from which `load_topology` gives the same graph."""
    switches: list[str | dict[str, Any]] = []
    for name in topology.switches:
        control = _without_blanks(asdict(topology.control.get(name, Control())))
        switches.append({"name": name, **control} if control else name)
    links = [
        _without_blanks(
            {"a": link.a, "a_port": link.a_port, "b": link.b, "b_port": link.b_port}
            | {"rate": link.rate_bps, "delay_s": link.delay_s or None}
        )
        for link in topology.links
    ]
    hosts = list(topology.hosts)
    document = {"version": VERSION, "hosts": hosts, "switches": switches, "links": links}
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=100)


def _without_blanks(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}


def _refuse_deep_nesting(text: str, file: Path) -> None:
    """Composing recurses, so count the depth from the flat stream of events first."""
    depth = 0
    for event in yaml.parse(text, _Loader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            line = event.start_mark.line + 1 if event.start_mark else None
            raise InputError(f"nesting is deeper than {MAX_DEPTH}", file, line)


class _Reader:
    def __init__(self, file: Path) -> None:
        self._file = file
        self._origins: dict[str | Link, yaml.Node] = {}
        self._control: dict[str, Control] = {}

    def topology(self, root: yaml.Node) -> Topology:
        self._check_version(root)
        top = self._fields(root, ["version", "switches", "links"], ["hosts", "rate"])
        hosts = [self._name(node) for node in self._items(top.get("hosts"))]
        switches = [self._switch(node) for node in self._items(top["switches"])]
        links = self._links(self._items(top["links"]), self._rate(top.get("rate")))
        try:
            return Topology(str(self._file), tuple(hosts), tuple(switches), links, self._control)
        except GraphError as error:
            raise self._error(error.cause, self._origins[error.culprit]) from None

    def _check_version(self, root: yaml.Node) -> None:
        """Come first, as a later version's keys would otherwise be reported as misspellings."""
        for key, value in root.value if isinstance(root, yaml.MappingNode) else ():
            if key.value == "version" and self._number(value) != VERSION:
                cause = f"format version {value.value} is unknown; this release reads {VERSION}"
                raise self._error(cause, value)

    def _switch(self, node: yaml.Node) -> str:
        if isinstance(node, yaml.ScalarNode):
            return self._name(node)
        fields = self._fields(node, ["name"], asdict(Control()))
        name = self._name(fields.pop("name"))
        control: dict[str, Any] = {
            key: self._number(value) if key.endswith("_id") else self._text(value)
            for key, value in fields.items()
        }
        self._control[name] = Control(**control)
        return name

    def _links(self, nodes: list[yaml.Node], default_bps: int | None) -> tuple[Link, ...]:
        optional = ["a_port", "b_port", "rate", "delay_s"]
        rows = [self._fields(node, ["a", "b"], optional) for node in nodes]
        taken: defaultdict[str, set[int]] = defaultdict(set)
        for row in rows:
            for end in "ab":
                if f"{end}_port" in row:
                    taken[self._text(row[end])].add(self._number(row[f"{end}_port"]))
        free = defaultdict[str, int](int)

        def end_of(row: dict[str, yaml.Node], end: str) -> tuple[str, int]:
            name = self._text(row[end])
            if f"{end}_port" in row:
                return name, self._number(row[f"{end}_port"])
            while free[name] in taken[name]:
                free[name] += 1
            taken[name].add(free[name])
            return name, free[name]

        links = []
        for node, row in zip(nodes, rows, strict=True):
            rate_bps = self._rate(row.get("rate")) or default_bps
            delay_s = self._seconds(row["delay_s"]) if "delay_s" in row else 0.0
            links.append(Link(*end_of(row, "a"), *end_of(row, "b"), rate_bps, delay_s))
            self._origins[links[-1]] = node
        return tuple(links)

    def _fields(
        self, node: yaml.Node, required: list[str], optional: Iterable[str]
    ) -> dict[str, yaml.Node]:
        if not isinstance(node, yaml.MappingNode):
            raise self._error(f"expected a mapping with the keys {', '.join(required)}", node)
        known = [*required, *optional]
        fields: dict[str, yaml.Node] = {}
        for key_node, value in node.value:
            key = self._text(key_node)
            if key not in known:
                raise self._error(unknown("key", key, known), key_node)
            if key in fields:
                raise self._error(f"the key {key!r} is given twice", key_node)
            fields[key] = value
        for key in required:
            if key not in fields:
                raise self._error(f"the key {key!r} is missing", node)
        return {
            key: value for key, value in fields.items() if key in required or value.tag != _NULL
        }

    def _items(self, node: yaml.Node | None) -> list[yaml.Node]:
        if node is None:
            return []
        if not isinstance(node, yaml.SequenceNode):
            raise self._error("expected a list", node)
        return list(node.value)

    def _text(self, node: yaml.Node) -> str:
        if not isinstance(node, yaml.ScalarNode) or not node.value.strip():
            raise self._error("expected a single value", node)
        return str(node.value).strip()

    def _name(self, node: yaml.Node) -> str:
        name = self._text(node)
        self._origins[name] = node
        return name

    def _number(self, node: yaml.Node) -> int:
        text = self._text(node)
        try:
            number = int(text, 16 if text.startswith("0x") else 10)
        except ValueError:
            number = -1
        if number < 0:
            raise self._error(f"expected a whole number from 0 up, not {text!r}", node)
        return number

    def _seconds(self, node: yaml.Node) -> float:
        text = self._text(node)
        try:
            seconds = float(text)
        except ValueError:
            seconds = math.nan
        if not 0 <= seconds < math.inf:
            raise self._error(f"expected seconds, like 0.005, not {text!r}", node)
        return seconds

    def _rate(self, node: yaml.Node | None) -> int | None:
        if node is None:
            return None
        try:
            return parse_rate(self._text(node))
        except InputError as error:
            raise self._error(error.cause, node) from None

    def _error(self, cause: str, node: yaml.Node) -> InputError:
        return InputError(cause, self._file, node.start_mark.line + 1)
