"""Whether the VLAN trees carry tenants' frames, going by the running agent's echoes.

Ordinary switches do not name themselves, so all that shows is which trees fail towards which ToR.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

from tpm.edge.doctor.results import CheckResult, Severity

_of_cabling, _of_tags = partial(CheckResult, "cabling"), partial(CheckResult, "double tags")

_KEEP_INNER_TAGS = (
    "have every switch forward frames with two 802.1Q tags unchanged on its trunks; "
    "on a Cisco Nexus 9000 that is `system dot1q-tunnel transit`"
)


def check_trees(status: dict[str, Any]) -> Iterator[CheckResult]:
    """`status` is the agent's, and empty if none runs."""
    dead = {tor: vlans for tor, vlans in status.get("blacklists", {}).items() if vlans}
    for tor, vlans in dead.items():
        fix = "check their links, and the switches' trunks (`tpm-manager trees`)"
        yield _of_cabling(Severity.PROBLEM, f"the trees {_list(vlans)} do not reach {tor}", fix)
    if not dead:
        found = "VLAN switches do not show it; no tree in use has failed"
        yield _of_cabling(Severity.SKIPPED, found)
    yield from _double_tags(status)


def _double_tags(status: dict[str, Any]) -> Iterator[CheckResult]:
    if "tagged_trees" not in status:
        yield _of_tags(Severity.SKIPPED, "only a running agent checks them")
        return
    needed = any(tenant["vlan"] for tenant in status["tenants"])
    verdict = Severity.PROBLEM if needed else Severity.WARNING
    stripped, dropped = status["inner_tags_stripped"], status["inner_tags_dropped"]
    for tor, vlans in stripped.items():
        found = (
            f"a switch on the way to {tor} strips the inner tag on the trees {_list(vlans)}, "
            "so they are closed to tagged tenants"
        )
        yield _of_tags(verdict, found, _KEEP_INNER_TAGS)
    for tor, vlans in dropped.items():
        found = f"a switch on the way to {tor} drops tagged tenants' frames on {_list(vlans)}"
        yield _of_tags(verdict, found, _KEEP_INNER_TAGS)
    if stripped or dropped:
        return
    if status["tagged_trees"]:
        yield _of_tags(Severity.OK, f"{len(status['tagged_trees'])} trees keep a tenant's tag")
    else:
        found = "no other host has answered, so the trees are closed to tagged tenants"
        fix = "start a second host's agent, or check the switches' trunks"
        yield _of_tags(Severity.WARNING, found, fix)


def _list(vlans: list[int]) -> str:
    return ", ".join(map(str, vlans))
