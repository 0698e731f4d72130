"""Hearing of changes to a table as they happen, those that OVS learns by itself too.

This is OpenFlow's flow monitor, which OVS has for version 1.5 from its release 3.0 on.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from tpm.ovs import codec
from tpm.ovs.codec import DATAPATH, HEADER, ofp, padded, parser

_MULTIPART_BYTES = HEADER.size + 8
_UPDATE = struct.Struct("!HH")
# The rest of ofp_flow_update_full, as far as the length of its match.
_FULL = struct.Struct("!4xB5xH4xQ2xH")
_MATCH_OFFSET = 24
_WHOLE_EVENTS = (ofp.OFPFME_INITIAL, ofp.OFPFME_ADDED, ofp.OFPFME_REMOVED, ofp.OFPFME_MODIFIED)


class TableChange(NamedTuple):
    table: int
    priority: int
    cookie: int
    match: bytes
    removed: bool
    instructions: bytes = b""


def watch(table: int) -> bytes:
    """The message that asks for a table's rules, and then for each change to them.

    Send it without waiting, so that the rules and their changes reach the listener in order.
    OVS does not spell out the changes that this connection asks for, so those are left out.
    """
    flags = ofp.OFPFMF_INITIAL | ofp.OFPFMF_ADD | ofp.OFPFMF_REMOVED | ofp.OFPFMF_MODIFY
    flags |= ofp.OFPFMF_INSTRUCTIONS
    request = parser.OFPFlowMonitorRequest(
        DATAPATH, monitor_id=table, monitor_flags=flags, table_id=table
    )
    return codec.encode(request)


def read_changes(message: bytes) -> Iterator[TableChange]:
    """The changes in a multipart reply; none if it is of another kind."""
    if int.from_bytes(message[HEADER.size : HEADER.size + 2]) != ofp.OFPMP_FLOW_MONITOR:
        return
    start = _MULTIPART_BYTES
    while start < len(message):
        length, event = _UPDATE.unpack_from(message, start)
        if event in _WHOLE_EVENTS:
            table, priority, cookie, match_length = _FULL.unpack_from(message, start)
            middle = start + _MATCH_OFFSET + padded(match_length)
            match, rest = message[start + _MATCH_OFFSET : middle], message[middle : start + length]
            yield TableChange(table, priority, cookie, match, event == ofp.OFPFME_REMOVED, rest)
        start += max(length, _UPDATE.size)
