"""What a fleet's reports cost the broker and each host: python -m benchmarks.overlay_broker

The hosts are those of a fat-tree, and each runs the agent's `Sharing` against one real Mosquitto.
Each has an elephant, which it moves or replaces now and then. A few *watched* hosts have a process
each and the agent's own MQTT client. The crowd shares one process, so it has lighter clients, which
publish and answer as an agent does but only count the loads that they receive.
"""

import asyncio
import multiprocessing
import random
import re
import resource
import socket
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import fmean

import typer
from paho.mqtt.client import CallbackAPIVersion, Client

from benchmarks.operations import cpu_s, megabytes
from tests.edge.channels.brokers import mosquitto, until
from tests.support import wait_until
from tpm.edge.channels.mqtt_socket import KEEPALIVE_S, Message
from tpm.edge.overlay.links import receiver_link
from tpm.edge.overlay.messages import HealthReport, LoadReport
from tpm.edge.overlay.sharing import Sharing
from tpm.schemes.broker import BrokerSettings
from tpm.schemes.paths import MAX_TRACED_PATHS
from tpm.topology import load_topology, shortest_paths

FABRIC = load_topology("fattree:16")
RATE_BPS = 25 * 10**9
WATCHED_ELEPHANTS = (1, 4, 16)
PING = b"\xc0\x00"
ASK = re.compile(rb"(tpm/overlay/1/ask/[^{]+){}")


class LightConnection:
    """Stands in for `MqttConnection`. Paho writes its packets, and only `Ask`s are read."""

    connected = True

    def __init__(self, port, receive):
        self.received = 0
        self._receive, self._client = receive, Client(CallbackAPIVersion.VERSION2)
        self._client.connect("127.0.0.1", port, keepalive=60)
        self._socket = self._client.socket()
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        asyncio.get_running_loop().add_reader(self._socket, self._read)

    async def run(self):
        while True:
            await asyncio.sleep(KEEPALIVE_S)
            self._socket.send(PING)

    def subscribe(self, *filters):
        self._client.subscribe([(each, 0) for each in filters])

    def unsubscribe(self, *filters):
        self._client.unsubscribe(list(filters))

    def publish(self, message):
        return not self._client.publish(message.topic, message.payload).rc

    def _read(self):
        data = self._socket.recv(2**16)
        assert data, "the broker has closed a connection"
        self.received += data.count(b"tpm/overlay/")
        for topic in ASK.findall(data):
            self._receive(Message(topic.decode(), b"{}"))


