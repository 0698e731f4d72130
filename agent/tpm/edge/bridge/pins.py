"""The agent's side of the tc program that keeps each flow on one path, bpf/bridge/bridge.c."""

import contextlib
import struct
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, Self

from tpm.ebpf.maps import Map, RingBuffer
from tpm.edge.bridge.pipeline import LABEL
from tpm.edge.tc.flow_key import FLOW_KEY

_VLANS = 4096
_ELEPHANT_EVENT = 2
_ONLY_ENTRY = bytes(4)

_PIN = struct.Struct(f"={LABEL.width // 8}s5Q2I")
_SETTINGS = struct.Struct(f"=3Q4I{_VLANS // 8}s{_VLANS // 8}s")
_TOTALS = struct.Struct("=Q16x")
_EVENT = struct.Struct(f"=Q{FLOW_KEY.size}s{_PIN.size}s")


class Pin(NamedTuple):
    """A flow's label and its counts. The times are those of `time.monotonic_ns`."""

    packed_label: bytes
    started_ns: int
    last_ns: int
    reported_ns: int
    sent_bytes: int
    payload_bytes: int
    generation: int
    closed: int

    @classmethod
    def unpack(cls, packed: bytes) -> Self:
        return cls._make(_PIN.unpack(packed))

    @property
    def label(self) -> int:
        return int.from_bytes(self.packed_label)


class PinEvent(NamedTuple):
    """A flow has become an elephant, or is sending and is not followed."""

    key: bytes
    pin: Pin
    is_elephant: bool


class PinSettings(NamedTuple):
    elephant_bytes: int
    timeout_s: float
    pause_s: float
    flowlets: bool
    uplink_ifindexes: tuple[int, ...] = (0, 0)
    """Of a host with two uplinks; 0 for one that is not to be used."""
    trees: tuple[tuple[int, ...], tuple[int, ...]] = (), ()
    """The VLANs that untagged tenants' flows may be pinned to, and tagged tenants'."""

    def pack(self, generation: int) -> bytes:
        times_ns = round(self.timeout_s * 1e9), round(self.pause_s * 1e9)
        numbers = min(self.elephant_bytes, 2**63), *times_ns, self.flowlets, generation
        return _SETTINGS.pack(*numbers, *self.uplink_ifindexes, *map(_bitmap, self.trees))


class Pins:
    """What is written here stays in force when the agent ends."""

    def __init__(self, maps: Mapping[str, Map]) -> None:
        self._maps = maps
        self._followed, self._others = maps["tpm_followed"], maps["tpm_pins"]
        self._settings: PinSettings | None = None
        self._generation: int = _SETTINGS.unpack(maps["tpm_pin_setup"][_ONLY_ENTRY])[4]
        self.max_followed = self._followed.size

    def configure(self, settings: PinSettings) -> None:
        if settings != self._settings:
            self._settings = settings
            self._maps["tpm_pin_setup"][_ONLY_ENTRY] = settings.pack(self._generation)

    def release_others(self) -> None:
        """Have every flow that is not followed take the paths for new flows again."""
        assert self._settings
        self._generation = (self._generation + 1) % 2**32
        self._maps["tpm_pin_setup"][_ONLY_ENTRY] = self._settings.pack(self._generation)

    def events(self) -> RingBuffer:
        return RingBuffer(self._maps["tpm_pin_events"])

    def flows_seen(self) -> int:
        return int(_TOTALS.unpack(self._maps["tpm_pin_totals"][_ONLY_ENTRY])[0])

    def followed(self) -> dict[bytes, Pin]:
        return {key: Pin.unpack(value) for key, value in self._followed.items()}

    def others(self) -> Iterator[tuple[bytes, Pin]]:
        """Flows that have ended are among them, until new ones need the room."""
        return ((key, Pin.unpack(value)) for key, value in self._others.items())

    def follow(self, key: bytes) -> Pin | None:
        """Move a pin to where nothing evicts it. None if it has gone meanwhile."""
        try:
            self._followed[key] = packed = self._others[key]
        except KeyError:
            return None
        self._others.discard(key)
        return Pin.unpack(packed)

    def relabel(self, key: bytes, label: int) -> bytes:
        """Returns the label as a pin holds it."""
        packed = label.to_bytes(LABEL.width // 8)
        with contextlib.suppress(KeyError):
            self._followed[key] = packed + self._followed[key][len(packed) :]
        return packed

    def discard(self, key: bytes) -> None:
        """The flow's next packet, if there is one, pins it anew."""
        self._followed.discard(key)
        self._others.discard(key)


def unpack_event(record: bytes) -> PinEvent | None:
    """None for an event of another release's program, which an upgrade may leave behind."""
    if len(record) != _EVENT.size:
        return None
    kind, key, pin = _EVENT.unpack(record)
    return PinEvent(key, Pin.unpack(pin), kind == _ELEPHANT_EVENT)


def receiver_of(key: bytes) -> tuple[bytes, int]:
    """The outer destination address of a flow's frames, and its tenant's VLAN."""
    peer, _, _, vni, *_ = FLOW_KEY.unpack(key)
    return peer[-6:], vni >> 8


def _bitmap(vlans: Iterable[int]) -> bytes:
    return sum(1 << vlan for vlan in vlans).to_bytes(_VLANS // 8, "little")
