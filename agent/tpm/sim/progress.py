"""How far a run has come, by its own clock."""

from collections.abc import Callable

from tpm.sim.clock import Clock

_REPORTS = 500
_BEFORE_OVERTIME = 0.9


def report_time(clock: Clock, duration_s: float, report: Callable[[float], None]) -> None:
    """Report the share of a run that is done, now and from then on as its clock advances.

    Nobody knows how long transfers will take to finish after `duration_s`, so in that overtime the
    share only approaches 1.
    """
    elapsed = clock.now_s / duration_s
    report(_BEFORE_OVERTIME * elapsed if elapsed <= 1 else 1 - (1 - _BEFORE_OVERTIME) / elapsed)
    clock.after(max(duration_s, clock.now_s) / _REPORTS, report_time, clock, duration_s, report)
