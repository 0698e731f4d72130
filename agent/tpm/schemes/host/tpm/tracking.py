"""When this host's flows enter and leave the counts (section 4.3 of the TPM paper)."""

import math
from collections import Counter, deque
from collections.abc import Collection

from tpm.schemes.events import Flow
from tpm.schemes.host.tpm.events import Count
from tpm.schemes.host.tpm.routes import TreePath
from tpm.schemes.host.tpm.settings import TpmSettings


class Tracker:
    """Every policy counts a flow from its start. They differ in when they stop.

    Elephants are counted apart and as they are, whatever the policy, because moves rest on them.
    """

    def __init__(self, settings: TpmSettings) -> None:
        self._settings = settings
        self._flows: Counter[TreePath] = Counter()
        self._live: dict[int, TreePath] = {}
        self._elephants: dict[int, TreePath] = {}
        self._timers: deque[tuple[float, TreePath]] = deque()
        self._monitored_s = -math.inf

    def counts(self) -> tuple[Count, ...]:
        elephants = Counter(self._elephants.values())
        flows = self._flows | elephants  # the larger of the two, and no zeros
        return tuple(Count(path, count, elephants[path]) for path, count in flows.items())

    def place(self, now_s: float, flow_id: int, path: TreePath) -> None:
        """A flow has started, or has moved."""
        old, self._live[flow_id] = self._live.get(flow_id), path
        if old is None:
            self._flows[path] += 1
            if self._settings.tracking == "fixed-end":
                self._timers.append((now_s + self._settings.fixed_end_s, path))
        elif old != path and self._settings.tracking != "fixed-end":
            self._flows.update({old: -1, path: 1})
        if flow_id in self._elephants:
            self._elephants[flow_id] = path

    def end(self, flow_id: int) -> None:
        self._elephants.pop(flow_id, None)
        path = self._live.pop(flow_id, None)
        if path is not None and self._settings.tracking == "dec-end":
            self._flows[path] -= 1

    def expire(self, now_s: float) -> None:
        while self._timers and self._timers[0][0] <= now_s:
            self._flows[self._timers.popleft()[1]] -= 1

    def review(self, now_s: float, flows: Collection[Flow]) -> None:
        """Take in the flows that exist, which makes up for any start or end that was not heard."""
        paths = {flow.id: flow.path for flow in flows if isinstance(flow.path, TreePath)}
        for flow_id in self._live.keys() - paths.keys():
            self.end(flow_id)
        for flow_id, path in paths.items():
            self.place(now_s, flow_id, path)
        sending = (flow.id for flow in flows if flow.elephant and flow.rate_bps)
        self._elephants = {flow_id: paths[flow_id] for flow_id in sending if flow_id in paths}
        due = now_s - self._monitored_s >= self._settings.monitor_s
        if due and self._settings.tracking == "monitor":
            self._flows, self._monitored_s = Counter(paths.values()), now_s
