"""The settings that say how to reach an MQTT broker."""

from pathlib import Path
from typing import Annotated, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo, field_validator

_PORTS = {"mqtt": 1883, "mqtts": 8883}


def _beside_configuration(file: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("directory", ""), file)


File = Annotated[Path, AfterValidator(_beside_configuration)]
"""A relative path starts from the `directory` in the validation's context."""


class BrokerAddress(NamedTuple):
    host: str
    port: int | None
    """None if `host` is the path of a Unix socket."""
    tls: bool

    @classmethod
    def parse(cls, text: str) -> Self:
        url = urlsplit(text)
        if url.scheme == "unix" and url.path.startswith("/") and not url.netloc:
            return cls(url.path, None, False)
        if "@" in url.netloc:
            raise ValueError("give the broker's credentials as username and password_file")
        if url.scheme not in _PORTS or not url.hostname or url.path.strip("/"):
            raise ValueError("write mqtts://HOST[:PORT], mqtt://HOST[:PORT] or unix:/PATH")
        url.hostname.encode("idna")  # what the resolver would raise later is a ValueError now
        return cls(url.hostname, url.port or _PORTS[url.scheme], url.scheme == "mqtts")


class BrokerSettings(BaseModel):
    """A base for each table of the configuration that can name a broker."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    broker: str | None = None
    """`mqtts://HOST[:PORT]`, `mqtt://HOST[:PORT]` or `unix:/PATH`."""
    topic: str = Field(default="tpm", pattern=r"^[\w.-]+(/[\w.-]+)*$", max_length=200)
    """What all topics begin with. Fabrics that share a broker need one each."""
    username: str | None = None
    password_file: File | None = None
    ca_file: File | None = None
    """Who may vouch for the broker; by default, the system's authorities."""
    certificate_file: File | None = None
    key_file: File | None = None
    """With `certificate_file`, for a broker that asks its clients for certificates."""

    @property
    def uses_broker(self) -> bool:
        """Whether the other settings have a use for a broker, be one named or not."""
        return True

    @field_validator("broker")
    @classmethod
    def _is_address(cls, text: str | None) -> str | None:
        if text is not None:
            BrokerAddress.parse(text)
        return text

    @field_validator("password_file", "key_file")
    @classmethod
    def _has_partner(cls, file: Path | None, info: ValidationInfo) -> Path | None:
        partner = "username" if info.field_name == "password_file" else "certificate_file"
        if file and not info.data.get(partner):
            raise ValueError(f"it needs {partner} too")
        return file

    @field_validator("ca_file", "certificate_file")
    @classmethod
    def _has_tls(cls, file: Path | None, info: ValidationInfo) -> Path | None:
        broker = info.data.get("broker")
        if file and not (broker and BrokerAddress.parse(broker).tls):
            raise ValueError("it would go unused: the broker's address must begin with mqtts://")
        return file
