"""What an operator does on one of a lab's hosts: change its file, and run the doctor."""

import contextlib
import json
import os
import signal
import subprocess
import tomllib

import tomli_w

from tests.support import TPMCTL, wait_until
from tpm.errors import SetupError
from tpm.lab.hosts import Host
from tpm.lab.processes import inside


def is_ready(host):
    with contextlib.suppress(SetupError):
        return host.ask("status")["ready"]
    return False


def edited(host, **changes):
    """The text of its configuration, with these keys set and these tables added to."""
    settings = tomllib.loads(host.config_file.read_text())
    for key, value in changes.items():
        settings[key] = settings[key] | value if isinstance(value, dict) else value
    return tomli_w.dumps(settings)


@contextlib.contextmanager
def reconfigured(lab, names, **changes):
    """Reload these hosts' agents with a change, and afterwards without."""
    originals = {name: Host(lab, name).config_file.read_text() for name in names}
    for name in names:
        _reload(Host(lab, name), edited(Host(lab, name), **changes))
    try:
        yield
    finally:
        for name, text in originals.items():
            _reload(Host(lab, name), text)


def doctor(lab, name, status=0):
    """What the doctor does not find ok, by check. Insists on its exit status."""
    host = Host(lab, name)
    command = inside(host.namespace, [*TPMCTL, "doctor", "--json"])
    environment = os.environ | host.environment
    result = subprocess.run(command, capture_output=True, text=True, check=False, env=environment)
    assert result.returncode == status, result.stdout + result.stderr
    wrong = [each for each in json.loads(result.stdout)["findings"] if each["verdict"] != "ok"]
    return {each["check"]: f"{each['found']}; {each['fix']}" for each in wrong}


def _reload(host, text):
    def starts():
        return host.agent.log.read_text().count("INFO ready")

    before = starts()
    host.config_file.write_text(text)
    os.kill(host.agent.process.pid, signal.SIGHUP)
    wait_until(lambda: starts() > before)
