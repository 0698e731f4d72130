"""The uplinks' network devices, as the kernel has them.

They must exist, be up, and have room for the added header. A bond must be one that the scheme can
use.
"""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyroute2 import AsyncIPRoute, NetlinkError

from tpm.edge.bridge.encapsulations.base import Encapsulation
from tpm.edge.bridge.ports import Bridge
from tpm.errors import SetupError

log = logging.getLogger(__name__)

_IFF_UP = 1
# These send each frame by every member, or rewrite its source address as only an end host may.
_UNBRIDGEABLE_BOND_MODES = {3: "broadcast", 5: "balance-tlb", 6: "balance-alb"}


@dataclass(frozen=True)
class Device:
    """A network interface. The last three fields are those of a Linux bond."""

    name: str
    index: int
    mtu: int
    up: bool
    members: int = 1
    bond_mode: int | None = None
    active_member: int | None = None


Devices = Mapping[str, Sequence[Device]]
"""Those that exist of each uplink. An OVS bond has several."""


async def read_devices(uplinks: Sequence[str], bridge: Bridge | None) -> Devices:
    devices = {}
    async with AsyncIPRoute() as netlink:
        for uplink in uplinks:
            names = bridge.interfaces_of(uplink) if bridge else [uplink]
            devices[uplink] = [device for name in names if (device := await _read(netlink, name))]
    return devices


def check_devices(encapsulation: Encapsulation, devices: Devices) -> None:
    """Raise `SetupError` unless the uplinks will do. One of two may be missing."""
    file = encapsulation.config.file
    if not any(devices.values()):
        raise SetupError(
            f"there is no interface {file.bridge.uplink}; "
            "set bridge.uplink to the one cabled to the ToR"
        )
    needed = file.tenants.mtu + encapsulation.overhead_bytes
    for uplink, its_devices in devices.items():
        check_bond(encapsulation, uplink, its_devices)
        for device in its_devices:
            if (mtu := file.bridge.uplink_mtu or device.mtu) < needed:
                room = mtu - encapsulation.overhead_bytes
                raise SetupError(
                    f"the uplink {device.name} has MTU {mtu} and {file.scheme} needs {needed}: "
                    f"raise it, or lower the tenants' MTU and tenants.mtu to {room}"
                )


def check_bond(encapsulation: Encapsulation, uplink: str, devices: Sequence[Device]) -> None:
    """Raise `SetupError` if the uplink is a bond that the scheme cannot use."""
    if sum(device.members for device in devices) > 1 and not encapsulation.serves_bonds:
        raise SetupError(
            f"the uplink {uplink} is a bond, and {encapsulation.config.file.scheme} addresses each "
            "port of a ToR by itself; undo the bond and name its members as bridge.uplink and "
            "bridge.second_uplink, or use the scheme tpm"
        )
    for device in devices:
        if mode := _UNBRIDGEABLE_BOND_MODES.get(device.bond_mode or 0):
            raise SetupError(
                f"the bond {device.name} is in the mode {mode}, which cannot carry a bridge's "
                "tenants; use active-backup or 802.3ad"
            )


async def _read(netlink: Any, name: str) -> Device | None:
    try:
        (link,) = await netlink.link("get", ifname=name)
    except NetlinkError:
        return None
    plain = name, link["index"], link.get("mtu"), bool(link["flags"] & _IFF_UP)
    if link.get(("linkinfo", "kind")) != "bond":
        return Device(*plain)
    members = [each async for each in await netlink.link("dump", master=link["index"])]
    bond = link.get(("linkinfo", "data"))
    return Device(*plain, len(members), bond.get("bond_mode"), bond.get("bond_active_slave"))


async def raise_device(device: Device, mtu: int | None) -> None:
    """Bring it up, with this MTU if one is given."""
    changes: dict[str, Any] = {} if device.up else {"state": "up"}
    if mtu not in (None, device.mtu):
        changes["mtu"] = mtu
    if not changes:
        return
    wanted = " and ".join(f"{key} {value}" for key, value in changes.items())
    try:
        async with AsyncIPRoute() as netlink:
            await netlink.link("set", index=device.index, **changes)
    except NetlinkError as error:
        cause = os.strerror(error.code)
        raise SetupError(f"cannot set {device.name} to {wanted}: {cause}") from None
    log.info("set the uplink %s to %s", device.name, wanted)
