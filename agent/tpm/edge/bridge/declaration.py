"""Everything that the bridge should hold, from its ports and the scheme's offers."""

import random
from collections.abc import Iterator

from tpm.edge.bridge.encapsulations.base import Encapsulation
from tpm.edge.bridge.pins import new_flow_rules, pin_rules
from tpm.edge.bridge.ports import Ports
from tpm.edge.bridge.tenants import tenant_rules
from tpm.ovs.rules import Group, Rule
from tpm.topology import Path

Entries = list[Rule | Group]

_NO_PORT = 0xFEFF  # stands for an uplink that is not open, so that local tenants are still served


class Declaration:
    """Packing a rule is slow, so each part is kept until what it was made from changes."""

    def __init__(self, encapsulation: Encapsulation) -> None:
        self._encapsulation = encapsulation
        self._hash_basis = random.Random(
            f"{encapsulation.config.file.seed}/{encapsulation.host}"
        ).getrandbits(32)
        self._basis: tuple[Ports, object] | None = None
        self._fixed: Entries = []
        self._offers: dict[str, tuple[Path, ...]] = {}
        self._new_flow_rules: dict[str, Entries] = {}

    def refresh(self, ports: Ports) -> bool:
        """Look at the ports and the scheme again, and tell whether any rule changes."""
        scheme = self._encapsulation.scheme
        basis = ports, self._encapsulation.basis()
        offers = {
            destination: scheme.new_flow_paths(destination) for destination in scheme.destinations()
        }
        if basis == self._basis and offers == self._offers:
            return False
        if basis != self._basis:
            self._basis, self._fixed = basis, self._fixed_rules(ports)
        self._new_flow_rules = {
            destination: self._new_flow_rules[destination]
            if self._offers.get(destination) == paths
            else self._rules_for(destination, paths)
            for destination, paths in offers.items()
        }
        self._offers = offers
        return True

    def __iter__(self) -> Iterator[Rule | Group]:
        yield from self._fixed
        for entries in self._new_flow_rules.values():
            yield from entries

    def _fixed_rules(self, ports: Ports) -> Entries:
        limits = self._encapsulation.config.file.tenants
        uplinks = [port or _NO_PORT - place for place, port in enumerate(ports.uplinks)]
        return [
            *tenant_rules(ports.tenants, uplinks, limits),
            *pin_rules(ports.tenants, limits),
            *self._encapsulation.rules(uplinks),
        ]

    def _rules_for(self, destination: str, paths: tuple[Path, ...]) -> Entries:
        choices = [self._encapsulation.choose(path) for path in paths]
        return new_flow_rules(self._encapsulation.topology, destination, choices, self._hash_basis)
