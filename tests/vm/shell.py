"""Runs in the guest: one shell script a line from the host, and one line of JSON back."""

import json
import subprocess
import time
from pathlib import Path

with Path("/dev/virtio-ports/shell").open("r+b", buffering=0) as port:
    requests = open(port.fileno(), "rb", closefd=False)  # noqa: SIM115
    replies = open(port.fileno(), "wb", closefd=False)  # noqa: SIM115
    while True:
        if not (line := requests.readline()):
            time.sleep(0.2)  # the host is not connected
            continue
        result = subprocess.run(
            ["bash", "-e", "-o", "pipefail", "-c", json.loads(line)],
            capture_output=True,
            text=True,
            errors="replace",
            check=False,
        )
        replies.write(json.dumps([result.returncode, result.stdout, result.stderr]).encode())
        replies.write(b"\n")
        replies.flush()
