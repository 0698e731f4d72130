"""The rules by which OVS learns where each MAC address is: on a port here, or on another host.

The obvious rule, "learn from every frame", is wrong in OVS. It runs a cached flow's `learn` again
when it collects that flow's counters, up to half a second later. So the last frames of an address's
old holder would undo the move that its new holder has just announced, as in a VRRP fail-over.

Therefore a frame is first compared with what is known of its source. Only if that differs does a
copy of it go on to `learn`, after a recirculation. The datapath counts frames before and after a
recirculation in separate flows, so frames from a source that was known never reach the `learn`.

    LOCATIONS   destination address > its place; decides where frames go
    SOURCES     source address > the same place; expires sooner, so that both are learnt afresh
    ADDRESSES   port and source address; never looked up, and only counts towards the port's limit
"""

import math
from collections.abc import Iterator, Sequence

from tpm.edge.bridge.pipeline import (
    ADMITTED,
    ETH_DST,
    ETH_SRC,
    KNOWN_ORIGIN,
    ORIGIN,
    ORIGIN_SIDE,
    PLACE,
    REMOTE,
    VLAN,
    Stage,
    Tenant,
)
from tpm.edge.daemon.config import TenantsSection
from tpm.ovs import codec
from tpm.ovs.actions import Bits, group, learn, load, resubmit
from tpm.ovs.monitor import TableChange
from tpm.ovs.rules import LEARNT, Bucket, Group, Rule, rule

REFRESHES = 4
"""How often within `address_timeout_s` an address that keeps sending is learnt afresh."""

_COPYING_GROUP, _RECIRCULATING_GROUP = 2 << 16, 2 << 16 | 1  # above the groups for new flows


def learning_rules(tenants: Sequence[Tenant], limits: TenantsSection) -> Iterator[Rule | Group]:
    # A group that selects by the datapath's hash recirculates, on either datapath. Inside another
    # group it does so with a copy, while the frame itself goes on.
    yield Group(_RECIRCULATING_GROUP, (Bucket(resubmit(Stage.LEARN)),))
    yield Group(_COPYING_GROUP, (Bucket(resubmit(Stage.LEARN_FROM_COPY)),), indirect=True)
    yield rule(Stage.LEARN_FROM_COPY, 0, group(_RECIRCULATING_GROUP))
    # OpenFlow cannot compare two registers, so there is a rule for each way that a bit can differ.
    for bit in range(ORIGIN.width):
        for value in (0, 1):
            differs = ORIGIN.bit(bit).holding(value) | KNOWN_ORIGIN.bit(bit).holding(1 - value)
            yield rule(Stage.COMPARE, 1, group(_COPYING_GROUP), **differs)

    yield from _learning(ORIGIN_SIDE, REMOTE, LEARNT, limits.max_remote_addresses, limits)
    for tenant in tenants:
        yield from _learning(ORIGIN, tenant.place, tenant.cookie, limits.max_addresses, limits)


def admit(tenant: Tenant, limits: TenantsSection) -> bytes:
    """Set `ORIGIN`, and `ADMITTED` if the port has room for the frame's source address."""
    return load(ORIGIN, tenant.place) + learn(
        Stage.ADDRESSES,
        matching={ORIGIN: tenant.place, VLAN: tenant.vlan, ETH_SRC: ETH_SRC},
        loading={},
        cookie=tenant.cookie,
        hard_s=limits.address_timeout_s,
        limit=limits.max_addresses,
        result=ADMITTED,
    )


def learn_origin() -> bytes:
    """Note that the frame's source is at `ORIGIN`."""
    return resubmit(Stage.SOURCES) + resubmit(Stage.COMPARE)


def learn_remote() -> bytes:
    """Note that the frame's source is on the host in `SENDER`."""
    return load(ORIGIN_SIDE, REMOTE) + learn_origin()


def learnt_address(change: TableChange) -> tuple[bytes, int] | None:
    """The MAC address and the VLAN that a rule of LOCATIONS is about."""
    mac = codec.read_match(change.match).get(ETH_DST.field)
    register = codec.find_register(change.match, VLAN.field)
    if change.table != Stage.LOCATIONS or not isinstance(mac, str) or register is None:
        return None
    return bytes.fromhex(mac.replace(":", "")), VLAN.get(register)


def forget_destination(limits: TenantsSection) -> bytes:
    """Overwrite the place of the frame's destination, so that frames for it are flooded."""
    return b"".join(
        learn(
            table,
            matching={VLAN: VLAN, address: ETH_DST},
            loading={place: 0},
            cookie=LEARNT,
            hard_s=1,
            limit=limits.max_remote_addresses,
        )
        for table, address, place in (
            (Stage.LOCATIONS, ETH_DST, PLACE),
            (Stage.SOURCES, ETH_SRC, KNOWN_ORIGIN),
        )
    )


def _learning(
    bits: Bits, origin: int, cookie: int, limit: int, limits: TenantsSection
) -> Iterator[Rule]:
    """Learn up to `limit` addresses from the frames whose `bits` hold `origin`."""
    location = learn(
        Stage.LOCATIONS,
        matching={VLAN: VLAN, ETH_DST: ETH_SRC},
        loading={PLACE: ORIGIN},
        cookie=cookie,
        hard_s=limits.address_timeout_s,
        limit=limit,
        result=ADMITTED,
    )
    source = learn(
        Stage.SOURCES,
        matching={VLAN: VLAN, ETH_SRC: ETH_SRC},
        loading={KNOWN_ORIGIN: ORIGIN},
        cookie=cookie,
        hard_s=math.ceil(limits.address_timeout_s / REFRESHES),
    )
    yield rule(Stage.LEARN, 1, location, resubmit(Stage.LEARN_SOURCE), **bits.holding(origin))
    yield rule(Stage.LEARN_SOURCE, 1, source, **bits.holding(origin), **ADMITTED.holding(1))
