"""The arguments that several commands take."""

from typing import Annotated

import typer

from tpm.topology.generators import GENERATORS
from tpm.units import parse_rate

TopologyArgument = Annotated[
    str,
    typer.Argument(
        metavar="TOPOLOGY",
        help=f"A file, or one of {', '.join(form for _, form in GENERATORS.values())}.",
    ),
]
RateOption = Annotated[
    str | None,
    typer.Option("--rate", help="For links that have no rate, like 10M, 1Gbps or 2.5 Gbit/s."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]
SeedOption = Annotated[int, typer.Option("--seed", help="The same seed draws the same lots.")]


def optional_rate(text: str | None) -> int | None:
    return None if text is None else parse_rate(text)
