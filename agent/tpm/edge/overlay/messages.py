"""What hosts tell each other through the broker, as docs/wire-format.md lists it.

Each link has topics of its own, so a host hears only of the links of its own paths.
"""

import re
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from tpm.edge.channels.mqtt_socket import Message
from tpm.schemes.failures.tomography import Fault

VERSION = 1

_MAX_BYTES = 1024
_NAME = re.compile(r"[A-Za-z0-9_.:>%-]{1,128}")  # with \w, pydantic takes 15 MB to compile it
Name = Annotated[str, Field(pattern=f"^{_NAME.pattern}$")]


class Report(BaseModel):
    """Unknown keys are ignored, so that a later release can add some."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)


class LoadReport(Report):
    """One host's elephants on one link."""

    elephants: int = Field(ge=0, le=65535)
    rate_bps: int = Field(ge=0, le=10**15)


class AskForLoad(Report):
    """The sender has begun to follow a link, and asks the hosts that load it for their reports.

    Only those hosts hear it, and they answer the sender alone. If all who follow the link heard
    both, the broker's load would grow with the square of their number.
    """


class HealthReport(Report):
    """What one host's probes say of one link."""

    verdict: Literal["suspect", "clear", "failed", "probation", "repaired"]
    fault: Fault
    finder: Name
    a: Name | None = None
    b: Name | None = None
    loss: float = Field(default=1.0, ge=0, le=1)
    hold_s: float = Field(default=0.0, ge=0)


class RouterReport(Report):
    """The address with which a host's ToR answers others. Its subject is that host's address."""

    address: Name


_KINDS: dict[str, type[Report]] = {
    "load": LoadReport,
    "ask": AskForLoad,
    "health": HealthReport,
    "router": RouterReport,
}
_KIND_NAMES = {kind: name for name, kind in _KINDS.items()}


class Topics:
    """`PREFIX/overlay/VERSION/KIND/SUBJECT/SENDER`. An answer's kind is `answer/ASKER`."""

    def __init__(self, prefix: str, sender: str) -> None:
        self._prefix = f"{prefix}/overlay/{VERSION}/"
        self._sender = sender
        self._kinds = _KINDS | {f"answer/{sender}": LoadReport}
        self.answers = f"{self._prefix}answer/{sender}/+/+"
        """The filter for the answers to this host's `AskForLoad`s."""

    def filter(self, kind: type[Report], subject: str) -> str:
        return f"{self._prefix}{_KIND_NAMES[kind]}/{subject}/+"

    def heartbeat(self) -> Message:
        return Message(f"{self._prefix}heartbeat/host/{self._sender}", b"{}")

    def encode(self, subject: str, report: Report) -> Message:
        topic = self.filter(type(report), subject).removesuffix("+") + self._sender
        payload = report.model_dump_json(exclude_defaults=True).encode()
        return Message(topic, payload, retain=isinstance(report, RouterReport))

    def encode_answer(self, asker: str, link: str, load: LoadReport) -> Message:
        topic = f"{self._prefix}answer/{asker}/{link}/{self._sender}"
        return Message(topic, load.model_dump_json().encode())

    def decode(self, message: Message) -> tuple[str, str, Report] | None:
        """The subject, sender and report; None for our own. Raises `ValueError` if malformed."""
        kind, subject, sender, *_ = *message.topic.removeprefix(self._prefix).rsplit("/", 2), "", ""
        if sender == self._sender:
            return None
        if kind not in self._kinds or not _NAME.fullmatch(sender):
            raise ValueError("the topic names no known kind of report, or no sender")
        if len(message.payload) > _MAX_BYTES:
            raise ValueError(f"it is longer than {_MAX_BYTES} bytes")
        try:
            return subject, sender, self._kinds[kind].model_validate_json(message.payload)
        except ValidationError as error:
            first = error.errors()[0]
            raise ValueError(": ".join([*map(str, first["loc"]), first["msg"]])) from None
