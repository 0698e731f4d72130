"""containerlab's `*.clab.yml`.

A node of a network operating system's kind is a switch. A `linux` container may be anything, so its
labels, group or image decide, or else its role is guessed.
"""

import re
from collections import ChainMap

import yaml

from tpm.errors import unknown
from tpm.notes import count_of
from tpm.topology.formats.cabling import Cable, End
from tpm.topology.formats.roles import CabledDevice, Role, build_fabric, role_named, role_of_name
from tpm.topology.formats.source import MAX_TOKENS, Source
from tpm.topology.formats.yaml_text import YamlDocument, is_null, line_of
from tpm.topology.graph import Topology

_TOPOLOGY_KEY = re.compile(r"^topology[ \t]*:", re.MULTILINE)
_TEMPLATE = re.compile(r"^[ \t]*\{\{-?[ \t]*(range|if|\$)", re.MULTILINE)
_GENERAL_KINDS = {
    "",
    "linux",
    "ext-container",
    "generic_vm",
    "k8s-kind",
    "freebsd",
    "openbsd",
    "host",
}
_ROUTER_IMAGE = re.compile(r"frr|bird|quagga|gobgp|sonic|cumulus|vyos|openvswitch|bmv2")
_ROLE_LABELS = ("role", "graph-icon", "topoViewer-role")
_OUTSIDE = {"host", "mgmt-net", "macvlan"}  # endpoints on the machine that runs the lab

Fields = dict[str, yaml.Node]


def is_containerlab(text: str) -> bool:
    return _TOPOLOGY_KEY.search(text) is not None


def parse_containerlab(source: Source) -> Topology:
    if _TEMPLATE.search(source.text):
        raise source.error("this is a template; give the file that containerlab renders from it")
    return _Reader(source).topology()


class _Reader(YamlDocument):
    _keys_read = 0

    def topology(self) -> Topology:
        top = self._fields(self._fields(self.root).get("topology"))
        defaults = self._fields(top.get("defaults"))
        kinds, groups = self._fields(top.get("kinds")), self._fields(top.get("groups"))
        devices = {}
        for key, node in self.pairs(top.get("nodes")):
            if (name := self.text(key)) in devices:
                raise self.error(f"the name {name!r} is used twice", key)
            # A node inherits from its group, then from its kind, and then from the defaults.
            settings = ChainMap(self._fields(node), defaults)
            settings.maps.insert(-1, self._fields(groups.get(self._get(settings, "group"))))
            settings.maps.insert(-1, self._fields(kinds.get(self._get(settings, "kind"))))
            devices[name] = CabledDevice(line_of(key), self._role(name, settings))

        cables, outward = [], []
        for link in self.items(top.get("links")):
            fields = self._fields(link)
            ends = [self._end(node, devices) for node in self.items(fields.get("endpoints"))]
            if len(ends) == 2 and all(end.node in devices for end in ends):
                cables.append(Cable(ends[0], ends[1], line_of(link)))
            elif len(ends) == 2 or "endpoint" in fields:
                outward.append(line_of(link))
            else:
                raise self.error("a link has two endpoints, like [hv1:eth1, leaf1:e1-1]", link)
        if outward:
            text = f"left out: {count_of(len(outward), 'link')} to the outside of the lab"
            self.source.note(text, outward[0])
        return build_fabric(self.source, devices, cables)

    def _role(self, name: str, settings: ChainMap[str, yaml.Node]) -> Role | None:
        if self._get(settings, "kind") not in _GENERAL_KINDS:
            return Role.SWITCH
        labels = ChainMap(*(self._fields(level.get("labels")) for level in settings.maps))
        hints = [*(self._get(labels, key) for key in _ROLE_LABELS), self._get(settings, "group")]
        role = next(filter(None, map(role_named, hints)), None)
        # Labs often run their hosts from the routers' image, and then the names tell them apart.
        is_router = _ROUTER_IMAGE.search(self._get(settings, "image")) and not role_of_name(name)
        return role or (Role.SWITCH if is_router else None)

    def _end(self, node: yaml.Node, devices: dict[str, CabledDevice]) -> End:
        if isinstance(node, yaml.MappingNode):
            fields = ChainMap(self._fields(node))
            name, interface = self._get(fields, "node"), self._get(fields, "interface")
        else:
            name, _, interface = (part.strip() for part in self.text(node).partition(":"))
        if name not in devices and name not in _OUTSIDE:
            raise self.error(unknown("node", name, devices), node)
        return End(name, interface=interface or None)

    def _get(self, fields: ChainMap[str, yaml.Node], key: str) -> str:
        node = fields.get(key)
        return str(node.value).strip() if isinstance(node, yaml.ScalarNode) else ""

    def _fields(self, node: yaml.Node | None, depth: int = 0) -> Fields:
        """A mapping's values by key, with those that `<<: *anchor` merges into it."""
        merged: Fields = {}
        own: Fields = {}
        for key, value in self.pairs(node):
            # Anchors let a small file stand for a huge one, or for one without end.
            self._keys_read += 1
            self.source.check_count(self._keys_read, "values", MAX_TOKENS)
            self.source.check_depth(depth, line_of(key))
            if self.text(key) == "<<":
                for other in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    merged = self._fields(other, depth + 1) | merged
            elif not is_null(value):
                own[self.text(key)] = value
        return merged | own
