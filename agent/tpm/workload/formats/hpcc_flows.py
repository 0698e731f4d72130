"""The flow files of HPCC's ns-3 simulator and its relatives: a count, and then a flow on each line.

    HPCC, PowerTCP    src dst priority port bytes start
    ConWeave          src dst priority bytes start
    ns3-rdma          src dst priority packets start end

The simulators read as many flows as the count says, so files keep spare ones and prose below them.
"""

import re

from tpm.errors import InputError
from tpm.notes import count_of, note
from tpm.table import Row, Table
from tpm.table.reader import all_numbers, split

_HPCC = ("src", "dst", "priority", "port", "bytes", "start")
_CONWEAVE = ("src", "dst", "priority", "bytes", "start")
_NS3_RDMA = ("src", "dst", "priority", "bytes", "start", "end")


def read_hpcc_flows(table: Table) -> list[Row] | None:
    """Rows of `src`, `dst`, `bytes` and `start`, or None if this is another format."""
    lines = [line for line in table.lines if not line.text.lstrip().startswith("#")]
    if not lines or not re.fullmatch(r"[0-9]{1,9}", lines[0].text.strip()):
        return None
    count = int(lines[0].text)
    if count == 0:
        raise InputError("counts no flows", table.file, lines[0].number)
    first = split(lines[1].text, " ") if len(lines) > 1 else []
    if len(first) not in (5, 6) or not all_numbers(first):
        return None
    listed, spare = lines[1 : count + 1], lines[count + 1 :]
    if len(listed) < count:
        cause = f"counts {count_of(count, 'flow')}, but the file has {len(listed):,}"
        raise InputError(cause, table.file, lines[0].number)
    if spare:
        text = f"the first line counts {count_of(count, 'flow')}, so the rest is ignored"
        note(text, table.file, spare[0].number)

    has_end = len(first) == 6 and re.fullmatch(r"\d{1,3}\.\d+", first[4])
    layout = _NS3_RDMA if has_end else _HPCC if len(first) == 6 else _CONWEAVE
    ignored = " and ".join(name for name in layout if name in ("priority", "port", "end"))
    unit = "packets of 1,000 bytes" if has_end else "bytes"
    note(f"read as HPCC's flows, with sizes in {unit}; ignored columns: {ignored}", table.file)
    rows = []
    for number, text in listed:
        if len(cells := split(text, " ")) != len(layout):
            raise InputError(f"a flow is written {' '.join(layout)!r}", table.file, number)
        units = {"bytes": "kB" if has_end else "bytes"}
        rows.append(Row(table.file, number, dict(zip(layout, cells, strict=True)), units))
    return rows
