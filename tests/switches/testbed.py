"""Real `simple_switch_grpc` processes on a rig's cables, as a testbed's owner would start them."""

import asyncio
import shutil
import subprocess
from dataclasses import replace
from importlib.util import find_spec

import pytest

from tests.support import wait_until
from tests.switches.rig import interface
from tpm.switches import bmv2
from tpm.topology import Control, Port, dump_topology

needs_extra = pytest.mark.skipif(not find_spec("p4runtime_sh"), reason="the extra bmv2 is absent")
needs_bmv2 = pytest.mark.skipif(
    not shutil.which(bmv2.PROGRAM) or not find_spec("p4runtime_sh"),
    reason=f"{bmv2.PROGRAM} is not on PATH, or the extra bmv2 is absent",
)


class Bmv2Switches:
    """They listen on Unix sockets, which a test can reach from outside their namespace."""

    def __init__(self, topology, namespace, directory, tuning):
        control = {
            switch: Control(f"unix:{directory}/{switch}", index)
            for switch, index in topology.switch_index.items()
        }
        self.topology = replace(topology, control=control)
        self.file = directory / "topology.yaml"
        self.file.write_text(dump_topology(self.topology))
        self.processes = {}
        self._namespace, self._directory, self._tuning = namespace, directory, tuning

    def __enter__(self):
        try:
            for switch in self.topology.switches:
                self.start(switch)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for switch in list(self.processes):
            self.kill(switch)

    def start(self, switch):
        control = self.topology.control[switch]
        ports = {n: interface(Port(switch, n)) for n in self.topology.peers(switch)}
        command = bmv2.command(control.grpc, control.device_id, ports, self._directory)
        with (self._directory / f"{switch}.log").open("a") as log:
            inside = ["ip", "netns", "exec", self._namespace, *command]
            self.processes[switch] = subprocess.Popen(inside, stdout=log)
        wait_until((self._directory / switch).exists)

    def kill(self, switch):
        process = self.processes.pop(switch)
        process.kill()
        process.wait()
        (self._directory / switch).unlink(missing_ok=True)

    def program(self, topology=None):
        from tpm.manager.p4_switches import program_all, targets_of

        targets = targets_of(topology or self.topology, self._tuning)
        # A switch takes a moment to notice that the last client has left.
        _, failed = asyncio.run(program_all(targets, wait_s=30))
        assert not failed

    def set_rate(self, port, rate_bps):
        changed = self.topology.link_at(port)
        links = (replace(x, rate_bps=rate_bps) if x == changed else x for x in self.topology.links)
        self.program(replace(self.topology, links=tuple(links)))

    def counters(self, switch):
        from tpm.switches.p4runtime import connect

        async def read(control):
            async with connect(control.grpc, control.device_id) as session:
                return await session.counters(self.topology.peers(switch))

        return asyncio.run(read(self.topology.control[switch]))
