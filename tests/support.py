"""What tests in several folders need."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[1]
TPMCTL = [sys.executable, "-m", "tpm.cli"]

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="network namespaces need root")


def wait_until(condition, timeout_s=30):
    """Return the condition's first true value. The time-out only ends a test that has failed."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {condition}"
        time.sleep(0.05)
    return value


def tpmctl(*arguments, status=0, **options):
    """Run tpmctl as a user would, and insist on its exit status and on no traceback."""
    command = [*TPMCTL, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert result.returncode == status, result.stderr
    assert "Traceback" not in result.stderr, result.stderr
    return result


def tpmctl_json(*arguments, **options):
    return json.loads(tpmctl(*arguments, "--json", **options).stdout)
