"""Everything that the bridge should hold, from its ports and the scheme's offers."""

import random
from collections.abc import Iterator

from tpm.edge.bridge import Ports
from tpm.edge.carrier import Carrier
from tpm.edge.pins import offer_rules, pin_rules
from tpm.edge.tenants import tenant_rules
from tpm.ovs.rules import Group, Rule
from tpm.topology import Path

Entries = list[Rule | Group]

_NO_PORT = 0xFEFF  # stands for an uplink that is not open, so that local tenants are still served


class Declaration:
    """Packing a rule is slow, so each part is kept until what it was made from changes."""

    def __init__(self, carrier: Carrier) -> None:
        self._carrier = carrier
        self._hash_basis = random.Random(f"{carrier.config.file.seed}/{carrier.host}").getrandbits(
            32
        )
        self._basis: tuple[Ports, object] | None = None
        self._fixed: Entries = []
        self._offers: dict[str, tuple[Path, ...]] = {}
        self._offer_rules: dict[str, Entries] = {}

    def refresh(self, ports: Ports) -> bool:
        """Look at the ports and the scheme again, and tell whether any rule changes."""
        scheme = self._carrier.scheme
        basis = ports, self._carrier.basis()
        offers = {destination: scheme.offer(destination) for destination in scheme.destinations()}
        if basis == self._basis and offers == self._offers:
            return False
        if basis != self._basis:
            self._basis, self._fixed = basis, self._fixed_rules(ports)
        self._offer_rules = {
            destination: self._offer_rules[destination]
            if self._offers.get(destination) == paths
            else self._rules_for(destination, paths)
            for destination, paths in offers.items()
        }
        self._offers = offers
        return True

    def __iter__(self) -> Iterator[Rule | Group]:
        yield from self._fixed
        for entries in self._offer_rules.values():
            yield from entries

    def _fixed_rules(self, ports: Ports) -> Entries:
        limits = self._carrier.config.file.tenants
        uplinks = [port or _NO_PORT - place for place, port in enumerate(ports.uplinks)]
        return [
            *tenant_rules(ports.tenants, uplinks, limits),
            *pin_rules(ports.tenants, limits),
            *self._carrier.rules(uplinks),
        ]

    def _rules_for(self, destination: str, paths: tuple[Path, ...]) -> Entries:
        choices = [self._carrier.choose(path) for path in paths]
        return offer_rules(self._carrier.topology, destination, choices, self._hash_basis)
