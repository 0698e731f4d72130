"""Turning off the offloads that NSH does not bear, and back on.

The kernel hands a card that offers TSO a tenant's large frames even when they are wrapped in NSH,
which no card can cut up. With the offloads off, the kernel cuts them up itself. Newer userspace
datapaths offer to finish the checksums of internal ports, and abort when they are to do so inside
NSH. What the agent turns off it first notes in OVSDB, so that `--remove` or a change of scheme can
restore it.
"""

import contextlib
import logging
from collections.abc import Collection, Iterator
from typing import Any

from pyroute2.ethtool.ioctl import IoctlEthtool, NoSuchDevice, NotSupportedError

from tpm.edge.bridge.ports import Bridge
from tpm.errors import SetupError

log = logging.getLogger(__name__)

SEGMENTATION = (
    "tx-tcp-segmentation",
    "tx-tcp6-segmentation",
    "tx-udp-segmentation",
    "tx-sctp-segmentation",
    "tx-gso-list",
)
CHECKSUMS = ("tx-checksum-ip-generic",)
MARK = "tpm-agent-offloads-"
"""With a device's name, in `external_ids` of the bridge: the features that were turned off."""


def active_features(device: str, among: Collection[str]) -> list[str]:
    """Those of ethtool's features that are on; none for a device that is missing."""
    with _ethtool(device) as ethtool:
        features = ethtool.get_features()
        return [name for name in among if name in features and features.is_active(name)]
    return []


async def keep_offloads(
    bridge: Bridge, devices: Collection[str], features: Collection[str] = SEGMENTATION
) -> list[str]:
    """Have the features off on these devices, and restored on all others. Return the latter."""
    marks = bridge.row.external_ids if bridge.row else {}
    noted = {k.removeprefix(MARK): v.split() for k, v in marks.items() if k.startswith(MARK)}
    for device in devices:
        if active := active_features(device, features):
            await bridge.mark(MARK + device, " ".join(sorted({*active, *noted.get(device, ())})))
            _set_features(device, active, False)
            if stuck := active_features(device, active):
                raise SetupError(f"cannot turn {stuck[0]} off on {device}, and NSH needs it off")
            log.info("turned %s off on %s", ", ".join(active), device)
    restored = sorted(noted.keys() - set(devices))
    for device in restored:
        _set_features(device, noted[device], True)
        await bridge.mark(MARK + device, None)
    return restored


def _set_features(device: str, names: Collection[str], on: bool) -> None:
    with _ethtool(device) as ethtool:
        features = ethtool.get_features()
        for name in names:
            if name in features and features.is_available(name):
                features[name] = on
        ethtool.set_features(features)


@contextlib.contextmanager
def _ethtool(device: str) -> Iterator[Any]:
    """The block ends early if the device is missing, or does not do just as it was told."""
    ethtool = IoctlEthtool(device)
    try:
        yield ethtool
    except PermissionError:
        raise SetupError(f"changing the offloads of {device} needs CAP_NET_ADMIN") from None
    except (OSError, NoSuchDevice, NotSupportedError):
        pass
    finally:
        ethtool.close()
