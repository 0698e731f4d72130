"""Rules and groups as values, and the messages that install and remove them."""

import hashlib
import struct
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from tpm.ovs import codec
from tpm.ovs.codec import ofp

LEARNT = 1 << 63
"""Set in the cookie of every rule that OVS learns, and of none that is declared."""
WHOLE_COOKIE = (1 << 64) - 1

_FLOW_MOD = struct.Struct("!QQBBHHHIIIHH")
_SELECTION = struct.Struct("!HHII4x16sQ")
_NETRONOME, _SELECTION_METHOD = 0x154D, 1


@dataclass(frozen=True)
class Rule:
    """A rule with no actions and nothing in `then` drops."""

    table: int
    priority: int
    match: bytes
    actions: bytes
    idle_s: int = 0
    then: bytes = b""
    """The instructions that follow the actions: `write_metadata`, `goto_table`."""
    report_expiry: bool = False

    @cached_property
    def cookie(self) -> int:
        """A digest of the rule, by which it is recognised in a switch without being parsed."""
        head = struct.pack("!BHH?", self.table, self.priority, self.idle_s, self.report_expiry)
        whole = head + self.match + self.actions + self.then
        digest = hashlib.blake2b(whole, digest_size=8).digest()
        return int.from_bytes(digest) & ~LEARNT

    def add(self) -> bytes:
        return _flow_mod(ofp.OFPFC_ADD, self, self.cookie, 0)


def rule(table: int, priority: int, *actions: bytes, **fields: Any) -> Rule:
    return Rule(table, priority, codec.match(**fields), b"".join(actions))


def goto_table(table: int) -> bytes:
    return struct.pack("!HHB3x", ofp.OFPIT_GOTO_TABLE, 8, table)


def write_metadata(value: int, mask: int) -> bytes:
    return struct.pack("!HH4xQQ", ofp.OFPIT_WRITE_METADATA, 24, value, mask)


def delete_rules(cookie: int, cookie_mask: int = WHOLE_COOKIE) -> bytes:
    everywhere = Rule(ofp.OFPTT_ALL, 0, codec.match(), b"")
    return _flow_mod(ofp.OFPFC_DELETE, everywhere, cookie, cookie_mask)


def _flow_mod(command: int, entry: Rule, cookie: int, cookie_mask: int) -> bytes:
    timing = entry.idle_s, 0
    unrestricted = ofp.OFP_NO_BUFFER, ofp.OFPP_ANY, ofp.OFPG_ANY
    flags = ofp.OFPFF_SEND_FLOW_REM if entry.report_expiry else 0
    head = _FLOW_MOD.pack(
        cookie, cookie_mask, entry.table, command, *timing, entry.priority, *unrestricted, flags, 0
    )
    apply = struct.pack("!HH4x", ofp.OFPIT_APPLY_ACTIONS, 8 + len(entry.actions))
    instructions = apply + entry.actions if entry.actions else b""
    return codec.message(ofp.OFPT_FLOW_MOD, head + entry.match + instructions + entry.then)


@dataclass(frozen=True)
class Bucket:
    actions: bytes
    weight: int = 1


@dataclass(frozen=True)
class Group:
    """A select group, which divides flows by the datapath's hash in proportion to the weights.

    That costs a recirculation, but no upcall for each flow. Groups in a row need different
    `hash_basis`.
    """

    id: int
    buckets: tuple[Bucket, ...]
    hash_basis: int = 0
    indirect: bool = False
    """It has one bucket, and so hashes nothing."""

    def add(self) -> bytes:
        return self._install(ofp.OFPGC_ADD)

    def replace(self) -> bytes:
        """Replace it whole, as inserting single buckets skews the shares."""
        return self._install(ofp.OFPGC_MODIFY)

    def _install(self, command: int) -> bytes:
        if self.indirect:
            (only,) = (bucket.actions for bucket in self.buckets)
            packed = struct.pack("!HHI", 8 + len(only), len(only), 0) + only
            return _group_mod(command, self.id, packed, kind=ofp.OFPGT_INDIRECT)
        buckets = b"".join(
            struct.pack("!HHI", 16 + len(bucket.actions), len(bucket.actions), index)
            + bucket.actions
            + struct.pack("!HHH2x", ofp.OFPGBPT_WEIGHT, 8, bucket.weight)
            for index, bucket in enumerate(self.buckets)
        )
        return _group_mod(command, self.id, buckets, _by_datapath_hash(self.hash_basis))


def delete_group(group_id: int) -> bytes:
    return _group_mod(ofp.OFPGC_DELETE, group_id)


def _group_mod(
    command: int,
    group_id: int,
    buckets: bytes = b"",
    properties: bytes = b"",
    kind: int = ofp.OFPGT_SELECT,
) -> bytes:
    head = struct.pack("!HBxIH2xI", command, kind, group_id, len(buckets), ofp.OFPG_BUCKET_ALL)
    return codec.message(ofp.OFPT_GROUP_MOD, head + buckets + properties)


def _by_datapath_hash(basis: int) -> bytes:
    """OVS's `selection_method`, and its parameter."""
    kind = ofp.OFPGPT_EXPERIMENTER, _SELECTION.size, _NETRONOME, _SELECTION_METHOD
    return _SELECTION.pack(*kind, b"dp_hash", basis)
