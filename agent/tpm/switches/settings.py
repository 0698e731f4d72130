"""All that a switch is told, in the numbers that both switch programs compute with.

A P4 program cannot divide, so every quotient is worked out here as a fixed-point factor.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tpm.errors import InputError
from tpm.topology import Port, Topology
from tpm.topology.addressing import Entry, addressing_of
from tpm.units import format_rate
from tpm.wire.format import RATE_UNIT_BPS, require_addressable

_BYTE_FRACTION_BITS = 20
_PERCENT_FRACTION_BITS = 32
_EPOCH_FRACTION_BITS = 24
_EPOCH_TICK_S = 1024e-6
_EPOCHS = 4
_MAX_WORD = 2**32 - 1

# A window is long enough that one frame more or less is a few points of utilisation, and no more.
_LEAST_WINDOW_US = 2**16
_LONGEST_WINDOW_US = 2**24
_FRAMES_PER_WINDOW = 14


class PortSettings(NamedTuple):
    """The constants of a port's meter, which bpf/meter.h explains. All 0 if it has no rate."""

    drain_per_us: int = 0
    percent_per_byte: int = 0
    rate_kbps: int = 0
    limit_bytes: int = 0
    window_bits: int = 0


@dataclass(frozen=True, slots=True)
class Tuning:
    """What switches need to know that a topology does not say."""

    queue_bytes: int = 75_000
    """How much a port's real queue holds."""
    mtu: int = 1500
    """The fabric's. Larger frames need a longer window for a steady utilisation."""
    elephant_timeout_s: float = 0.5
    """A silent elephant is forgotten after three quarters of this at least, and all at most."""

    def __post_init__(self) -> None:
        if not 68 <= self.mtu <= 0xFFFF:
            raise InputError(f"the MTU {self.mtu} is not between 68 and 65535")
        if not self.mtu <= self.queue_bytes <= _MAX_WORD:
            raise InputError(
                f"a queue of {self.queue_bytes} bytes is not between the MTU and 4 GiB"
            )
        if not 0.01 <= self.elephant_timeout_s <= 600:
            cause = f"the elephant time-out {self.elephant_timeout_s} s"
            raise InputError(f"{cause} is not between 0.01 and 600 s")

    def port(self, rate_bps: int | None) -> PortSettings:
        if rate_bps is None:
            return PortSettings()
        if not RATE_UNIT_BPS <= rate_bps <= _MAX_WORD * RATE_UNIT_BPS:
            cause = "a switch meters ports of 1 kbit/s to 4.29 Tbit/s"
            raise InputError(f"{cause}, not of {format_rate(rate_bps)}")
        bytes_per_us = rate_bps / 8e6
        window_us = max(_LEAST_WINDOW_US, _FRAMES_PER_WINDOW * self.mtu / bytes_per_us)
        window_bits = math.ceil(math.log2(min(window_us, _LONGEST_WINDOW_US)))
        window_bytes = bytes_per_us * 2**window_bits
        return PortSettings(
            drain_per_us=round(bytes_per_us * 2**_BYTE_FRACTION_BITS),
            percent_per_byte=round(100 / window_bytes * 2**_PERCENT_FRACTION_BITS),
            rate_kbps=round(rate_bps / RATE_UNIT_BPS),
            limit_bytes=self.queue_bytes,
            window_bits=window_bits,
        )

    @property
    def epoch_rate(self) -> int:
        """The time-out as bpf/elephants.h takes it."""
        return round(
            _EPOCHS * _EPOCH_TICK_S / self.elephant_timeout_s * (1 << _EPOCH_FRACTION_BITS)
        )


@dataclass(frozen=True, slots=True)
class SwitchSettings:
    id: int
    ports: Mapping[int, PortSettings]
    down_ports: Sequence[int]
    downhill: Sequence[Entry]
    uphill: Sequence[Entry]
    epoch_rate: int


def settings_of(topology: Topology, tuning: Tuning) -> dict[str, SwitchSettings]:
    """Every switch's settings. Only the switches of a multi-rooted tree get prefix tables."""
    require_addressable(topology)
    try:
        addressing = addressing_of(topology)
    except InputError:
        addressing = None
    return {
        switch: SwitchSettings(
            id=index,
            ports={
                number: tuning.port(topology.link_at(Port(switch, number)).rate_bps)
                for number in topology.peers(switch)
            },
            down_ports=topology.down_ports(switch),
            downhill=addressing.downhill(switch) if addressing else (),
            uphill=addressing.uphill(switch) if addressing else (),
            epoch_rate=tuning.epoch_rate,
        )
        for switch, index in topology.switch_index.items()
    }
