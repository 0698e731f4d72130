"""A fabric in virtual time that answers probes and state queries, and can lose them."""

import heapq
import itertools
import random
from collections import Counter

from tpm.schemes.events import Flow, LinkState, Move, Request
from tpm.schemes.failures.notifications import Notify
from tpm.schemes.paths import TopologyPaths
from tpm.topology import Port, load_topology

RATE_BPS = 10**9


class Fabric:
    def __init__(self, topology, make_scheme, seed=0):
        """`make_scheme(source, rng)` gives each host's scheme."""
        self.topology = load_topology(topology, RATE_BPS) if isinstance(topology, str) else topology
        self.rng = random.Random(seed)
        self.now_s = 0.0
        self.link_delay_s = 0.0002
        self.loss = {}  # by the port that a frame leaves from
        self.mute = set()  # hosts whose every frame is lost
        self.sent = []  # (host, decision)
        self.schemes = {
            host: make_scheme(TopologyPaths(self.topology, host), random.Random(f"{seed}/{host}"))
            for host in self.topology.hosts
        }
        self.flows = {host: {} for host in self.schemes}
        self._events = []
        self._order = itertools.count()
        for host, scheme in self.schemes.items():
            self._after(self.rng.uniform(0, scheme.settings.period_s), self._tick, host)

    def start_flow(self, source, destination, via=None, elephant=True):
        paths = self.schemes[source].new_flow_paths(destination)
        path = self.rng.choice([path for path in paths if via is None or via in path.nodes])
        flow = Flow(next(self._order), destination, path, self.now_s, 0, 1e6, elephant)
        self.flows[source][flow.id] = flow
        return flow

    def drop(self, a, b, share=1.0, one_way=False):
        (link,) = self.topology.links_between(a, b)
        self.loss |= {port: share for port in link.ends if port.node == a or not one_way}

    def run(self, duration_s):
        self.run_until(lambda: False, duration_s)

    def run_until(self, condition, limit_s):
        """Whether the condition came true within so many seconds."""
        end_s = self.now_s + limit_s
        while self._events[0][0] <= end_s and not condition():
            self.now_s, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        if not condition():
            self.now_s = end_s
        return condition()

    def decisions(self, kind):
        return [decision for _, decision in self.sent if isinstance(decision, kind)]

    def elephants(self):
        flows = (flow for flows in self.flows.values() for flow in flows.values())
        return Counter(port for flow in flows if flow.elephant for port in flow.path.exits[1:])

    def _after(self, delay_s, action, *arguments):
        heapq.heappush(self._events, (self.now_s + delay_s, next(self._order), action, arguments))

    def _tick(self, host):
        scheme = self.schemes[host]
        self._carry_out(host, scheme.tick(self.now_s, self.flows[host].values()))
        self._after(scheme.settings.period_s, self._tick, host)

    def _hear(self, host, observation):
        self._carry_out(host, self.schemes[host].hear(self.now_s, observation))

    def _carry_out(self, host, decisions):
        for decision in decisions:
            self.sent.append((host, decision))
            match decision:
                case Move(flow_id, path):
                    if flow := self.flows[host].get(flow_id):
                        assert (path.nodes[0], path.end) == (host, flow.path.end)
                        flow.path = path
                        flow.moves += 1
                case Notify(path, notification):
                    if self._passes(path) and path.end not in self.mute:
                        self._after(
                            self.link_delay_s * len(path.ports), self._hear, path.end, notification
                        )
                case Request():
                    self._ask(host, decision)

    def _passes(self, path):
        assert not any(map(self.topology.is_host, path.nodes[1:-1]))
        lost = self.loss and any(self.rng.random() < self.loss.get(p, 0) for p in path.exits)
        return not lost and path.nodes[0] not in self.mute

    def _ask(self, host, question):
        path, back = question.path, question.path.reversed(self.topology)
        assert not self.topology.is_host(path.end)
        trip_s = 2 * self.link_delay_s * len(path.ports)
        if not (self._passes(path) and self._passes(back)) or trip_s > question.timeout_s:
            self._after(question.timeout_s, self._hear, host, question.lost())
            return
        asked = [Port(path.end, number) for number in question.asked_ports(self.topology)]
        counts = self.elephants() if asked else Counter()
        links = tuple(
            LinkState(port, self.topology.link_at(port).rate_bps, elephants=counts[port])
            for port in asked or path.exits[1:]
        )
        self._after(trip_s, self._hear, host, question.reply(links, trip_s))
