"""A plan: the trees of one topology and their VLANs, and the file that holds it."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Annotated, NamedTuple, Self

from pydantic import Field, StrictInt, TypeAdapter, ValidationError

from tpm.errors import InputError
from tpm.files import read_text
from tpm.schemes.trees.genome import switch_links
from tpm.topology import Link, Port, Topology

VERSION = 1
UNTAGGED = 0
MAX_VLAN = 4094


class Branch(NamedTuple):
    """A link of a tree, with its ends in alphabetical order."""

    a: str
    a_port: int
    b: str
    b_port: int

    @classmethod
    def of(cls, link: Link) -> Self:
        near, far = sorted(link.ends)
        return cls(*near, *far)

    @property
    def ends(self) -> tuple[Port, Port]:
        return Port(self.a, self.a_port), Port(self.b, self.b_port)


@dataclass(frozen=True)
class Tree:
    vlan: Annotated[StrictInt, Field(ge=1, le=MAX_VLAN)]
    links: frozenset[Branch]


@dataclass(frozen=True, eq=False)
class Plan:
    """Compared and hashed by identity, like a topology, so that it keys caches."""

    topology: str
    """For people; `fingerprint` decides."""
    fingerprint: str
    untagged: frozenset[Branch]
    """The tree for frames without a tag, which reaches hosts that run no agent."""
    trees: Annotated[tuple[Tree, ...], Field(min_length=1)]

    @cached_property
    def vlans(self) -> tuple[int, ...]:
        return tuple(tree.vlan for tree in self.trees)

    def links_by_vlan(self) -> dict[int, frozenset[Branch]]:
        return {UNTAGGED: self.untagged} | {tree.vlan: tree.links for tree in self.trees}

    def trunks(self, topology: Topology) -> dict[Port, frozenset[int]]:
        """The VLANs on every port of every switch. A host's uplink carries them all."""
        ports = (Port(switch, n) for switch in topology.switches for n in topology.peers(switch))
        trunks: dict[Port, set[int]] = {port: set() for port in ports}
        uplinks = [topology.attachment(host) for host in topology.hosts]
        for vlan, links in self.links_by_vlan().items():
            for port in [*uplinks, *(end for link in links for end in link.ends)]:
                trunks[port].add(vlan)
        return {port: frozenset(vlans) for port, vlans in trunks.items()}

    def check(self, topology: Topology, file: Path | None = None) -> None:
        """Refuse a plan that would loop, or leave a ToR out, on this topology."""
        topology.require_connected()
        if self.fingerprint != fingerprint(topology):
            raise InputError(
                f"the plan was made for {self.topology}, whose switches or links are not those "
                f"of {topology.name} as it is now; make a new one with `tpmctl trees`",
                file,
            )
        for vlan, count in Counter(self.vlans).items():
            if count > 1:
                raise InputError(f"VLAN {vlan} has {count} trees", file)
        cabled = set(map(Branch.of, switch_links(topology)))
        for vlan, links in self.links_by_vlan().items():
            if flaw := _flaw(links, cabled, topology.tors):
                name = f"the tree of VLAN {vlan}" if vlan else "the untagged tree"
                raise InputError(f"{name} {flaw}", file)


def fingerprint(topology: Topology) -> str:
    """A digest of what trees depend on. Rates may change, and so may a ToR's hosts."""
    facts = [sorted(topology.tors), sorted(map(Branch.of, switch_links(topology)))]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]


def write_plan(plan: Plan, file: Path) -> None:
    """Write JSON with one tree a line, for diff. A reader sees the old file or the new one."""
    trees = (json.dumps({"vlan": tree.vlan, "links": sorted(tree.links)}) for tree in plan.trees)
    fields = {
        "version": json.dumps(VERSION),
        "topology": json.dumps(plan.topology),
        "fingerprint": json.dumps(plan.fingerprint),
        "untagged": json.dumps(sorted(plan.untagged)),
        "trees": "[\n    " + ",\n    ".join(trees) + "\n  ]",
    }
    text = "{\n" + ",\n".join(f'  "{key}": {value}' for key, value in fields.items()) + "\n}\n"
    if file.exists() and not file.is_file():
        file.write_text(text)  # a pipe or a device, which must not be replaced
        return
    target = file.resolve()
    draft = target.with_name(f".{target.name}.new")
    draft.write_text(text)
    draft.replace(target)


def read_plan(file: Path, topology: Topology | None = None) -> Plan:
    """Read a plan file, and check it against the topology if one is given."""
    return _parse(read_text(file), file, topology)


@lru_cache(maxsize=2)  # a simulator's hosts all read the same file
def _parse(text: str, file: Path, topology: Topology | None) -> Plan:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"not valid JSON: {error.msg}", file, error.lineno) from None
    except (RecursionError, ValueError):
        raise InputError("not a plan: it nests too deep or has a huge number", file) from None
    if not isinstance(document, dict) or "version" not in document:
        raise InputError("not a plan; write one with `tpmctl trees TOPOLOGY --output FILE`", file)
    if document["version"] != VERSION:
        cause = f"format version {document['version']!r} is unknown; this release reads {VERSION}"
        raise InputError(cause, file)
    try:
        plan = TypeAdapter(Plan).validate_python(document)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{'.'.join(map(str, first['loc']))}: {first['msg']}", file) from None
    if topology is not None:
        plan.check(topology, file)
    return plan


def parse_vlans(text: str) -> range:
    """Read a range such as `100-199`, both ends included."""
    first, dash, last = text.replace("–", "-").partition("-")
    try:
        vlans = range(int(first), int(last if dash else first) + 1)
    except ValueError:
        raise InputError(f"{text!r} is not a range of VLANs; write it like 100-199") from None
    if not vlans or vlans[0] < 1 or vlans[-1] > MAX_VLAN:
        raise InputError(f"the VLAN range {text!r} must run upwards, within 1-{MAX_VLAN}")
    return vlans


def format_vlans(vlans: Iterable[int]) -> str:
    """Write VLANs as switches' command lines take them: `100-103,110`."""
    runs: list[list[int]] = []
    for vlan in sorted(vlans):
        if runs and runs[-1][-1] == vlan - 1:
            runs[-1][1:] = [vlan]
        else:
            runs.append([vlan])
    return ",".join("-".join(map(str, run)) for run in runs)


def _flaw(links: frozenset[Branch], cabled: set[Branch], tors: tuple[str, ...]) -> str | None:
    if strays := links - cabled:
        return f"has the link {list(min(strays))}, which the topology lacks"
    neighbours = defaultdict(list)
    for link in links:
        neighbours[link.a].append(link.b)
        neighbours[link.b].append(link.a)
    reached, frontier = {tors[0]}, [tors[0]]
    for switch in frontier:
        frontier += set(neighbours[switch]) - reached
        reached.update(neighbours[switch])
    if apart := {*tors, *neighbours} - reached:
        return f"does not join {min(apart)} to {tors[0]}"
    return "has a loop" if len(links) >= len(reached) else None
