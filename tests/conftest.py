import signal

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and so would the commands that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_terminal_summary(terminalreporter):
    yield
    reasons = [report.longrepr[2] for report in terminalreporter.stats.get("skipped", ())]
    if reasons and all("simple_switch_grpc" in each or "p4c" in each for each in reasons):
        terminalreporter.line(f"All {len(reasons)} skipped tests need BMv2 or p4c on PATH.")
