"""tpmctl doctor: check this host, and say how to fix what is wrong."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from tpm.cli.options import JsonOption
from tpm.cli.output import print_json


def doctor(
    config: Annotated[Path | None, typer.Option(help="The agent's configuration file.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Check Open vSwitch, MTU, offloads, the broker and the cabling. Exits with 1 on a problem."""
    # The agent's libraries take a second to import, which tpmctl's other commands should not pay.
    from tpm.edge.daemon.config import DEFAULT_FILE, FILE_VARIABLE, load_config
    from tpm.edge.doctor.results import Severity
    from tpm.edge.doctor.rounds import examine

    findings = []
    for finding in examine(load_config(config or Path(os.getenv(FILE_VARIABLE, DEFAULT_FILE)))):
        findings.append(finding)
        if not as_json:
            print(f"{finding.verdict:9}{finding.check}: {finding.found}", flush=True)
            if finding.fix:
                print(f"{'':9}fix: {finding.fix}")
    if as_json:
        print_json({"findings": list(map(asdict, findings))})
    raise typer.Exit(int(any(finding.verdict == Severity.PROBLEM for finding in findings)))
