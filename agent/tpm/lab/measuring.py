"""One run of a benchmark: a seed's transfers through a lab that is up."""

import os
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any, Self

from tpm.lab.fabrics.base import fabric_of
from tpm.lab.hosts import Host, hosts_of
from tpm.lab.lab import Lab
from tpm.lab.links import queue_shares, sent_bytes
from tpm.lab.load import Load, TcpTransfer
from tpm.topology import Port, shortest_paths
from tpm.workload import Outcome, Run, Transfer

SETTLE_S = 5.0
"""Endless flows are measured from this time on, or over the second half of a shorter run."""
DRAIN_FACTOR = 3
"""Finite transfers get this many times the duration after it, or after the last start."""

_BUSY_CPU, _FULL_LINK = 0.9, 0.9
_INTERVAL_S = 0.5
_QUIET_TIMEOUT_S = 5.0


@dataclass(frozen=True)
class _Snapshot:
    at_s: float
    delivered_bytes: Counter[str]
    """By the host that sent them."""
    link_bytes: dict[Port, int]
    cpu_ticks: tuple[int, int]
    counters: Counter[str]

    @classmethod
    def take(cls, lab: Lab, at_s: float, delivered_bytes: Counter[str]) -> Self:
        return cls(at_s, delivered_bytes, sent_bytes(lab), _cpu_ticks(), _counters(lab))


