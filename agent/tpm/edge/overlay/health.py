"""Leaving paths that fail, naming the link to blame, and using it again once it is sound.

1. The watch loses a probe, or another host suspects a link of one of our paths.
2. That path is put on trial. If it fails, the datapath moves every flow off it at once.
3. Its links are published as suspects, and hosts clear those that their own paths show to work.
   Traceroute clears the links as far as the last router that answers.
4. A link that is left twice running is published as failed, and all hosts that cross it leave it.
5. The trial is repeated. Once the path has passed for its hold-down time, it is used again.
"""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from tpm.edge.overlay.links import FabricLinks
from tpm.edge.overlay.messages import HealthReport, Report
from tpm.edge.overlay.peers import PathState, Peer
from tpm.edge.overlay.prober import SentProbe, TunnelProber
from tpm.edge.overlay.trials import Trials, Verdict
from tpm.schemes.failures.hold_down import HoldDown
from tpm.schemes.failures.settings import GuardedSettings
from tpm.schemes.failures.tomography import FailedLink, Fault, Tomography

log = logging.getLogger(__name__)

_MAX_CASES = 32
_HURRY_S = 0.15
"""The time between trials until the link is named."""
_TRIALS_TO_BLAME = {Fault.DEAD: 3, Fault.LARGE_PACKETS: 4, Fault.LOSSY: 2}
_PATIENCE_S = {Fault.DEAD: 1.5, Fault.LARGE_PACKETS: 1.5, Fault.LOSSY: 15.0}
"""How long other hosts and the routers are given to clear a link."""
_LOSSY_GAP_S = 5.0
_NO_VERDICT_S = 60.0
_REPEAT_S = 2.0
_EXPIRY_S = 3 * _REPEAT_S


@dataclass(eq=False)
class _Case:
    """A path that has failed a trial."""

    peer: Peer
    state: PathState
    fault: Fault
    since_s: float
    """Since when it has failed without a break."""
    hold_s: float
    failures: int = 0
    is_explained: bool = False
    """Whether one of its suspects is a link that some host has blamed."""
    accused_s: float = -math.inf
    culprit: int | None = None
    """The place of the link that is blamed if the path fails the trial under way.

    It is chosen beforehand: a fault that has just ended would otherwise let its link be cleared,
    and leave a sound one to take the blame.
    """
    unconfirmed: int | None = None
    """The place of a culprit that fresh evidence has yet to confirm. If one fault has followed
    another on the path, links were cleared that have failed since."""
    blamed: FailedLink | None = None


