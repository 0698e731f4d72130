"""tpmctl install: put the systemd units, example configuration and commands in their places."""

import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import Annotated

import typer

from tpm.cli.output import stderr
from tpm.errors import SetupError
from tpm.files import shipped

_UNITS = Path("etc/systemd/system")
_CONFIGURATION = Path("etc/tpm-agent")
_COMMANDS = Path("usr/local/bin")
_PROGRAMS = ("tpm-agent", "tpm-manager", "tpmctl")
_USUAL_SCRIPTS = "/opt/tpm-agent/bin"
_HIDDEN_FROM_SERVICES = ("/home", "/root", "/tmp", "/var/tmp")


def install(
    root: Annotated[Path, typer.Option(help="Install into this image or package.")] = Path("/"),
) -> None:
    """Install the systemd units. Nothing is started, and no configuration is overwritten."""
    scripts = Path(sysconfig.get_path("scripts"))
    if re.search(r"[\s%$\\\"']", str(scripts)):
        raise SetupError(f"a unit cannot name {scripts}; install the package in /opt/tpm-agent")
    try:
        _copy_shipped(root, scripts)
        _link_commands(root / _COMMANDS, scripts)
    except PermissionError as error:
        raise SetupError(f"{error.filename} is closed to this user; run this as root") from None
    for place in (scripts, Path(sys.executable).resolve()):
        if any(map(place.is_relative_to, _HIDDEN_FROM_SERVICES)):
            stderr.print(f"The services cannot see {place}; install under /opt or /usr.")
    if root == Path("/") and Path("/run/systemd/system").exists():
        subprocess.run(["systemctl", "daemon-reload"], check=False)
    print(f"Edit {root / _CONFIGURATION}/agent.toml, then: systemctl enable --now tpm-agent")


def _copy_shipped(root: Path, scripts: Path) -> None:
    for source in sorted(shipped("systemd").iterdir()):
        is_unit = source.suffix == ".service"
        target = root / (_UNITS if is_unit else _CONFIGURATION) / source.name
        if target.is_symlink() or (target.exists() and not is_unit):  # a masked unit stays so
            print(f"kept {target}")
            continue
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(source.read_text().replace(_USUAL_SCRIPTS, str(scripts)))
        target.chmod(0o644)
        print(f"wrote {target}")


def _link_commands(directory: Path, scripts: Path) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    for program in _PROGRAMS:
        if not os.path.lexists(link := directory / program):
            link.symlink_to(scripts / program)
            print(f"linked {link}")
