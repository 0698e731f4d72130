"""Our own topology file, as docs/topologies.md describes it."""

import re
from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any, TypeVar

import yaml

from tpm.errors import InputError, unknown
from tpm.topology.formats.cabling import Cable, End, Node, assemble
from tpm.topology.formats.source import Source
from tpm.topology.formats.yaml_text import YamlDocument, is_null, line_of
from tpm.topology.graph import Control, Link, Topology
from tpm.units import MIN_LIKELY_RATE_BPS, doubt_about_rate, parse_duration, parse_rate

VERSION = 1

_Dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
_OWN_KEY = re.compile(r"""(^|[{,])[ \t]*+["']?(switches|links|hosts)["']?[ \t]*:""", re.MULTILINE)
_INTERFACE = re.compile(r"[A-Za-z].*|[0-9]+([/:][0-9]+)+")
_LINK_KEYS = ["a_port", "b_port", "a_interface", "b_interface", "rate", "delay_s"]

Fields = dict[str, yaml.Node]
Quantity = TypeVar("Quantity")


def is_own_yaml(text: str) -> bool:
    return _OWN_KEY.search(text) is not None or text.lstrip().startswith("version:")


def parse_topology(source: Source) -> Topology:
    return _Reader(source).topology()


def dump_topology(topology: Topology) -> str:
    """Write a file from which `load_topology` gives the same graph."""
    switches: list[str | dict[str, Any]] = []
    for name in topology.switches:
        control = _without_blanks(asdict(topology.control.get(name, Control())))
        switches.append({"name": name, **control} if control else name)
    links = [_link_fields(link, topology) for link in topology.links]
    hosts = list(topology.hosts)
    document = {"version": VERSION, "hosts": hosts, "switches": switches, "links": links}
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=100)


def _link_fields(link: Link, topology: Topology) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for end, port in zip("ab", link.ends, strict=True):
        fields |= {end: port.node, f"{end}_port": port.number}
        fields[f"{end}_interface"] = topology.interfaces.get(port)
    needs_unit = link.rate_bps and link.rate_bps < MIN_LIKELY_RATE_BPS
    fields["rate"] = f"{link.rate_bps}bps" if needs_unit else link.rate_bps
    return _without_blanks(fields | {"delay_s": link.delay_s or None})


def _without_blanks(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}


class _Reader(YamlDocument):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._control: dict[str, Control] = {}
        self._has_doubted_a_rate = False

    def topology(self) -> Topology:
        self._check_version()
        top = self._fields(self.root, ["version", "switches", "links"], ["hosts", "rate"])
        hosts = [Node(self.text(n), True, line_of(n)) for n in self.items(top.get("hosts"))]
        switches = [Node(self._switch(n), False, line_of(n)) for n in self.items(top["switches"])]
        default_bps = self._rate_bps(top.get("rate"))
        cables = [self._cable(node, default_bps) for node in self.items(top["links"])]
        return assemble(self.source, hosts + switches, cables, self._control)

    def _check_version(self) -> None:
        """This comes first, or a later version's keys would be reported as misspellings."""
        for key, value in self.root.value if isinstance(self.root, yaml.MappingNode) else ():
            if key.value == "version" and self._number(value) != VERSION:
                cause = f"format version {value.value} is unknown; this release reads {VERSION}"
                raise self.error(cause, value)

    def _switch(self, node: yaml.Node) -> str:
        if isinstance(node, yaml.ScalarNode):
            return self.text(node)
        fields = self._fields(node, ["name"], asdict(Control()))
        name = self.text(fields.pop("name"))
        control: dict[str, Any] = {
            key: self._number(value) if key.endswith("_id") else self.text(value)
            for key, value in fields.items()
        }
        self._control[name] = Control(**control)
        return name

    def _cable(self, node: yaml.Node, default_bps: int | None) -> Cable:
        fields = self._fields(node, ["a", "b"], _LINK_KEYS)
        rate_bps = self._rate_bps(fields.get("rate")) or default_bps
        delay_s = self._quantity(fields["delay_s"], parse_duration) if "delay_s" in fields else 0.0
        a, b = self._end(fields, "a"), self._end(fields, "b")
        return Cable(a, b, line_of(node), rate_bps, delay_s)

    def _end(self, fields: Fields, end: str) -> End:
        port, interface = fields.get(f"{end}_port"), fields.get(f"{end}_interface")
        if port and not interface and _INTERFACE.fullmatch(self.text(port)):
            port, interface = None, port
        number = self._number(port) if port else None
        return End(self.text(fields[end]), number, self.text(interface) if interface else None)

    def _fields(self, node: yaml.Node, required: list[str], optional: Iterable[str]) -> Fields:
        if not isinstance(node, yaml.MappingNode):
            raise self.error(f"expected a mapping with the keys {', '.join(required)}", node)
        known = [*required, *optional]
        fields: Fields = {}
        for key_node, value in node.value:
            key = self.text(key_node)
            if key not in known:
                raise self.error(unknown("key", key, known), key_node)
            if key in fields:
                raise self.error(f"the key {key!r} is given twice", key_node)
            fields[key] = value
        for key in required:
            if key not in fields:
                raise self.error(f"the key {key!r} is missing", node)
        return {
            key: value for key, value in fields.items() if key in required or not is_null(value)
        }

    def _number(self, node: yaml.Node) -> int:
        text = self.text(node)
        try:
            number = int(text, 16 if text.startswith("0x") else 10)
        except ValueError:
            number = -1
        if not 0 <= number < 2**64:
            raise self.error(f"expected a whole number from 0 up, not {text!r}", node)
        return number

    def _rate_bps(self, node: yaml.Node | None) -> int | None:
        if node is None:
            return None
        if not self._has_doubted_a_rate and (doubt := doubt_about_rate(self.text(node))):
            self._has_doubted_a_rate = True
            self.source.note(doubt, line_of(node))
        return self._quantity(node, parse_rate)

    def _quantity(self, node: yaml.Node, parse: Callable[[str], Quantity]) -> Quantity:
        try:
            return parse(self.text(node))
        except InputError as error:
            raise self.error(error.cause, node) from None
