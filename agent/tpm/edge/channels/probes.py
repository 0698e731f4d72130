"""Sending a scheme's probes out of the uplink, and reading what the switches stamped into them."""

from functools import lru_cache
from typing import NamedTuple

from tpm.edge.channels.base import Outstanding, Services
from tpm.edge.channels.signalling import SignalChannel
from tpm.schemes.events import LinkState, Probe, ProbeLost, ProbeReply
from tpm.topology import Path, Port
from tpm.wire.format import SignalKind
from tpm.wire.signalling import Reply, Template

_LOOPS_KEPT = 4096


class _Loop(NamedTuple):
    """A probe's way from the ToR to its turning point and home, and its frame."""

    exits: tuple[Port, ...]
    on_the_wire: list[tuple[int, int]]
    """The switch id and the port that each stamp must show."""
    template: Template


class Probes(SignalChannel):
    kind = SignalKind.PROBE
    decisions = (Probe,)

    def __init__(self, services: Services) -> None:
        super().__init__(services)
        self._outstanding = Outstanding[Probe](self._lose)
        self._loop = lru_cache(_LOOPS_KEPT)(self._build_loop)

    def carry_out(self, probe: Probe) -> None:
        nonce = self._outstanding.open(probe, probe.timeout_s)
        frame = self._loop(probe.path, probe.back).template.frame(nonce)
        if self.services.send_frame(frame):
            self.services.counters["probes_sent"] += 1

    def _read(self, reply: Reply) -> None:
        probe = self._outstanding.get(reply.nonce)
        if probe is None:
            self.services.counters["probes_late_or_unasked"] += 1
            return
        loop = self._loop(probe.path, probe.back)
        if [stamp[:2] for stamp in reply.stamps] != loop.on_the_wire:
            self.services.counters["probes_astray"] += 1  # the cabling is not the topology's
            return
        round_trip_s = self._outstanding.close(reply.nonce)
        outward = reply.stamps[: len(probe.path.ports) - 1]
        links = tuple(
            LinkState(port, stamp.rate_bps, stamp.utilisation, stamp.queue_bytes, stamp.elephants)
            for port, stamp in zip(loop.exits, outward, strict=False)
        )
        self.services.tell_scheme(ProbeReply(probe, links, round_trip_s))

    def _build_loop(self, path: Path, back: Path | None) -> _Loop:
        exits = path.exits[1:] + (back or path.reversed(self._topology)).exits
        ids = self._topology.switch_index
        return _Loop(
            exits,
            [(ids[port.node], port.number) for port in exits],
            Template.probe(self._source(path), [port.number for port in exits]),
        )

    def _lose(self, probe: Probe) -> None:
        self.services.counters["probes_lost"] += 1
        self.services.tell_scheme(ProbeLost(probe))
