"""Running the examples of a page of the docs."""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.support import CHECKOUT


def blocks(page, language):
    text = (CHECKOUT / page).read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def run_shell(script, *wrapper, cwd=CHECKOUT):
    """Return what a script prints, with this environment's commands on its PATH."""
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    command = [*wrapper, "bash", "-euc", script]
    options = {"cwd": cwd, "env": os.environ | {"PATH": path}, "text": True}
    result = subprocess.run(command, capture_output=True, check=False, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def assert_shown(page, printed, varying):
    """Each `text` block of the page was printed, but for what the pattern `varying` matches."""
    for shown in blocks(page, "text"):
        assert re.sub(varying, "#", shown) in re.sub(varying, "#", printed), printed
