"""The agent's side of the tc programs' maps."""

import secrets
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence

from tpm.ebpf.maps import Map, RingBuffer
from tpm.edge.overlay import layout
from tpm.edge.overlay.layout import FlowCounts, Label
from tpm.edge.tc.flow_key import pack_address, unpack_address
from tpm.wire.tunnel_format import TunnelKind


class Steering:
    """What is written here stays in force when the agent ends."""

    def __init__(self, maps: Mapping[str, Map]) -> None:
        self._maps = maps
        self.probe_key = secrets.token_bytes(8)
        """A request that leaves the host without it is spoilt, so that no tenant can forge one."""
        self.max_elephants = maps["tpm_elephants"].size

    def configure(
        self,
        elephant_s: float,
        elephant_bytes: int,
        tunnels: Mapping[int, TunnelKind],
        routed_uplinks: bool,
    ) -> None:
        self._maps["tpm_settings"][bytes(4)] = layout.pack_settings(
            self.probe_key, elephant_s, elephant_bytes, tunnels, routed_uplinks
        )

    def set_addresses(self, addresses: Iterable[str]) -> None:
        """Only tunnels from these addresses are steered, and only probes to them are answered."""
        table = self._maps["tpm_addresses"]
        wanted = set(sorted(map(pack_address, addresses))[: table.size])
        held = {key for key, _ in table.items()}
        for key in held - wanted:
            table.discard(key)
        for key in wanted - held:
            table[key] = b"\1"

    def events(self) -> RingBuffer:
        return RingBuffer(self._maps["tpm_events"])

    def flows(self) -> Iterator[tuple[bytes, FlowCounts]]:
        """The flows that are counted, but for elephants. A few are missing from a crowded table."""
        latest: dict[bytes, FlowCounts] = {}
        for _, bucket in self._maps["tpm_flow_slots"].items():
            for key, counts in layout.unpack_flow_bucket(bucket):
                # Each agent seeds the hash anew, so a flow may have an older slot too.
                if key not in latest or counts.last_ns > latest[key].last_ns:
                    latest[key] = counts
        elephants = self.elephants()
        return ((key, counts) for key, counts in latest.items() if key not in elephants)

    def elephants(self) -> dict[bytes, tuple[Label, int]]:
        """Each one's label and bytes."""
        table = self._maps["tpm_elephants"]
        return {key: layout.unpack_elephant(value) for key, value in table.items()}

    def add_elephant(self, key: bytes, sent_bytes: int) -> None:
        self._maps["tpm_elephants"][key] = layout.pack_elephant(Label(), sent_bytes)

    def label_elephant(self, key: bytes, label: Label) -> None:
        table = self._maps["tpm_elephants"]
        table[key] = layout.pack_elephant(label, layout.unpack_elephant(table[key])[1])

    def remove_elephant(self, key: bytes) -> None:
        self._maps["tpm_elephants"].discard(key)

    def detoured_peers(self) -> list[str]:
        return [unpack_address(key) for key, _ in self._maps["tpm_detours"].items()]

    def set_detour(self, peer: str, labels: Sequence[Label]) -> None:
        """Spread the peer's unlabelled flows over these labels; with none, leave them alone."""
        if labels:
            self._maps["tpm_detours"][pack_address(peer)] = layout.pack_detour(labels)
        else:
            self._maps["tpm_detours"].discard(pack_address(peer))

    def counters(self) -> dict[str, int]:
        table = self._maps["tpm_counters"]
        return {
            name: int.from_bytes(table[index.to_bytes(4, sys.byteorder)], sys.byteorder)
            for index, name in enumerate(layout.COUNTERS[: table.size])
        }