class PathHealth:
    def __init__(
        self,
        links: FabricLinks,
        prober: TunnelProber,
        trials: Trials,
        settings: GuardedSettings,
        publish: Callable[[str, Report], None],
        changed: Callable[[Peer], None],
        counters: Counter[str],
    ) -> None:
        """`changed` is given each peer with a path whose `fault` or failed links have changed."""
        self.failed: dict[str, FailedLink] = {}
        self._links = links
        self._prober = prober
        self._trials = trials
        self._settings = settings
        self._publish = publish
        self._changed = changed
        self._counters = counters
        self._tomography = Tomography()
        self._hold_down = HoldDown(settings)
        self._tasks = asyncio.TaskGroup()
        self._on_trial: set[tuple[PathState, Fault]] = set()
        self._cases: set[_Case] = set()
        self._heard: dict[str, tuple[FailedLink, float]] = {}
        self._since_s: dict[str, float] = {}
        self._vouched_s: dict[tuple[str, Fault], float] = {}
        self._counting_from_s = -math.inf

    async def run(self) -> NoReturn:
        async with self._tasks:
            while True:
                await asyncio.sleep(_REPEAT_S)
                now_s = time.monotonic()
                self._tomography.forget_old(now_s)
                self._heard = {k: v for k, v in self._heard.items() if now_s - v[1] < _EXPIRY_S}
                self._vouched_s = {k: v for k, v in self._vouched_s.items() if v > now_s}
                self._collect_failed()
                for failed in self._own_findings().values():
                    self._announce(failed)
        raise AssertionError

    def suspect(
        self, peer: Peer, state: PathState, fault: Fault, lost: SentProbe | None = None
    ) -> None:
        """Put a path on trial, unless it is already. `lost` is the probe that prompts this."""
        if state.fault or (state, fault) in self._on_trial or len(self._on_trial) >= _MAX_CASES:
            return
        if fault is Fault.LOSSY:  # counting takes hundreds of probes, so one path at a time
            if time.monotonic() < self._counting_from_s:
                return
            self._counting_from_s = math.inf
        self._on_trial.add((state, fault))
        task = self._tasks.create_task(self._investigate(peer, state, fault, lost))
        task.add_done_callback(lambda _: self._on_trial.remove((state, fault)))

    def hear(self, link: str, sender: str, report: HealthReport) -> None:
        now_s = time.monotonic()
        if report.verdict == "suspect":
            self._tomography.accuse(now_s, link, report.fault, sender)
            self._vouch(link, report.fault)
        elif report.verdict == "clear":
            self._tomography.clear(now_s, [link], report.fault)
        elif report.verdict == "repaired":
            if link in self._heard and self._heard[link][0].finder == report.finder:
                del self._heard[link]
                self._collect_failed()
        else:
            failed = FailedLink(
                link,
                report.a or link,
                report.b or link,
                report.fault,
                report.loss,
                report.finder,
                report.verdict == "probation",
                report.hold_s,
            )
            self._heard[link] = failed, now_s
            self._collect_failed()

    def describe(self) -> list[dict[str, Any]]:
        """`failed_links`, with the keys that it has under the other schemes where they apply."""
        own, now_s = self._own_findings(), time.monotonic()
        return [
            {
                "link": link,
                "a": failed.a,
                "b": failed.b,
                "state": _state(failed) if link in own or failed.on_probation else "reported",
                "fault": failed.fault,
                "loss": round(failed.loss, 3),
                "finder": failed.finder,
                "age_s": round(now_s - self._since_s[link], 3),
                "hold_s": failed.hold_s,
            }
            for link, failed in self.failed.items()
        ]

    async def _investigate(
        self, peer: Peer, state: PathState, fault: Fault, lost: SentProbe | None
    ) -> None:
        began_s = time.monotonic()
        self._counters["trials"] += 1
        verdict = await self._trial(peer, state, fault, lost)
        if fault is Fault.LOSSY:
            self._counting_from_s = time.monotonic() + (0 if verdict else _LOSSY_GAP_S)
        if verdict and not verdict.passed and not state.fault:
            case = _Case(peer, state, fault, began_s, self._hold_down.hold_s(began_s, state))
            await self._keep_out_of_use(case, verdict)
        elif verdict and lost and not lost.arrived and lost.missed_by_s:
            self._counters["probes_lost"] += 1
            self.suspect(peer, state, Fault.LOSSY)

    async def _keep_out_of_use(self, case: _Case, verdict: Verdict | None) -> None:
        peer, state = case.peer, case.state
        state.fault = case.fault
        self._cases.add(case)
        self._counters["path_failures"] += 1
        self._changed(peer)
        sound_since_s, judged_s = None, time.monotonic()
        while state in peer.paths and (now_s := time.monotonic()) - judged_s < _NO_VERDICT_S:
            if verdict and verdict.passed:
                sound_since_s, judged_s = sound_since_s or now_s, now_s
                if case.failures == 1 and case.fault is not Fault.LOSSY:
                    break  # a false alarm
                if now_s - sound_since_s >= case.hold_s:
                    self._hold_down.note_repair(now_s, state, case.hold_s)
                    break
                self._blame(case, case.blamed and replace(case.blamed, on_probation=True))
            elif verdict:
                if sound_since_s:
                    case.since_s = now_s
                sound_since_s, judged_s = None, now_s
                case.failures += 1
                await self._locate(case, verdict.loss)
            is_new = now_s - case.since_s < 3 * _PATIENCE_S[Fault.DEAD] and not case.blamed
            await asyncio.sleep(_HURRY_S if is_new else self._settings.recheck_interval_s / 2)
            case.culprit = None if sound_since_s else self._culprit(case)
            verdict = await self._trial(peer, state, case.fault)
        self._blame(case, None)
        self._cases.remove(case)
        state.fault = None
        self._changed(peer)

    async def _trial(
        self, peer: Peer, state: PathState, fault: Fault, lost: SentProbe | None = None
    ) -> Verdict | None:
        """A pass clears the path's links, and other hosts are told of those that they suspect."""
        began_s = time.monotonic()
        verdict = await self._trials.run(peer, state, fault, lost)
        if sound := verdict and (state if verdict.passed else verdict.witness):
            links, tomography = self._links.chain(peer, sound), self._tomography
            for link in filter(None, links):
                is_accused = tomography.is_accused(link, fault, began_s - _PATIENCE_S[fault])
                if is_accused and not tomography.is_clear(link, fault, began_s):
                    self._publish(
                        link, HealthReport(verdict="clear", fault=fault, finder=peer.local)
                    )
            tomography.clear(began_s, links, fault)
        return verdict

    async def _locate(self, case: _Case, loss: float) -> None:
        tomography, fault, now_s = self._tomography, case.fault, time.monotonic()
        links = self._links.chain(case.peer, case.state)
        suspects = tomography.suspects(links, fault, case.since_s)
        if case.blamed and case.blamed.link in (links[place] for place in suspects):
            self._blame(case, replace(case.blamed, on_probation=False, loss=loss))
            if len(suspects) > 1 and now_s - case.since_s < _PATIENCE_S[fault]:
                await self._gather_evidence(case, links)  # a relapse may be another link's fault
            return
        self._blame(case, None)
        was_explained = case.is_explained
        case.is_explained = any(links[place] in self.failed for place in suspects)
        if case.is_explained or not case.state.hops:
            return
        if was_explained:  # this is another fault, so what was cleared before counts for nothing
            case.since_s = now_s
            return
        if case.culprit in suspects and (culprit := links[case.culprit]):
            if case.culprit == case.unconfirmed or fault is Fault.LOSSY:
                ends = self._links.ends(case.peer, case.state, case.culprit)
                finder = case.peer.local
                self._counters["links_located"] += 1
                self._blame(
                    case, FailedLink(culprit, *ends, fault, loss, finder, False, case.hold_s)
                )
                case.is_explained, case.unconfirmed = True, None
                return
            case.unconfirmed, case.since_s, case.accused_s = case.culprit, now_s, -math.inf
        elif not suspects and now_s - case.since_s > _PATIENCE_S[fault]:
            case.since_s = now_s  # something was cleared wrongly, so begin afresh
        await self._gather_evidence(case, links)

    async def _gather_evidence(self, case: _Case, links: list[str | None]) -> None:
        """Ask other hosts and the routers to clear the path's suspects."""
        fault, now_s = case.fault, time.monotonic()
        suspects = self._tomography.suspects(links, fault, case.since_s)
        if now_s - case.accused_s > _PATIENCE_S[fault] / 3:
            case.accused_s = now_s
            for link in filter(None, (links[place] for place in suspects)):
                self._tomography.accuse(now_s, link, fault, case.state)
                self._publish(
                    link, HealthReport(verdict="suspect", fault=fault, finder=case.peer.local)
                )
                self._vouch(link, fault)
        if fault is not Fault.LOSSY and len(suspects) > 1 and case.failures > 1:
            await self._trace(case, links, suspects)

    def _culprit(self, case: _Case) -> int | None:
        links = self._links.chain(case.peer, case.state)
        suspects = self._tomography.suspects(links, case.fault, case.since_s)
        if not suspects or case.failures + 1 < _TRIALS_TO_BLAME[case.fault]:
            return None
        if len(suspects) == 1:
            return suspects[0]
        if time.monotonic() - case.since_s < _PATIENCE_S[case.fault]:
            return None
        if case.fault is Fault.LOSSY:
            return self._tomography.most_accused(links, case.fault, case.since_s)
        return suspects[0]  # no router beyond it has answered

    async def _trace(self, case: _Case, links: list[str | None], suspects: list[int]) -> None:
        """The link at a place leads into the router of that index."""
        hops, sent_s = case.state.hops, time.monotonic()
        size = self._trials.large_bytes if case.fault is Fault.LARGE_PACKETS else 0
        probes = {
            hop: self._prober.send(case.peer, case.state.label, 0, ttl=hop + 1, ip_bytes=size)
            for hop in suspects
            if hop < len(hops)
        }
        await self._prober.wait(probes.values())
        for hop, probe in probes.items():
            if probe.router and probe.router == hops[hop]:
                self._tomography.clear(sent_s, links[: hop + 1], case.fault)

    def _vouch(self, link: str, fault: Fault) -> None:
        """Try one of our paths over a suspect. It either clears the link or is found to fail."""
        now_s = time.monotonic()
        if now_s < self._vouched_s.get((link, fault), -math.inf):
            return
        self._vouched_s[link, fault] = now_s + _HURRY_S
        ways = [(p, s) for p, s in self._links.crossing(link) if p.has_agent and not s.is_avoided]
        if ways:
            active = [way for way in ways if way[0].is_active(now_s)]
            self.suspect(*ways[0][0].rng.choice(active or ways), fault)

    def _blame(self, case: _Case, failed: FailedLink | None) -> None:
        before, case.blamed = case.blamed, failed
        if before and before.link not in self._own_findings():
            repaired = HealthReport(verdict="repaired", fault=before.fault, finder=before.finder)
            self._publish(before.link, repaired)
        elif failed and not before:
            self._announce(failed)
        if before != failed:
            self._collect_failed()

    def _announce(self, failed: FailedLink) -> None:
        report = HealthReport(
            verdict="probation" if failed.on_probation else "failed",
            fault=failed.fault,
            finder=failed.finder,
            a=failed.a,
            b=failed.b,
            loss=failed.loss,
            hold_s=failed.hold_s,
        )
        self._publish(failed.link, report)

    def _own_findings(self) -> Mapping[str, FailedLink]:
        return {case.blamed.link: case.blamed for case in self._cases if case.blamed}

    def _collect_failed(self) -> None:
        before, now_s = self.failed, time.monotonic()
        self.failed = {link: heard[0] for link, heard in self._heard.items()}
        self.failed |= self._own_findings()
        self._since_s = {link: self._since_s.get(link, now_s) for link in self.failed}
        for link in before.keys() ^ self.failed.keys():
            if failed := self.failed.get(link):
                log.warning("avoiding the link %s > %s: %s", failed.a, failed.b, failed.fault)
            else:
                log.info("using the link %s > %s again", before[link].a, before[link].b)
            for peer in {peer for peer, _ in self._links.crossing(link)}:
                self._changed(peer)


def _state(failed: FailedLink) -> str:
    return "probation" if failed.on_probation else "failed"
