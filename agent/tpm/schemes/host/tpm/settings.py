"""The settings of `stp` and `tpm`."""

from pathlib import Path
from typing import Annotated, Literal, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, ValidationInfo, field_validator

from tpm.schemes.base import Settings

_BROKER_PORTS = {"mqtt": 1883, "mqtts": 8883}


def _beside_configuration(file: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("directory", ""), file)


File = Annotated[Path, AfterValidator(_beside_configuration)]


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
        if url.scheme not in _BROKER_PORTS or not url.hostname or url.path.strip("/"):
            raise ValueError("write mqtts://HOST[:PORT], mqtt://HOST[:PORT] or unix:/PATH")
        url.hostname.encode("idna")  # what the resolver would raise later is a ValueError now
        return cls(url.hostname, url.port or _BROKER_PORTS[url.scheme], url.scheme == "mqtts")


class TreeSettings(Settings):
    plan: File | None = None
    """A file from `tpmctl trees`. Without one, the trees that the topology's structure gives."""
    announce_s: float = Field(default=20.0, ge=0.1, le=10_000)
    """How often tenants' addresses are announced on every tree: well within switches' ageing."""


class TpmSettings(TreeSettings):
    heuristic: Literal["links", "path", "tree"] = "links"
    """Take the least used links (LUL), path (LUP) or tree (LUT)."""
    tracking: Literal["dec-end", "no-end", "fixed-end", "monitor"] = "dec-end"
    """A flow leaves the counts when it ends, never, after a time (SFE), or at a recount (PM)."""
    fixed_end_s: float = Field(default=0.001, gt=0)
    monitor_s: float = Field(default=1.0, gt=0)
    database: Literal["local", "global"] = "global"
    refresh_s: float = Field(default=1.0, gt=0)
    """How often unchanged counts are shared again. A host silent for three of these drops out."""
    share_s: float = Field(default=0.05, ge=0)
    """The least time between two messages of a host, however fast its flows come and go."""
    broker: str | None = None
    """`mqtts://HOST[:PORT]`, `mqtt://HOST[:PORT]` or `unix:/PATH`. GLOBAL is LOCAL without it."""
    topic: str = Field(default="tpm", pattern=r"^[\w.-]+(/[\w.-]+)*$", max_length=200)
    """What all topics begin with. Fabrics that share a broker need one each."""
    username: str | None = None
    password_file: File | None = None
    ca_file: File | None = None
    """Who may vouch for the broker; by default, the system's authorities."""
    certificate_file: File | None = None
    key_file: File | None = None
    """With `certificate_file`, for a broker that asks its clients for certificates."""
    spread: float = Field(default=1.5, ge=0)
    """By how many flows a host's last tree must beat its first. Up to 1 this only breaks ties."""
    moves: bool = True
    """Move an elephant that has collided. Off, flows stay where they start, as in the paper."""
    move_chance: float = Field(default=0.4, gt=0, le=1)
    """Per period; below 1, so that two flows that collide seldom both give way."""
    echo_s: float = Field(default=0.5, ge=0)
    """How often a tree is tested towards a ToR that it carries flows to; 0 turns this off."""
    echo_timeout_s: float = Field(default=0.3, gt=0)
    echo_losses: int = Field(default=3, ge=1)
    """This many in a row blacklist a tree, if another tree answers meanwhile."""
    retry_s: float = Field(default=5.0, gt=0)
    """How often a blacklisted tree is tried again."""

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
