"""What TPM is told and may decide, beyond what every scheme is."""

from dataclasses import dataclass
from typing import NamedTuple

from tpm.schemes.events import Decision, Observation
from tpm.schemes.host.tpm.routes import TreePath


class Count(NamedTuple):
    """A host's flows on one path of one tree."""

    path: TreePath
    flows: int
    elephants: int
    """Those of them that are elephants and are sending."""


@dataclass(frozen=True, slots=True)
class Share(Decision):
    """Send the other hosts all of this host's counts. Only the latest `Share` matters."""

    counts: frozenset[Count]


@dataclass(frozen=True, slots=True)
class UsageReport(Observation):
    """Another host's `Share`. It may be lost, come twice, or come late."""

    host: str
    serial: int
    """Larger for each later report of that host."""
    counts: frozenset[Count]


@dataclass(frozen=True, slots=True)
class Echo(Decision):
    """Have a host send a frame back over one tree. One `EchoResult` follows, with this object."""

    host: str
    vlan: int
    timeout_s: float


@dataclass(frozen=True, slots=True)
class EchoResult(Observation):
    echo: Echo
    answered: bool
