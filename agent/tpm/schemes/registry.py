"""Schemes by name. A scheme's module is imported only when the scheme is used."""

import pkgutil
import random
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

from pydantic import BaseModel, ValidationError

from tpm.errors import InputError, unknown
from tpm.schemes.base import Scheme, Settings
from tpm.schemes.failures.guard import Guard
from tpm.schemes.failures.settings import GuardedSettings
from tpm.schemes.paths import PathSource, TopologyPaths
from tpm.topology import Topology

SCHEMES = {
    "adaptive": "tpm.schemes.host.adaptive:Adaptive",
    "dard": "tpm.schemes.host.dard.scheme:Dard",
    "ecmp": "tpm.schemes.host.ecmp:Ecmp",
    "pflbs": "tpm.schemes.host.pflbs:Pflbs",
    "pflbs-destination": "tpm.schemes.host.pflbs:ByDestination",
    "pflbs-pattern": "tpm.schemes.host.pflbs:ByPattern",
    "pflbs-source": "tpm.schemes.host.pflbs:BySource",
    "pvlb": "tpm.schemes.host.pvlb:Pvlb",
    "rehash": "tpm.schemes.host.rehash:Rehash",
    "stp": "tpm.schemes.host.tpm:Stp",
    "tpm": "tpm.schemes.host.tpm:Tpm",
}
DEFAULT_SCHEME = "adaptive"

ModelT = TypeVar("ModelT", bound=BaseModel)


def scheme_type(name: str) -> type[Scheme[Any]]:
    if name not in SCHEMES:
        raise InputError(unknown("scheme", name, SCHEMES))
    found: type[Scheme[Any]] = pkgutil.resolve_name(SCHEMES[name])
    return found


def create_scheme(
    name: str, source: PathSource, settings: Settings, seed: int | None
) -> Scheme[Any]:
    """One host's scheme. Hosts that share a seed still make different random choices.

    On a discovered fabric it gets no `Guard`, as the routers route round failed links.
    """
    if isinstance(source, TopologyPaths):
        settings = settings.with_files_read(source.topology)
        guarded = isinstance(settings, GuardedSettings) and settings.find_failures
    else:
        check_runs_without_topology(name)
        guarded = False
    rng = random.Random(None if seed is None else f"{seed}/{source.host}")
    scheme = scheme_type(name)(source, settings, rng)
    return Guard(scheme) if guarded else scheme


def check_scheme(name: str, topology: Topology, settings: Settings) -> None:
    """Raise `InputError` if the scheme cannot run on this graph, or a file of its is wrong."""
    scheme_type(name).check(topology, settings.with_files_read(topology))


def check_runs_without_topology(name: str) -> None:
    """Raise `InputError` if the scheme cannot run on discovered paths."""
    if scheme_type(name).needs_topology:
        able = ", ".join(other for other in SCHEMES if not scheme_type(other).needs_topology)
        raise InputError(f"{name} needs a topology, and a routed fabric has none; use {able}")


@dataclass(frozen=True)
class SchemeChoice:
    """A scheme as a command line names it: `pflbs`, or `pflbs:alternates=3:period_s=0.1`."""

    name: str
    overrides: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str) -> Self:
        """Of a scheme that runs in the agent, with its settings checked."""
        choice = cls.split(text)
        choice.settings()
        return choice

    @classmethod
    def split(cls, text: str) -> Self:
        """Parse without checking the name or the settings, which may be a controller's."""
        name, *items = (part.strip() for part in text.split(":"))
        for item in items:
            if "=" not in item:
                raise InputError(f"write a setting as {name}:KEY=VALUE, not {item!r}")
        return cls(name.lower(), dict(item.split("=", 1) for item in items))

    def settings(self, lab_rate_bps: int | None = None) -> Settings:
        """The defaults, scaled to a lab's links if their rate is given, then the overrides."""
        scaled = self.scaled(lab_rate_bps) if lab_rate_bps else {}
        return self.fill(scheme_type(self.name).settings_type, scaled)

    def scaled(self, lab_rate_bps: int) -> dict[str, Any]:
        """What replaces the defaults on a lab's links."""
        scheme = scheme_type(self.name)
        guarded = issubclass(scheme.settings_type, GuardedSettings)
        watching = GuardedSettings.for_lab(lab_rate_bps) if guarded else {}
        return watching | scheme.lab_settings(lab_rate_bps)

    def fill(self, model: type[ModelT], defaults: Mapping[str, Any]) -> ModelT:
        for key in self.overrides:
            if key not in model.model_fields:
                raise InputError(unknown(f"{self.name} setting", key, model.model_fields))
        try:
            return model.model_validate({**defaults, **self.overrides})
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(": ".join(map(str, [self, *first["loc"], first["msg"]]))) from None

    def __str__(self) -> str:
        return ":".join([self.name, *(f"{key}={value}" for key, value in self.overrides.items())])
