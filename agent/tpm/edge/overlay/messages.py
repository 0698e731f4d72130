"""What hosts tell each other through the broker, as docs/wire-format.md lists it.

Each link has topics of its own, so a host hears only of the links of its own paths.
"""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from tpm.edge.channels.mqtt import Message
from tpm.schemes.failures.tomography import Fault

VERSION = 1

_MAX_BYTES = 1024
Name = Annotated[str, Field(pattern=r"^[\w.:>%-]{1,100}$")]


class Report(BaseModel):
    """Unknown keys are ignored, so that a later release can add some."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)


class Load(Report):
    """One host's elephants on one link."""

    elephants: int = Field(ge=0, le=65535)
    rate_bps: int = Field(ge=0, le=10**15)
    asks: bool = False
    """The host has just subscribed, and asks the others to repeat theirs."""


class Health(Report):
    """What one host's probes say of one link."""

    verdict: Literal["suspect", "clear", "failed", "probation", "repaired"]
    fault: Fault
    finder: Name
    a: Name | None = None
    b: Name | None = None
    loss: float = Field(default=1.0, ge=0, le=1)
    hold_s: float = Field(default=0.0, ge=0)


class Router(Report):
    """The address with which a host's ToR answers others. Its subject is that host's address."""

    address: Name


_KINDS: dict[str, type[Report]] = {"load": Load, "health": Health, "router": Router}


class Topics:
    """`PREFIX/overlay/VERSION/KIND/SUBJECT/SENDER`."""

    def __init__(self, prefix: str, sender: str) -> None:
        self._prefix = f"{prefix}/overlay/{VERSION}/"
        self._sender = sender

    def filter(self, kind: type[Report], subject: str) -> str:
        return f"{self._prefix}{kind.__name__.lower()}/{subject}/+"

    def heartbeat(self) -> Message:
        return Message(f"{self._prefix}heartbeat/host/{self._sender}", b"{}")

    def encode(self, subject: str, report: Report) -> Message:
        topic = self.filter(type(report), subject).removesuffix("+") + self._sender
        payload = report.model_dump_json(exclude_defaults=True).encode()
        return Message(topic, payload, retain=isinstance(report, Router))

    def decode(self, message: Message) -> tuple[str, str, Report] | None:
        """The subject, sender and report; None for our own. Raises `ValueError` if malformed."""
        kind, subject, sender = message.topic.removeprefix(self._prefix).split("/")
        if sender == self._sender:
            return None
        if kind not in _KINDS or len(message.payload) > _MAX_BYTES:
            raise ValueError("an unknown topic, or too long")
        try:
            return subject, sender, _KINDS[kind].model_validate_json(message.payload)
        except ValidationError as error:
            raise ValueError(error.errors()[0]["msg"]) from None
