"""NetBox's and Nautobot's cables as CSV, in the columns of their import or of their export.

Power and console cables are left out. A link through patch panels is followed from cable to cable.
The file does not say how a panel is wired, so front port n is taken to lead to rear port n.
"""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from tpm.notes import count_of
from tpm.table import Column, Row, Table
from tpm.topology.formats.cabling import Cable, End
from tpm.topology.formats.roles import CabledDevice, build_fabric
from tpm.topology.formats.source import Source
from tpm.topology.graph import Topology

_HEADING = re.compile(r"(side|termination|device)[ _-]?a|\ba[ _-]device", re.IGNORECASE)
_COLUMNS = [
    Column("type", required=False),
    Column("status", required=False),
    *(
        column
        for x in "ab"
        for column in (
            Column(
                f"side_{x}_device",
                f"device_{x} termination_{x}_device termination_{x}_parent {x}_device side_{x}",
            ),
            Column(
                f"side_{x}_name",
                f"termination_{x}_name termination_{x}_interface termination_{x} "
                f"{x}_name {x}_interface port_{x}",
            ),
            Column(f"side_{x}_type", f"termination_{x}_type {x}_type", required=False),
        )
    ),
]
# The export has no column for a termination's type, and then its name must tell.
_KINDS = {
    "front": re.compile(r"(dcim\.)?front", re.IGNORECASE),
    "rear": re.compile(r"(dcim\.)?rear", re.IGNORECASE),
    "other": re.compile(
        r"(dcim\.)?(power|console|con ?\d|tty|serial|psu?[ -]?\d|outlet)|circuit", re.IGNORECASE
    ),
}


class _Termination(NamedTuple):
    device: str
    kind: str
    name: str


def is_netbox(text: str) -> bool:
    return _HEADING.search(text, 0, 10_000) is not None


def parse_netbox(source: Source) -> Topology:
    rows = Table(source.file, source.text).under_header(_COLUMNS)
    if rows is None:
        wanted = "side_a_device,side_a_name,side_b_device,side_b_name"
        raise source.error(f"a list of cables needs the columns {wanted}, or Device A and so on")
    source.check_count(len(rows), "cables")
    peers: dict[_Termination, tuple[_Termination, int]] = {}
    others = []
    for row in rows:
        a, b = _termination(row, "a"), _termination(row, "b")
        if "other" in (a.kind, b.kind) or row.cells.get("type", "").lower() == "power":
            others.append(row)
            continue
        for near, far in ((a, b), (b, a)):
            if peers.setdefault(near, (far, row.line))[0] != far:
                cause = (
                    f"{near.name} of {near.device} already has the cable of line {peers[near][1]}"
                )
                raise row.error(cause)
    if others:
        text = f"left out: {count_of(len(others), 'cable')} for power, consoles or circuits"
        source.note(text, others[0].line)
    statuses = ("", "connected", "true")
    if pending := [row for row in rows if row.cells.get("status", "").lower() not in statuses]:
        text = f"{count_of(len(pending), 'cable')} with another status than connected"
        source.note(f"read like any other: {text}", pending[0].line)
    cables = list(_trace(source, peers))
    if not cables:
        raise source.error("no cable joins two devices' interfaces")
    devices = {end.node: CabledDevice(cable.line) for cable in cables for end in (cable.a, cable.b)}
    return build_fabric(source, devices, cables)


def _termination(row: Row, side: str) -> _Termination:
    name = row.cells.get(f"side_{side}_name", "")
    described = row.cells.get(f"side_{side}_type", name)
    kind = next((kind for kind, words in _KINDS.items() if words.match(described)), "interface")
    # A circuit or a power feed belongs to no device.
    if kind == "other" or (name and f"side_{side}_device" not in row):
        return _Termination("", "other", name)
    name = row[f"side_{side}_name"]
    if kind != "interface" and (number := re.search(r"(?<!\d)\d{1,9}$", name)):
        name = f"{kind} port {int(number[0])}"
    return _Termination(row[f"side_{side}_device"], kind, name)


def _trace(
    source: Source, peers: Mapping[_Termination, tuple[_Termination, int]]
) -> Iterator[Cable]:
    """Follow each interface's cable to the interface at the far end, through any panels."""
    done, patched, lost = set(), [], []
    for start, (far, line) in peers.items():
        if start.kind != "interface" or start in done:
            continue
        end: _Termination | None = far
        # Each port has one cable, so a walk that began at an interface cannot go in a circle.
        while end and end.kind != "interface":
            kind = "rear" if end.kind == "front" else "front"
            behind = _Termination(end.device, kind, end.name.replace(end.kind, kind, 1))
            end = peers[behind][0] if behind in peers else None
        if end is None:
            lost.append(line)
            continue
        done.add(end)
        patched += [line] if end != far else []
        yield Cable(End(start.device, None, start.name), End(end.device, None, end.name), line)
    if patched:
        text = f"{count_of(len(patched), 'link')} through patch panels"
        source.note(f"front port n is taken to lead to rear port n, for {text}", patched[0])
    if lost:
        source.note(f"left out: {count_of(len(lost), 'cable')} ending at a patch panel", lost[0])
