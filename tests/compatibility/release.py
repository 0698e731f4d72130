"""The release that today's code must stay compatible with, and what was recorded of it."""

import json
import subprocess
from pathlib import Path

from tests.support import CHECKOUT

COMMIT = "95456b4"
RECORDED = Path(__file__).parent / "released"


def recorded(name):
    return json.loads((RECORDED / f"{name}.json").read_text())


def unpack(directory):
    """Return the PYTHONPATH that runs the release, or None if this clone lacks its commit."""
    git = ["git", "-c", f"safe.directory={CHECKOUT}", "-C", CHECKOUT]
    if subprocess.run([*git, "cat-file", "-e", COMMIT], capture_output=True).returncode:
        return None
    archive = subprocess.check_output([*git, "archive", COMMIT])
    subprocess.run(["tar", "-x", "-C", directory], input=archive, check=True)
    return str(Path(directory, "agent"))
