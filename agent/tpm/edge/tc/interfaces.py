"""The host's uplinks and addresses, as the kernel has them."""

import asyncio
import contextlib
import fcntl
import socket
import struct
from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyroute2 import AsyncIPRoute

from tpm.errors import SetupError

_SIOCETHTOOL, _ETHTOOL_GSET = 0x8946, 1
_UNKNOWN_SPEEDS = (0, 0xFFFF, 0xFFFF_FFFF)
_LINK_AND_ADDRESS_GROUPS = 0x001 | 0x010 | 0x100
_SCOPE_LINK = 253
_IFF_RUNNING = 0x40
_ARPHRD_ETHER = 1
_ONE_ACTIVE_MEMBER = ("active-backup", 1)
_CLSACT_HOOKS = 0xFFFF_FFF2, 0xFFFF_FFF3


@dataclass(frozen=True)
class Interface:
    name: str
    ifindex: int
    mtu: int
    mac: str
    has_carrier: bool
    is_ethernet: bool
    kind: str | None
    """Such as `bond` or `vlan`; None for a card."""
    members: tuple["Interface", ...] = ()
    """If it is a bond that sends by several at once, or a VLAN on one."""


@dataclass(frozen=True)
class HostInterfaces:
    uplinks: tuple[Interface, ...]
    """Those of the configured ones that exist."""
    addresses: frozenset[str]
    ingress_qdiscs: Mapping[int, str]
    """`clsact` or `ingress`, by ifindex."""

    @property
    def cables(self) -> list[Interface]:
        """The uplinks, with each bond's members in its place."""
        return [cable for uplink in self.uplinks for cable in uplink.members or [uplink]]

    @property
    def is_routed(self) -> bool:
        """Whether the kernel's routes choose among several uplinks."""
        return len(self.uplinks) > 1


async def read_interfaces(uplinks: Sequence[str]) -> HostInterfaces:
    async with AsyncIPRoute() as netlink:
        links = {link["index"]: link async for link in await netlink.link("dump")}
        addresses = [
            entry.get("local") or entry.get("address")
            async for entry in await netlink.addr("dump")
            if entry["scope"] < _SCOPE_LINK
        ]
        qdiscs = {
            qdisc["index"]: qdisc.get("kind")
            async for qdisc in await netlink.get_qdiscs()
            if qdisc.get("kind") in ("clsact", "ingress")
        }
    by_name = {link.get("ifname"): link for link in links.values()}
    found = (_interface(by_name[name], links) for name in uplinks if name in by_name)
    return HostInterfaces(tuple(found), frozenset(addresses), qdiscs)


async def remove_empty_clsact(ifindex: int) -> None:
    """An empty one would still keep other programs from adding an `ingress` qdisc."""
    async with AsyncIPRoute() as netlink:
        for parent in _CLSACT_HOOKS:
            if [found async for found in await netlink.get_filters(ifindex, parent=parent)]:
                return
        await netlink.tc("del", "clsact", ifindex)


@contextlib.contextmanager
def watch_interfaces(changed: asyncio.Event) -> Iterator[None]:
    """Set the event whenever a link or an address changes."""
    loop = asyncio.get_running_loop()

    def drain() -> None:
        changed.set()
        with contextlib.suppress(OSError):
            while monitor.recv(1):
                pass

    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK) as monitor:
        monitor.bind((0, _LINK_AND_ADDRESS_GROUPS))
        loop.add_reader(monitor, drain)
        try:
            yield
        finally:
            loop.remove_reader(monitor)


def require_uplinks(host: HostInterfaces, names: Sequence[str]) -> None:
    """Raise `SetupError` unless tc programs can run there. One missing card of two will do."""
    if not host.uplinks:
        raise SetupError(
            f"there is no interface {' or '.join(names)}; "
            "set overlay.uplinks to those by which tunnel packets leave this host"
        )
    for interface in (*host.uplinks, *host.cables):
        if not interface.is_ethernet:
            raise SetupError(
                f"{interface.name} is not an Ethernet interface; "
                "set overlay.uplinks to the cards, bonds or VLANs by which tunnel packets leave"
            )
        require_room_for_clsact(host, interface)


def require_room_for_clsact(host: HostInterfaces, interface: Interface) -> None:
    if host.ingress_qdiscs.get(interface.ifindex) == "ingress":
        raise SetupError(
            f"{interface.name} has an `ingress` qdisc, which leaves no room for `clsact`; "
            "move its filters to a `clsact` qdisc, which serves both directions"
        )


def uplink_rate_bps(uplinks: Sequence[str]) -> int:
    """The speed of the slowest cable that reports one."""
    host = asyncio.run(read_interfaces(uplinks))
    require_uplinks(host, uplinks)
    speeds_mbps = [speed for cable in host.cables if (speed := _speed_mbps(cable.name))]
    if not speeds_mbps:
        names = " and ".join(cable.name for cable in host.cables)
        raise SetupError(f'the speed of {names} is unknown; set it in the file, like rate = "25G"')
    return min(speeds_mbps) * 10**6


def _speed_mbps(name: str) -> int | None:
    settings = array("B", struct.pack("=I40x", _ETHTOOL_GSET))
    request = struct.pack("16sP16x", name.encode(), settings.buffer_info()[0])
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        try:
            fcntl.ioctl(handle, _SIOCETHTOOL, request)
        except OSError:
            return None
    low, high = struct.unpack_from("=12xH14xH", settings)
    return None if (speed := high << 16 | low) in _UNKNOWN_SPEEDS else int(speed)


def _interface(link: Any, links: Mapping[int, Any]) -> Interface:
    kind = link.get(("linkinfo", "kind"))
    lower = links.get(link.get("link"), link) if kind == "vlan" else link
    members = []
    if lower.get(("linkinfo", "kind")) == "bond" and (
        lower.get(("linkinfo", "data", "bond_mode")) not in _ONE_ACTIVE_MEMBER
    ):
        members = [other for other in links.values() if other.get("master") == lower["index"]]
    return Interface(
        link.get("ifname"),
        link["index"],
        link.get("mtu"),
        link.get("address") or "",
        bool(link["flags"] & _IFF_RUNNING),
        link["ifi_type"] == _ARPHRD_ETHER,
        kind,
        tuple(_interface(member, links) for member in members),
    )
