"""From a `TOPOLOGY` argument to a graph."""

import gc
import inspect
from pathlib import Path

from tpm.errors import InputError
from tpm.files import read_text
from tpm.notes import count_of, note
from tpm.topology.formats.source import Source
from tpm.topology.generators import GENERATORS
from tpm.topology.graph import Topology
from tpm.units import format_rate


def load_topology(
    source: str | Path, rate_bps: int | None = None, capacity_unit: str | None = None
) -> Topology:
    """Generate the graph that a string such as `fattree:4` names, or read a file.

    `rate_bps` goes to the links that have no rate of their own. `capacity_unit`, such as `Mbit/s`,
    is for the capacities that a published graph gives as bare numbers.
    """
    if isinstance(source, str) and is_generated(source):
        topology = _generate(source)
    elif Path(source).exists():
        topology = _read(Path(source), capacity_unit)
        if rate_bps and (unrated := sum(not link.rate_bps for link in topology.links)):
            links = f"{count_of(unrated, 'link')} of {len(topology.links):,}"
            note(f"{format_rate(rate_bps)} is taken for {links}, for lack of a rate", source)
    else:
        forms = ", ".join(form for _, form in GENERATORS.values())
        raise InputError(f"no such file, and not one of {forms}", source)
    return topology if rate_bps is None else topology.with_default_rate(rate_bps)


def is_generated(source: str) -> bool:
    return source.partition(":")[0] in GENERATORS


def _generate(source: str) -> Topology:
    kind, _, arguments = source.partition(":")
    generator, form = GENERATORS[kind]
    try:
        numbers = [int(argument) for argument in arguments.split(",")] if arguments else []
        inspect.signature(generator).bind(*numbers)
    except (TypeError, ValueError):
        raise InputError(f"write it as {form}, in whole numbers", source) from None
    try:
        return generator(*numbers)
    except InputError as error:
        raise InputError(error.cause, source) from None


def _read(file: Path, capacity_unit: str | None) -> Topology:
    # Imported here, so that an agent with a generated topology does not load the readers.
    from tpm.topology.formats.detection import parse_any_format

    source = Source(file, read_text(file, or_windows_1252=True), capacity_unit)
    # Parsing makes many objects and no garbage. Collecting meanwhile nearly triples its time.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return parse_any_format(source)
    finally:
        if was_collecting:
            gc.enable()
