"""Shows the progress of long work on standard error."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars

from tpm.cli.output import stderr
from tpm.progress import Progress

LINE_PERIOD_S = 3.0


@contextmanager
def show_progress() -> Iterator[Progress]:
    """A bar on a terminal. A log gets a line every few seconds, and none from quick work."""
    if not stderr.is_terminal:
        yield _Lines().show
        return
    step_column = bars.TextColumn("{task.description}", markup=False)
    columns = bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeElapsedColumn(), step_column
    with bars.Progress(*columns, console=stderr, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=None)
        # A full bar would stop its clock, although another step may follow.
        yield lambda step, share: bar.update(
            task, description=step, completed=min(share, 0.999), total=1
        )


class _Lines:
    def __init__(self) -> None:
        self._due_s = time.monotonic() + LINE_PERIOD_S
        self._last = ""

    def show(self, step: str, share: float) -> None:
        if time.monotonic() >= self._due_s and (line := f"[{share:4.0%}] {step}") != self._last:
            self._due_s, self._last = time.monotonic() + LINE_PERIOD_S, line
            stderr.print(line)
