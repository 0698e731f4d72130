"""Telling the scheme of new flows at once, so that it renews the offer that they took."""

from collections.abc import Collection

from tpm.edge.channels.base import Channel, Services
from tpm.schemes.events import Flow, FlowStarted

MAX_TOLD = 32
"""Of one burst. The scheme's next tick takes in the rest at less cost."""


class Starts(Channel):
    def __init__(self, services: Services) -> None:
        super().__init__(services)
        self._newest_id = 0

    def review(self, flows: Collection[Flow]) -> None:
        started = [flow for flow in flows if flow.id > self._newest_id]
        self._newest_id = max((flow.id for flow in started), default=self._newest_id)
        for flow in started[:MAX_TOLD]:
            self.services.tell_scheme(FlowStarted(flow))
