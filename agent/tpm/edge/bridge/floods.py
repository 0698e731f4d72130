"""Storm control: a meter on each port's broadcasts, multicasts and frames to unknown addresses.

A flood reaches every host, whether or not its VLAN has a port there. Without a limit, one tenant
could fill every host's link. A port's meter has the port's number.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

from tpm.edge.bridge.pipeline import Tenant
from tpm.edge.daemon.config import BridgeConfig
from tpm.ovs.meters import Meter, dump_drops
from tpm.ovs.openflow import OpenFlowConnection

DEFAULT_SHARE = 0.05
"""Of the host's link, unless `tenants.flood_rate` is set."""
ASSUMED_LINK_BPS = 10**9
"""For a link that has no rate in the topology."""
BURST_S, MIN_BURST_BITS = 0.1, 10**6


def flood_meters(config: BridgeConfig, tenants: Sequence[Tenant]) -> Iterator[Meter]:
    link = config.topology.link_at(config.topology.attachment(config.file.host))
    default_bps = round(DEFAULT_SHARE * (link.rate_bps or ASSUMED_LINK_BPS))
    rate_bps = config.file.tenants.flood_rate or default_bps
    burst_bits = max(round(rate_bps * BURST_S), MIN_BURST_BITS)
    return (Meter(tenant.port, rate_bps, burst_bits) for tenant in tenants)


class FloodCounter:
    """Counts the frames that the meters drop while the agent runs."""

    def __init__(self, counters: Counter[str]) -> None:
        self._counters = counters
        self._counters["floods_dropped"] += 0  # so that the metric is there before it first rises
        self._last: dict[int, int] | None = None
        self.by_port: dict[str, int] = {}
        """Of the ports that have lost frames, since OVS made their meters."""

    async def read(self, connection: OpenFlowConnection, tenants: Sequence[Tenant]) -> None:
        drops = await dump_drops(connection)
        last, self._last = drops if self._last is None else self._last, drops
        for port, dropped in drops.items():
            before = last.get(port, 0)
            # A meter that is changed or made anew counts from 0 again.
            self._counters["floods_dropped"] += dropped - before if dropped >= before else dropped
        self.by_port = {each.name: drops[each.port] for each in tenants if drops.get(each.port)}
