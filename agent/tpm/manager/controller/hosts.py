"""The host tracker: where each MAC address is, and which IP addresses it uses."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Set

from tpm.topology import Port

MAX_ADDRESSES = 8


class Hosts:
    def __init__(self, max_per_port: int) -> None:
        self._max_per_port = max_per_port
        self._ports: dict[str, Port] = {}
        self._addresses: dict[str, list[str]] = {}
        self._macs_by_port: defaultdict[Port, list[str]] = defaultdict(list)

    def __iter__(self) -> Iterator[tuple[str, Port, list[str]]]:
        return ((mac, port, self._addresses[mac]) for mac, port in self._ports.items())

    @property
    def locations(self) -> Mapping[str, Port]:
        return self._ports

    @property
    def occupied(self) -> Set[Port]:
        return self._macs_by_port.keys()

    def see(self, mac: str, port: Port, address: str | None = None) -> bool:
        """Tell whether the host is new or has moved. A full port forgets its oldest host."""
        addresses = self._addresses.get(mac, [])
        if address and address not in addresses:
            addresses = [*addresses, address][-MAX_ADDRESSES:]
        arrived = self._ports.get(mac) != port
        if arrived:
            self._forget(mac)
            self._ports[mac] = port
            self._macs_by_port[port].append(mac)
            if len(self._macs_by_port[port]) > self._max_per_port:
                self._forget(self._macs_by_port[port][0])
        self._addresses[mac] = addresses
        return arrived

    def keep_only(self, is_edge: Callable[[Port], bool]) -> None:
        for port in [port for port in self._macs_by_port if not is_edge(port)]:
            for mac in list(self._macs_by_port[port]):
                self._forget(mac)

    def _forget(self, mac: str) -> None:
        if port := self._ports.pop(mac, None):
            del self._addresses[mac]
            self._macs_by_port[port].remove(mac)
            if not self._macs_by_port[port]:
                del self._macs_by_port[port]
