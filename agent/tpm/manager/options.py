"""The arguments that several of the manager's jobs take."""

from typing import Annotated

import typer

TopologyArgument = Annotated[
    str,
    typer.Argument(metavar="TOPOLOGY", help="A file that says where each switch is controlled."),
]
RateOption = Annotated[
    str | None, typer.Option("--rate", help="For links that have no rate, like 10M or 1Gbps.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]
