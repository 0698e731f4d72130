"""A file of demands, in any of its formats."""

from collections.abc import Sequence
from pathlib import Path

from tpm.errors import InputError
from tpm.files import read_text
from tpm.notes import note
from tpm.table import Column, Row, Table
from tpm.topology.formats.sndlib_file import SndlibNetwork, parse_network
from tpm.units import parse_duration, parse_traffic_rate
from tpm.workload.formats.demand_matrix import read_demand_matrix
from tpm.workload.formats.traffic_file import DESTINATION, SOURCE

_COLUMNS = (
    SOURCE,
    DESTINATION,
    Column(
        "rate",
        "demand demand_value bandwidth bw throughput traffic volume value",
        parse_traffic_rate,
        "bit/s",
    ),
    Column("min_latency", "min_delay", parse_duration, "seconds", required=False),
    Column("max_latency", "max_delay", parse_duration, "seconds", required=False),
)


def read_demand_rows(file: Path, orders: Sequence[Sequence[str]], unit: str | None) -> list[Row]:
    """Rows of `src`, `dst` and `rate`, and perhaps `min_latency` and `max_latency`.

    `orders` name the rows of a matrix that has no names, and `unit` is the user's, if any.
    """
    text = read_text(file, or_windows_1252=True)
    if network := parse_network(text, file):
        return _of_sndlib(network, file, unit)
    table = Table(file, text)
    rows = table.under_header(_COLUMNS) or read_demand_matrix(table, orders)
    if rows is None:
        raise InputError(
            "has no header with the columns src,dst,rate, "
            "and is neither a square matrix nor an SNDlib network",
            file,
        )
    return rows


def _of_sndlib(network: SndlibNetwork, file: Path, unit: str | None) -> list[Row]:
    if network.demands and not (network.unit or unit):
        note("demands have no unit, and are read as Mbit/s; --demand-unit gives another", file)
    units = {"rate": network.unit or unit or "Mbit/s"}
    columns = {"src": "source", "dst": "target", "rate": "demandValue"}
    return [
        Row(
            file, demand.line, {c: v for c, key in columns.items() if (v := demand.get(key))}, units
        )
        for demand in network.demands
    ]
