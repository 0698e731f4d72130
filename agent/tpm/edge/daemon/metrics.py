"""The agent's figures for Prometheus.

They are worked out when they are asked for, so they cost nothing between scrapes. No label takes
its value from a tenant's traffic: the number of series is bounded by the ToR's ports, and by a
limit on the links that are named.

`prometheus_client`'s own server gives each connection a thread, with no limit and no time-out, so
idle clients could use up the file descriptors that the agent needs. This one bounds both.
"""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from http import HTTPStatus
from typing import TYPE_CHECKING

from tpm.edge.agent import Agent
from tpm.edge.daemon import reports

if TYPE_CHECKING:
    from prometheus_client import Metric

log = logging.getLogger(__name__)

TIMEOUT_S = 10.0
MAX_CLIENTS = 16
MAX_REQUEST_BYTES = 8192

_PREFIX = "tpm_agent_"
_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
# These are there from the start, so that a rate over them sees the first increase.
_COUNTERS = {
    "flows": "Flows seen.",
    "elephants": "Flows that became elephants.",
    "moves": "Times that a flow was moved to another path.",
    "rule_changes": "Rules and groups added to the bridge or removed from it.",
    "signalling_bytes": "Bytes of probes, queries and announcements sent.",
    "probes_sent": "Probes sent.",
    "probes_lost": "Probes that did not come back in time.",
    "probes_astray": "Probes that came back by other links than the topology says.",
    "reloads": "Reloads asked for.",
    "reloads_refused": "Reloads after which the old configuration was kept.",
}


@contextlib.asynccontextmanager
async def serve(agent: Agent) -> AsyncIterator[None]:
    """Answer scrapes until the block ends. A port that is taken is no reason to stop steering."""
    clients = asyncio.Semaphore(MAX_CLIENTS)

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        broken = OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError
        with contextlib.closing(writer), contextlib.suppress(*broken):
            if not clients.locked():
                async with clients, asyncio.timeout(TIMEOUT_S):
                    writer.write(_respond(await reader.readuntil(b"\r\n\r\n"), agent))
                    await writer.drain()

    with contextlib.ExitStack() as stack:
        if address := agent.config.file.metrics:
            try:
                server = await asyncio.start_server(converse, *address, limit=MAX_REQUEST_BYTES)
            except OSError as error:
                log.warning("serving no metrics: %s; set `metrics` to another address", error)
            else:
                stack.callback(server.close)
        yield


def _respond(request: bytes, agent: Agent) -> bytes:
    method, target, *_ = *request.split(maxsplit=2), b"", b""
    if method != b"GET":
        status, body = HTTPStatus.METHOD_NOT_ALLOWED, b"only GET is served\n"
    elif target.partition(b"?")[0] != b"/metrics":
        status, body = HTTPStatus.NOT_FOUND, b"the metrics are at /metrics\n"
    else:
        status, body = HTTPStatus.OK, _exposition(agent)
    head = (
        f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Type: {_CONTENT_TYPE}\r\n"
        f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
    )
    return head.encode() + body


def _exposition(agent: Agent) -> bytes:
    # An agent that no one scrapes does not load the library.
    from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

    registry = CollectorRegistry()
    registry.register(_Collector(agent))
    ProcessCollector(registry=registry)
    return generate_latest(registry)


class _Collector:
    def __init__(self, agent: Agent) -> None:
        self._agent = agent

    def collect(self) -> Iterator["Metric"]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily

        agent, status = self._agent, reports.status(self._agent)
        labels = {key: status[key] for key in ("host", "scheme", "version")}
        yield InfoMetricFamily(_PREFIX + "build", "What runs here.", labels)

        gauges = {
            "ready": ("1 while the datapath works.", status["ready"]),
            "active_flows": ("Flows that leave this host now.", status["flows"]),
            "active_elephants": ("Those of them that are elephants.", status["elephants"]),
            **agent.datapath.gauges(),
        }
        if broker := status.get("broker"):
            gauges["broker_connected"] = "1 while counts are shared.", broker["connected"]
        for name, (meaning, value) in gauges.items():
            yield GaugeMetricFamily(_PREFIX + name, meaning, value)

        meaning = "The rate of this host's flows, by the switch that follows the ToR."
        rates = GaugeMetricFamily(_PREFIX + "sent_bytes_per_second", meaning, labels=["via"])
        for switch, rate_bps in sorted(self._rates_bps().items()):
            rates.add_metric([switch], rate_bps / 8)
        yield rates

        for name, (meaning, values) in agent.datapath.link_gauges().items():
            links = GaugeMetricFamily(_PREFIX + name, meaning, labels=["link"])
            for link, value in values.items():
                links.add_metric([link], value)
            yield links

        for name in sorted({*_COUNTERS, *status["counters"]}):
            meaning = _COUNTERS.get(name, f"The counter {name} of `tpmctl status`.")
            yield CounterMetricFamily(_PREFIX + name, meaning, status["counters"].get(name, 0))

    def _rates_bps(self) -> Counter[str]:
        rates: Counter[str] = Counter()
        for flow in self._agent.datapath.flows:
            rates[self._agent.datapath.via(flow.path)] += round(flow.rate_bps)
        return rates
