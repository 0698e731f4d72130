"""Everything that the bridge should hold, from its ports and the scheme's paths for new flows."""

import random
from collections.abc import Iterator, Sequence

from tpm.edge.bridge.encapsulations.base import Encapsulation
from tpm.edge.bridge.floods import flood_meters
from tpm.edge.bridge.learning import learning_rules
from tpm.edge.bridge.new_flows import new_flow_rules
from tpm.edge.bridge.ports import Ports
from tpm.edge.bridge.tenants import tenant_rules
from tpm.ovs.reconciler import Entry
from tpm.topology import Path

Entries = Sequence[Entry]


class Declaration:
    """The rules, groups and meters that the reconciler is to install.

    Packing a rule is slow, so each part is kept until what it was made from changes.
    """

    def __init__(self, encapsulation: Encapsulation) -> None:
        self._encapsulation = encapsulation
        self._hash_basis = random.Random(
            f"{encapsulation.config.file.seed}/{encapsulation.host}"
        ).getrandbits(32)
        self._basis: tuple[Ports, object] | None = None
        self._fixed: Entries = []
        self._paths_by_destination: dict[str, tuple[Path, ...]] = {}
        self._new_flow_rules: dict[str, Entries] = {}

    def refresh(self, ports: Ports) -> bool:
        """Look at the ports and the scheme again, and tell whether any rule changes."""
        scheme = self._encapsulation.scheme
        basis = ports, self._encapsulation.basis()
        paths_by_destination = {
            destination: scheme.new_flow_paths(destination) for destination in scheme.destinations()
        }
        if basis == self._basis and paths_by_destination == self._paths_by_destination:
            return False
        if basis != self._basis:
            self._basis, self._fixed = basis, self._fixed_rules(ports)
        self._new_flow_rules = {
            destination: self._new_flow_rules[destination]
            if self._paths_by_destination.get(destination) == paths
            else self._rules_for(destination, paths)
            for destination, paths in paths_by_destination.items()
        }
        self._paths_by_destination = paths_by_destination
        return True

    def is_outdated(self, destination: str) -> bool:
        """Unlike `refresh`, this costs no more in a fabric with a thousand ToRs."""
        paths = self._paths_by_destination.get(destination)
        return paths is not None and paths != self._encapsulation.scheme.new_flow_paths(destination)

    def __iter__(self) -> Iterator[Entry]:
        yield from self._fixed
        for entries in self._new_flow_rules.values():
            yield from entries

    def _fixed_rules(self, ports: Ports) -> Entries:
        config = self._encapsulation.config
        return [
            *flood_meters(config, ports.tenants),
            *tenant_rules(ports, config.file.tenants),
            *learning_rules(ports.tenants, config.file.tenants),
            *(rule for uplink in ports.uplinks for rule in uplink.rules()),
            *self._encapsulation.rules(ports),
        ]

    def _rules_for(self, destination: str, paths: tuple[Path, ...]) -> Entries:
        choices = [self._encapsulation.choose(path) for path in paths]
        return new_flow_rules(self._encapsulation.topology, destination, choices, self._hash_basis)
