"""The result of one of the doctor's checks."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Self


class Severity(StrEnum):
    OK = "ok"
    SKIPPED = "skipped"
    WARNING = "warning"
    PROBLEM = "problem"


@dataclass(frozen=True)
class CheckResult:
    """One line of `tpmctl doctor`: what was checked, what was found, and how to fix it."""

    check: str
    verdict: Severity
    found: str
    fix: str | None = None

    @classmethod
    def of_error(cls, check: str, error: Exception) -> Self:
        """The problem that an error states as `what is wrong; how to fix it`."""
        found, _, fix = str(error).partition("; ")
        return cls(check, Severity.PROBLEM, found, fix or None)
