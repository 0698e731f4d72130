"""The P4 program itself: a `simple_switch_grpc` for each switch, and a `tpm-manager` for all.

They listen on the loopback of the fabric's namespace, so their ports collide with no others.
"""

import os
import signal
import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from tpm.errors import TpmError
from tpm.lab.cabling import disable_offloads, veth
from tpm.lab.fabrics.base import Fabric
from tpm.lab.lab import Lab, LabInterface
from tpm.lab.plan import LabPlan
from tpm.lab.processes import batch, in_parallel
from tpm.schemes.failures.settings import GuardedSettings
from tpm.schemes.registry import scheme_type
from tpm.switches import bmv2
from tpm.topology import Control, Port, dump_topology

_FIRST_GRPC_PORT = 20000  # below those that the kernel hands to clients

# A probe costs BMv2 as much as a jumbo frame does, and waits behind one on each link.
_FEWER_PROBES = {"period_s": 0.5, "watch_interval_s": 1.0, "watch_timeout_s": 0.4}


class Bmv2Fabric(Fabric):
    default_rate_bps = 4_000_000
    default_mtu = 9000
    encapsulations = ("port-address", "address-pair")

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        self.manager = lab.daemon("tpm-manager")
        self.manager_file = lab.directory / "bmv2.yaml"

    @classmethod
    def check(cls, plan: LabPlan) -> None:
        super().check(plan)
        bmv2.find_program()
        bmv2.require_extra()

    @classmethod
    def scaled_settings(cls, plan: LabPlan) -> dict[str, Any]:
        scaled = super().scaled_settings(plan)
        probes_links = issubclass(scheme_type(plan.scheme.name).settings_type, GuardedSettings)
        return scaled | _FEWER_PROBES if probes_links else scaled

    def start(self) -> None:
        lab = self.lab
        self._plug_in()
        switches = {name: lab.daemon(bmv2.PROGRAM, name) for name in lab.topology.switches}
        for name, daemon in switches.items():
            plugs = {number: self._plug(Port(name, number)) for number in lab.topology.peers(name)}
            command = bmv2.command(*self._control(name), plugs, lab.directory)
            daemon.start(command, lab.fabric_namespace)

        self._describe({})
        tuning = ["--mtu", str(lab.plan.mtu), "--queue-bytes", str(lab.plan.queue_bytes)]
        self.manager.start(
            [sys.executable, "-m", "tpm.manager", "p4", self.manager_file, *tuning],
            lab.fabric_namespace,
        )

        def all_loaded() -> bool:
            for daemon in switches.values():
                if daemon.process is None:
                    daemon.wait_until(lambda: False, "start")  # which raises its last log line
            return self.manager.log.read_bytes().count(b"loaded the pipeline") >= len(switches)

        self.manager.wait_until(all_loaded, "load the switches")

    def set_rate(self, port: Port, rate_bps: int) -> None:
        if (manager := self.manager.process) is None:
            raise TpmError(f"the lab's tpm-manager has ended; see {self.manager.log}")
        self._describe(dict.fromkeys(self.lab.topology.link_at(port).ends, rate_bps))
        os.kill(manager.pid, signal.SIGHUP)

    def _control(self, switch: str) -> tuple[str, int]:
        device_id = self.lab.topology.switch_index[switch]
        return f"127.0.0.1:{_FIRST_GRPC_PORT + device_id}", device_id

    def _describe(self, new_rates_bps: dict[Port, int]) -> None:
        """Write the manager's topology: the lab's, with its present rates and our addresses."""
        topology = self.lab.topology
        links = tuple(
            replace(link, rate_bps=new_rates_bps.get(link.ends[0], self.lab.rate_bps(link)))
            for link in topology.links
        )
        control = {switch: Control(*self._control(switch)) for switch in topology.switches}
        draft = self.manager_file.with_suffix(f".{os.getpid()}")
        draft.write_text(dump_topology(replace(topology, links=links, control=control)))
        draft.replace(self.manager_file)

    def _plug(self, port: Port) -> str:
        return f"{self.lab.interface(port).name}b"

    def _plug_in(self) -> None:
        """Put an interface between BMv2 and each link, from which tc sends on a copy.

        A frame in a shaper's queue is charged to its sender's socket, and BMv2 sends by all ports
        from one thread. Cabled straight to its links, it would stall whenever one queue was long.
        What tc redirects on egress is a copy, which is charged to no one.
        """
        namespace, mtu = self.lab.fabric_namespace, self.lab.plan.mtu
        cables = {self._plug(port): name for port, name in self.lab.switch_interfaces.items()}

        def interfaces() -> Iterator[str]:
            for plug in cables:  # a veth has a carrier only while its peer, unused here, is up
                yield veth(LabInterface(namespace, plug), LabInterface(namespace, f"{plug}x"), mtu)
                yield from (f"link set {end} up" for end in (plug, f"{plug}x"))

        def filters() -> Iterator[str]:
            every_frame = "protocol all u32 match u32 0 0 action mirred"
            for plug, cable in cables.items():
                yield from (f"qdisc replace dev {name} clsact" for name in (plug, cable))
                yield f"filter add dev {plug} egress {every_frame} egress redirect dev {cable}"
                yield f"filter add dev {cable} ingress {every_frame} ingress redirect dev {plug}"

        batch("ip", namespace, interfaces())
        batch("tc", namespace, filters())
        # With offloads, libpcap makes room for frames of 64 kB, and so for only 30 of them.
        in_parallel(lambda plug: disable_offloads(LabInterface(namespace, plug)), cables)
