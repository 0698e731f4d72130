"""Telling the scheme of new flows at once, so that it can pick the tree for the next ones."""

from collections.abc import Collection

from tpm.edge.channels.base import Channel, Services
from tpm.schemes.events import Flow, FlowStarted

MAX_REPORTED = 32
"""Of one burst. The scheme's next tick takes in the rest at less cost."""


class Starts(Channel):
    """Reports each flow that has appeared since the last poll."""

    def __init__(self, services: Services) -> None:
        super().__init__(services)
        self._newest_id = 0

    def review(self, flows: Collection[Flow]) -> None:
        started = [flow for flow in flows if flow.id > self._newest_id]
        self._newest_id = max((flow.id for flow in started), default=self._newest_id)
        for flow in started[:MAX_REPORTED]:
            self.services.tell_scheme(FlowStarted(flow))
