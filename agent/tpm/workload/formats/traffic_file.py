"""A file of transfers, in any of its formats, and the hosts that it names."""

from collections import Counter
from pathlib import Path

from tpm.errors import InputError, unknown
from tpm.files import read_text
from tpm.notes import note
from tpm.table import Column, Row, Table
from tpm.topology import Topology
from tpm.units import parse_duration, parse_size
from tpm.workload.formats.hpcc_flows import read_hpcc_flows
from tpm.workload.formats.htsim_matrix import read_htsim_matrix

SOURCE = Column("src", "source src_host source_host src_node source_node src_id sender from origin")
DESTINATION = Column(
    "dst", "destination dest dst_host destination_host dst_node dest_node dst_id receiver target to"
)
_COLUMNS = (
    SOURCE,
    DESTINATION,
    Column(
        "bytes",
        "size flow_size flow_bytes total_bytes num_bytes message_size msg_size volume length",
        parse_size,
        "bytes",
        required=False,
    ),
    Column(
        "start",
        "start_time flow_start arrival arrival_time begin timestamp time",
        parse_duration,
        "seconds",
        required=False,
    ),
)


def read_traffic_rows(file: Path) -> list[Row]:
    """Rows of `src` and `dst`, and perhaps `bytes` and `start`."""
    table = Table(file, read_text(file, or_windows_1252=True))
    rows = read_htsim_matrix(table) or read_hpcc_flows(table) or table.under_header(_COLUMNS)
    if not rows:
        raise InputError(
            "has no header with the columns src,dst[,bytes,start], "
            "and is neither HPCC's flow file nor htsim's connection matrix",
            file,
        )
    return rows


def hosts_named_in(rows: list[Row], topology: Topology) -> dict[str, str]:
    """The host for each `src` and `dst`, which may be in another letter case, or a number.

    The number 7 means h7. If the topology does not name its hosts so, numbers count them from 0.
    """
    first_rows = {row[column]: row for row in reversed(rows) for column in ("dst", "src")}
    folded = Counter(host.casefold() for host in topology.hosts)
    spellings = {host.casefold(): host for host in topology.hosts if folded[host.casefold()] == 1}
    if all(name.isdecimal() for name in first_rows) and not all(map(topology.is_host, first_rows)):
        spellings = {host[1:]: host for host in topology.hosts if host.startswith("h")}
        if not first_rows.keys() <= spellings.keys():
            spellings = {str(index): host for index, host in enumerate(topology.hosts)}
            if first_rows.keys() <= spellings.keys():
                note(f"hosts are counted from 0, which is {topology.hosts[0]}", rows[0].file)
    hosts = {name: spellings.get(name.casefold(), name) for name in first_rows}
    if strangers := [name for name, host in hosts.items() if not topology.is_host(host)]:
        name = min(strangers, key=lambda name: first_rows[name].line)
        if name.isdecimal():
            raise first_rows[name].error(
                f"no host {name}: {topology.name} has {len(topology.hosts)}"
            )
        raise first_rows[name].error(unknown("host", name, topology.hosts))
    return hosts