class Host:
    def __init__(self, name, fleet, port, elephants=1, is_watched=False):
        self.counters, self._rng = Counter(), random.Random(f"{name}/{elephants}")
        self._name, self._fleet = name, fleet
        settings, sender = BrokerSettings(broker=f"mqtt://127.0.0.1:{port}"), f"{name}-{elephants}"
        sender += "-watched" * is_watched
        self.sharing = Sharing(
            settings, sender, RATE_BPS, lambda *_: None, lambda: None, self.counters
        )
        if not is_watched:
            self.sharing.connection = LightConnection(port, self.sharing._receive)
            self.sharing.connection.subscribe(self.sharing._topics.answers)
        self._paths = [self._new_peer() for _ in range(elephants)]
        self.links = set()

    async def run(self, change_s):
        """One change in two is a move. The other is an elephant to a new peer."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.sharing.run())
            while True:
                self._share()
                await asyncio.sleep(self._rng.expovariate(len(self._paths) / change_s))
                which = self._rng.randrange(len(self._paths))
                if self._rng.random() < 0.5:
                    self._rng.shuffle(self._paths[which])
                else:
                    self._paths[which] = self._new_peer()

    def _new_peer(self):
        """The links of each path to a peer, named by address as on numbered links."""
        while (peer := self._rng.choice(self._fleet)) == self._name:
            pass
        last = receiver_link("10.255.{}.{}".format(*divmod(FABRIC.host_index[peer], 256)))
        return [
            [*(address(port) for port in path.exits[1:-1]), last]
            for path in shortest_paths(FABRIC, self._name).sample(peer, MAX_TRACED_PATHS, self._rng)
        ]

    def _share(self):
        self.links = {link for paths in self._paths for path in paths for link in path}
        self.sharing.subscribe(
            {(kind, link) for kind in (LoadReport, HealthReport) for link in self.links}
        )
        counts = Counter(link for paths in self._paths for link in paths[0])
        self.sharing.set_own(
            {k: LoadReport(elephants=n, rate_bps=RATE_BPS) for k, n in counts.items()}
        )


def address(port):
    return "10.{}.{}.{}".format(*divmod(FABRIC.switch_index[port.node], 256), port.number)


def watch(fleet, port, elephants, change_s, begin_s, seconds):
    async def measure():
        host = Host(fleet[0], fleet, port, elephants, is_watched=True)
        running = asyncio.create_task(host.run(change_s))
        await until(lambda: host.sharing.connection.connected)
        await asyncio.sleep(begin_s - time.monotonic())
        before, before_s = host.counters["reports_received"], time.process_time()
        await asyncio.sleep(seconds)
        assert host.sharing.connection.connected and not running.done()
        received = (host.counters["reports_received"] - before) / seconds
        share = (time.process_time() - before_s) / seconds
        return (
            f"  a host with {elephants} elephants follows {len(host.links)} links, and receives "
            f"{received:.0f} reports/s for {share:.2%} of a core"
        )

    return asyncio.run(measure())


async def measure_fleet(fleet, port, broker_pid, watchers, change_s, seconds):
    crowd, running = [], []
    for name in fleet:
        crowd.append(Host(name, fleet, port))
        running.append(asyncio.create_task(crowd[-1].run(change_s)))
        await asyncio.sleep(0.003)  # so that their repeats are spread, as a real fleet's are

    def totals():
        sent = sum(host.counters["reports_sent"] for host in crowd)
        return sent, sum(host.sharing.connection.received for host in crowd), cpu_s(broker_pid)

    begin_s = time.monotonic() + 3
    watched = [
        watchers.submit(watch, fleet, port, elephants, change_s, begin_s, seconds)
        for elephants in WATCHED_ELEPHANTS
    ]
    await asyncio.sleep(begin_s - time.monotonic())
    before = totals()
    await asyncio.sleep(seconds)
    sent, received, share = ((b - a) / seconds for a, b in zip(before, totals(), strict=True))
    assert not any(task.done() for task in running)
    print(
        f"{len(fleet)} hosts: Mosquitto takes in {sent:.0f} reports/s and delivers {received:.0f}, "
        f"for {share:.1%} of a core and {megabytes(broker_pid):.0f} MB\n"
        f"  the mean host follows {fmean(len(host.links) for host in crowd):.0f} links, "
        f"sends {sent / len(fleet):.1f} reports/s and receives {received / len(fleet):.1f}"
    )
    for each in watched:
        print(await asyncio.wrap_future(each), flush=True)


def main(hosts: str = "250,500,1000", seconds: int = 10, change_s: float = 30):
    """`--change-s` is the mean time for which an elephant keeps its path."""
    resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)
    forking = multiprocessing.get_context("fork")
    for size in map(int, hosts.split(",")):
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        with (
            tempfile.TemporaryDirectory() as directory,
            mosquitto(Path(directory), port, "allow_anonymous true") as broker,
            ProcessPoolExecutor(len(WATCHED_ELEPHANTS), forking) as watchers,
        ):
            watchers.submit(int).result()  # they fork now, before the crowd has sockets
            wait_until(lambda port=port: is_listening(port))
            fleet = FABRIC.hosts[:size]
            asyncio.run(measure_fleet(fleet, port, broker.pid, watchers, change_s, seconds))


def is_listening(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


if __name__ == "__main__":
    typer.run(main)
