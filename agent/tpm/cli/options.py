"""The arguments that several commands take."""

from collections.abc import Callable
from typing import Annotated

import typer

from tpm.errors import InputError, reading
from tpm.notes import note
from tpm.topology.generators import GENERATORS
from tpm.units import doubt_about_rate, parse_duration, parse_rate, parse_size


def seconds(text: str | float) -> float:
    """Parse `--duration`. Typer passes a default through here too."""
    with reading("--duration"):
        return parse_duration(str(text))


def _unit_option(
    name: str, parse: Callable[[str], float], of_what: str, examples: str
) -> typer.models.OptionInfo:
    def checked(unit: str) -> str:
        try:
            parse(f"1 {unit}")
        except InputError:
            raise InputError(f"{name} takes a unit like {examples}, not {unit!r}") from None
        return unit

    help_text = f"For {of_what} that a file gives as bare numbers: {examples}."
    option: typer.models.OptionInfo = typer.Option(
        name, metavar="UNIT", parser=checked, help=help_text
    )
    return option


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
SeedOption = Annotated[
    int, typer.Option("--seed", help="Seeds the random choices, so that a run can be repeated.")
]
CapacityUnitOption = Annotated[
    str | None, _unit_option("--capacity-unit", parse_rate, "capacities", "kbit/s, M or Gbps")
]
DemandUnitOption = Annotated[
    str | None, _unit_option("--demand-unit", parse_rate, "demands", "kbit/s, M or Gbps")
]
SizeUnitOption = Annotated[
    str | None, _unit_option("--size-unit", parse_size, "sizes", "bytes, kB or packets")
]


def optional_rate(text: str | None) -> int | None:
    if text and (doubt := doubt_about_rate(text)):
        note(doubt, "--rate")
    return None if text is None else parse_rate(text)
