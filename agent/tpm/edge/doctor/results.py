"""The result of one of the doctor's checks."""

from dataclasses import dataclass
from enum import StrEnum


class Verdict(StrEnum):
    OK = "ok"
    SKIPPED = "skipped"
    WARNING = "warning"
    PROBLEM = "problem"


@dataclass(frozen=True)
class CheckResult:
    """One line of `tpmctl doctor`: what was checked, what was found, and how to fix it."""

    check: str
    verdict: Verdict
    found: str
    fix: str | None = None