def measure(
    lab: Lab,
    transfers: Sequence[Transfer],
    duration_s: float,
    seed: int,
    progress: Callable[[float], None] = lambda now_s: None,
) -> Run:
    fabric = fabric_of(lab)
    endless = any(transfer.size_bytes is None for transfer in transfers)
    samples = [(0.0, 0)]

    def run_until(end_s: float) -> None:
        while not load.done and load.now_s < end_s:
            load.run_until(min(end_s, (load.now_s // _INTERVAL_S + 1) * _INTERVAL_S))
            samples.append((load.now_s, load.delivered_bytes))
            progress(load.now_s)

    def drain() -> None:
        while any(map(_is_under_way, load.connections)):
            deadline_s = max(duration_s, load.last_start_s) + DRAIN_FACTOR * duration_s
            if load.now_s >= deadline_s:
                return
            run_until(min(deadline_s, load.now_s + _INTERVAL_S))

    def snapshot() -> Future[_Snapshot]:
        return aside.submit(_Snapshot.take, lab, samples[-1][0], load.delivered_by_source())

    _wait_for_quiet(lab)
    before = _Snapshot.take(lab, 0.0, Counter())
    # Asking every agent takes a while, and the connections must be served meanwhile.
    with Load(lab, transfers, seed, fabric.socket_protocol) as load, ThreadPoolExecutor(1) as aside:
        run_until(min(SETTLE_S, duration_s / 2) if endless else 0)
        settling = snapshot() if endless else None
        run_until(duration_s)
        if any(transfer.step for transfer in transfers):  # a job is measured to its end
            drain()
        ending = snapshot()
        drain()
        delivered_bytes = [each.delivered_bytes for each in load.connections]
        queues = aside.submit(queue_shares, lab) if endless else None
        while queues and not queues.done() and not load.done:  # queues drain once sending stops
            load.run_until(load.now_s + 0.05)
        first, last = settling.result() if settling else before, ending.result()
        flows = _elephants(lab) if endless else {}
        during = (last.counters if endless else _counters(lab)) - before.counters

    span_s, settled = last.at_s - first.at_s, last.counters - first.counters
    link_loads = {
        port: min(1.0, 8 * (count - first.link_bytes[port]) / span_s / rate_bps)
        for port, count in last.link_bytes.items()
        if (rate_bps := lab.rate_bps(lab.topology.link_at(port)))
    }
    host_throughput_bps = {
        host: 8 * (last.delivered_bytes[host] - first.delivered_bytes[host]) / span_s
        for host in lab.topology.hosts
        if host in last.delivered_bytes
    }
    moves = {port: flow["moves"] for port, flow in flows.items()}
    fullest = [
        _fullest_link(lab, link_loads, each.transfer, flows.get(each.source_port))
        for each in load.connections
        if each.transfer.size_bytes is None
    ]
    broken = sum(connection.broken for connection in load.connections)
    return Run(
        scheme=str(lab.plan.scheme),
        seed=seed,
        throughput_bps=sum(host_throughput_bps.values()),
        host_throughput_bps=host_throughput_bps,
        outcomes=[
            Outcome(each.transfer, delivered, each.fct_s, moves.get(each.source_port, 0))
            for each, delivered in zip(load.connections, delivered_bytes, strict=True)
        ],
        timeline=[
            (end_s, 8 * (total - earlier) / (end_s - start_s))
            for (start_s, earlier), (end_s, total) in pairwise(samples)
        ],
        link_loads=link_loads,
        link_queues=queues.result() if queues else {},
        moves=during["moves"],
        settled_moves_per_s=settled["moves"] / span_s,
        control_bps=8 * settled["signalling_bytes"] / span_s / len(lab.topology.hosts),
        notes=[
            *fabric.notes(),
            *_cpu_notes(first, last, fullest),
            *([f"{broken} connections broke"] if broken else []),
        ],
    )


def _is_under_way(connection: TcpTransfer) -> bool:
    return bool(connection.transfer.size_bytes) and not connection.broken and not connection.fct_s


def _counters(lab: Lab) -> Counter[str]:
    total = Counter(fabric_of(lab).counters())
    for host in hosts_of(lab):
        total.update(host.ask("status")["counters"])
    return total


def _elephants(lab: Lab) -> dict[int, dict[str, Any]]:
    """By source port, which no two of a run's connections share."""
    answers = (host.ask("flows", elephants_only=True) for host in hosts_of(lab))
    return {flow["src_port"]: flow for answer in answers for flow in answer["flows"]}


def _fullest_link(
    lab: Lab, loads: Mapping[Port, float], transfer: Transfer, flow: dict[str, Any] | None
) -> float:
    """The load of the fullest link on a flow's path; if that is unknown, on any shortest path."""
    if flow and not lab.plan.routed:
        ports: Iterable[Port] = map(Port, flow["path"], flow["port_address"])
    else:
        paths = shortest_paths(lab.topology, transfer.source).to(transfer.destination)
        ports = (port for path in paths for port in path.exits)
    return max(loads.get(port, 0.0) for port in ports)


def _wait_for_quiet(lab: Lab) -> None:
    """Let the flows of the run before fall silent."""
    deadline_s = time.monotonic() + _QUIET_TIMEOUT_S
    for host in hosts_of(lab):
        while _is_sending(host) and time.monotonic() < deadline_s:
            time.sleep(0.1)


def _is_sending(host: Host) -> bool:
    return any(flow["rate_bps"] for flow in host.ask("flows", elephants_only=True)["flows"])


def _cpu_ticks() -> tuple[int, int]:
    """Idle and in all, of the cores that this process may use."""
    cores = {f"cpu{number}" for number in os.sched_getaffinity(0)}
    rows = [line.split() for line in Path("/proc/stat").read_text().splitlines()]
    ticks = [list(map(int, row[1:9])) for row in rows if row[0] in cores]
    return sum(row[3] + row[4] for row in ticks), sum(map(sum, ticks))


def _cpu_notes(first: _Snapshot, last: _Snapshot, fullest_links: Sequence[float]) -> list[str]:
    """A busy CPU alone proves nothing, as OVS batches packets just as far as it must. But an
    endless flow that crosses no full link is held back by something other than the network."""
    idle, total = (last.cpu_ticks[index] - first.cpu_ticks[index] for index in (0, 1))
    if not total or 1 - idle / total < _BUSY_CPU:
        return []
    if not fullest_links:
        return [f"the CPU was over {_BUSY_CPU:.0%} busy, and may have been the limit; lower --rate"]
    if median(fullest_links) < _FULL_LINK:
        return ["the CPU was the limit, as most flows crossed no full link; lower --rate"]
    return []
