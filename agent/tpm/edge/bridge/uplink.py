"""The uplinks as the kernel has them: they exist, are up, and have room for the added header."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from pyroute2 import AsyncIPRoute, NetlinkError

from tpm.edge.daemon.config import ConfigFile
from tpm.errors import SetupError

_IFF_UP = 1


async def check_uplinks(file: ConfigFile, overhead_bytes: int) -> None:
    """Raise `SetupError` unless the uplinks will do. Nothing is changed."""
    for name in file.bridge.uplinks:
        await _check(file, name, overhead_bytes)


async def raise_uplinks(file: ConfigFile) -> None:
    """Bring the uplinks up, with the configured MTU if there is one."""
    for name in file.bridge.uplinks:
        await _raise(name, file.bridge.uplink_mtu)


async def _check(file: ConfigFile, name: str, overhead_bytes: int) -> None:
    async with _link(name) as (_, link):
        mtu = file.bridge.uplink_mtu or link.get("mtu")
    needed = file.tenants.mtu + overhead_bytes
    if mtu < needed:
        raise SetupError(
            f"the uplink {name} has MTU {mtu} and {file.scheme} needs {needed}: raise it, "
            f"or lower the tenants' MTU and tenants.mtu to {mtu - overhead_bytes}"
        )


async def _raise(name: str, mtu: int | None) -> None:
    async with _link(name) as (netlink, link):
        changes: dict[str, Any] = {} if link["flags"] & _IFF_UP else {"state": "up"}
        if mtu not in (None, link.get("mtu")):
            changes["mtu"] = mtu
        try:
            if changes:
                await netlink.link("set", index=link["index"], **changes)
        except NetlinkError as error:
            wanted = " and ".join(f"{key} {value}" for key, value in changes.items())
            raise SetupError(f"cannot set {name} to {wanted}: {os.strerror(error.code)}") from None


@asynccontextmanager
async def _link(name: str) -> AsyncIterator[tuple[Any, Any]]:
    async with AsyncIPRoute() as netlink:
        try:
            (link,) = await netlink.link("get", ifname=name)
        except NetlinkError:
            raise SetupError(
                f"there is no interface {name}; set bridge.uplink to the one cabled to the ToR"
            ) from None
        yield netlink, link
