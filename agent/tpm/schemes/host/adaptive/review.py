"""One look at the traffic to one destination, and the asking and waiting that it takes.

What a review does is written as a generator of `Steps`, which yields its requests and goes on when
all of their answers are in. Nothing is decided on the answers to an earlier review.
"""

import math
from collections.abc import Callable, Collection, Generator, Iterable, Sequence
from dataclasses import dataclass, field

from tpm.schemes.base import Scheme, queue_threshold_s
from tpm.schemes.events import (
    Decision,
    Flow,
    LinkState,
    Observation,
    Owner,
    Probe,
    ProbeLost,
    ProbeReply,
    ReceiverQuery,
    ReceiverReply,
    Request,
)
from tpm.schemes.host.adaptive.costs import CostModel
from tpm.schemes.host.adaptive.pacing import Pacing
from tpm.schemes.host.adaptive.settings import AdaptiveSettings
from tpm.schemes.host.adaptive.survey import Survey
from tpm.schemes.streak import Streak
from tpm.topology import Path
from tpm.topology.paths import LinkId

MAX_PATHS_AT_ONCE = 8
_TIMEOUT_S = 0.25

Step = Sequence[Decision]
Steps = Generator[Step, None, None]


@dataclass(eq=False)
class Target:
    """A destination that this host sends to."""

    destination: str
    used_s: float = -math.inf
    due_s: float = -math.inf
    elephants: dict[Flow, Pacing] = field(default_factory=dict)
    review: "Review | None" = None
    is_outdated: bool = False
    """Whether a rival has arrived since that review began."""

    home: tuple[Path, ...] = ()
    """The paths that new flows take, unless there is a `detour`."""
    detour: tuple[Path, ...] = ()
    newest_flow_s: float = -math.inf
    arrivals: bool = False
    """Whether a flow has started since the paths for new flows were last reviewed."""
    queued_reviews: Streak = field(default_factory=Streak)
    """The reviews in a row that found a queue on those paths."""

    @property
    def is_busy(self) -> bool:
        return bool(self.review and self.review.awaited)


class Review(Owner):
    def __init__(
        self,
        scheme: Scheme[AdaptiveSettings],
        target: Target,
        sending: Collection[Flow],
        now_s: float,
        steps: Callable[["Review"], Steps],
    ) -> None:
        self.scheme = scheme
        self.target = target
        self.sending = sending
        """All of the host's flows that are not idle."""
        self.now_s = now_s
        self.opaque = scheme.source.is_opaque(target.destination)
        self.uplink_bps = min(scheme.source.uplinks_bps.values())
        self.links: dict[LinkId, LinkState] = {}
        self.queued: dict[Path, bool] = {}
        """Whether the probe of an opaque path met a queue, or was lost."""
        self.awaited = 0
        self._receiver: ReceiverReply | None = None
        self._steps = steps(self)

    def advance(self) -> Sequence[Decision]:
        """Go on until an answer is needed, or to the end."""
        decisions: list[Decision] = []
        for step in self._steps:
            decisions += step
            self.awaited = sum(isinstance(decision, Request) for decision in step)
            if self.awaited:
                break
        return decisions

    def hear(self, answer: Observation) -> Sequence[Decision]:
        """Take in the answer to a request of this review, or its loss."""
        if isinstance(answer, ReceiverReply):
            self._receiver = answer
        elif self.opaque and isinstance(answer, ProbeReply | ProbeLost):
            self.queued[answer.probe.path] = answer.met_queue(queue_threshold_s(self.uplink_bps))
        elif isinstance(answer, ProbeReply):
            for state in answer.links:
                self.links[state.link] = state if state.rate_bps else self._unmetered(state)
        self.awaited -= 1
        return () if self.awaited else self.advance()

    def probes(self, paths: Iterable[Path]) -> Step:
        return [Probe(path, timeout_s=_TIMEOUT_S, owner=self, timed=self.opaque) for path in paths]

    def survey(
        self, paths: Sequence[Path], model: CostModel
    ) -> Generator[Step, None, dict[Path, float]]:
        """The costs of some of the paths, among them the cheapest that a few probes can find."""
        survey = Survey(self.links, model)
        for batch in survey.batches(paths, self.scheme.settings.survey_probes, self.scheme.rng):
            yield self.probes(batch)
        return survey.costs

    def ask_about_receiver(self, flow: Flow) -> Generator[Step, None, ReceiverReply | None]:
        yield [ReceiverQuery(flow.path, flow.destination, timeout_s=_TIMEOUT_S, owner=self)]
        return self._receiver

    def _unmetered(self, link: LinkState) -> LinkState:
        """A switch that was told no rate only counts elephants, so suppose that two fill it."""
        return link._replace(rate_bps=self.uplink_bps, utilisation=min(1, link.elephants / 2))
