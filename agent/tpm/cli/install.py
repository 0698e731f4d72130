"""tpmctl install: put the systemd units, example configuration and commands in their places."""

from pathlib import Path
from typing import Annotated

import typer

from tpm import install as installation
from tpm.cli.output import stderr


def install(
    root: Annotated[Path, typer.Option(help="Install into this image or package.")] = Path("/"),
) -> None:
    """Install the systemd units. Nothing is started, and no configuration is overwritten."""
    for change in installation.install(root):
        print(change)
    for place in installation.hidden_from_services():
        stderr.print(f"The services cannot see {place}; install under /opt or /usr.")
    file = root / installation.CONFIGURATION / "agent.toml"
    print(f"Edit {file}, then: systemctl enable --now tpm-agent")
