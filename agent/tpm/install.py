"""Installation: puts the systemd units, example configuration and commands in their places."""

import os
import re
import subprocess
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path

from tpm.errors import SetupError
from tpm.files import shipped

_UNITS = Path("etc/systemd/system")
CONFIGURATION = Path("etc/tpm-agent")
_COMMANDS = Path("usr/local/bin")
_PROGRAMS = ("tpm-agent", "tpm-manager", "tpmctl")
_USUAL_SCRIPTS = "/opt/tpm-agent/bin"
_HIDDEN_FROM_SERVICES = ("/home", "/root", "/tmp", "/var/tmp")


def install(root: Path) -> Iterator[str]:
    """Install under `root`, and yield a line for each file. No configuration is overwritten."""
    scripts = Path(sysconfig.get_path("scripts"))
    if re.search(r"[\s%$\\\"']", str(scripts)):
        raise SetupError(f"a unit cannot name {scripts}; install the package in /opt/tpm-agent")
    try:
        yield from _copy_shipped(root, scripts)
        yield from _link_commands(root / _COMMANDS, scripts)
    except PermissionError as error:
        raise SetupError(f"{error.filename} is closed to this user; run this as root") from None
    if root == Path("/") and Path("/run/systemd/system").exists():
        subprocess.run(["systemctl", "daemon-reload"], check=False)


def hidden_from_services() -> list[Path]:
    """The folders of this Python environment that the units' sandbox hides."""
    places = Path(sysconfig.get_path("scripts")), Path(sys.executable).resolve()
    return [place for place in places if any(map(place.is_relative_to, _HIDDEN_FROM_SERVICES))]


def _copy_shipped(root: Path, scripts: Path) -> Iterator[str]:
    for source in sorted(shipped("systemd").iterdir()):
        is_unit = source.suffix == ".service"
        target = root / (_UNITS if is_unit else CONFIGURATION) / source.name
        if target.is_symlink() or (target.exists() and not is_unit):  # a masked unit stays so
            yield f"kept {target}"
            continue
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(source.read_text().replace(_USUAL_SCRIPTS, str(scripts)))
        target.chmod(0o644)
        yield f"wrote {target}"


def _link_commands(directory: Path, scripts: Path) -> Iterator[str]:
    directory.mkdir(parents=True, exist_ok=True)
    for program in _PROGRAMS:
        if not os.path.lexists(link := directory / program):
            link.symlink_to(scripts / program)
            yield f"linked {link}"
