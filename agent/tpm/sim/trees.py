"""The channels of the VLAN trees, simulated: counts by way of a broker, and echoes over a tree."""

import itertools
from typing import TYPE_CHECKING, Any

from tpm.errors import InputError
from tpm.schemes.base import Scheme, Settings
from tpm.schemes.events import Decision
from tpm.schemes.host.tpm import Stp
from tpm.schemes.host.tpm.events import Echo, EchoResult, Share, UsageReport
from tpm.schemes.host.tpm.settings import TpmSettings

if TYPE_CHECKING:
    from tpm.sim.signalling import Signalling

MAX_REPORTS = 1_000_000_000

# About what a report takes over MQTT, and each count in it.
_REPORT_BYTES = 120
_COUNT_BYTES = 40


def check_reports(label: str, settings: Settings, hosts: int, duration_s: float) -> None:
    """Every host reads every other's reports, so refuse a run with too many."""
    if isinstance(settings, TpmSettings) and settings.database == "global":
        reports = hosts**2 * duration_s / settings.refresh_s
        if reports > MAX_REPORTS:
            raise InputError(
                f"the hosts of {label} would read {reports:,.0f} reports, and the "
                f"limit is {MAX_REPORTS:,}; lower --duration, or use database=local"
            )


class TreeChannels:
    def __init__(self, signalling: "Signalling") -> None:
        self._signalling = signalling
        self._serials = itertools.count()

    def send(self, scheme: Scheme[Any], decision: Decision) -> None:
        signalling, after = self._signalling, self._signalling.clock.after
        match decision:
            case Share(counts):
                signalling.message_bytes += _REPORT_BYTES + _COUNT_BYTES * len(counts)
                report = UsageReport(scheme.host, next(self._serials), counts)
                after(signalling.delays.broker_s, self._publish, report)
            case Echo(host, vlan, timeout_s) if isinstance(scheme, Stp):
                path = scheme.routes.to(scheme.topology.tor_of(host), vlan)
                round_trip_s = signalling.switches.round_trip_s(path, beyond=host)
                result = EchoResult(decision, bool(round_trip_s))
                after(round_trip_s or timeout_s, signalling.listeners[scheme.host], result)
            case _:
                raise InputError(f"the simulator cannot carry a {type(decision).__name__}")

    def _publish(self, report: UsageReport) -> None:
        for hear in self._signalling.listeners.values():
            hear(report)
