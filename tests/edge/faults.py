"""Breaking a lab's links, and watching what agents and tenants make of it."""

import contextlib
import itertools
import re
import signal
import subprocess
import tempfile
import threading
from pathlib import Path

from tpm.lab.hosts import Host, hosts_of
from tpm.lab.links import set_loss
from tpm.lab.load import Load
from tpm.lab.processes import inside


@contextlib.contextmanager
def dropping(lab, *links, share=1.0, one_way=False, larger_than_bytes=0):
    """Each link is a pair of names, and `one_way` drops from the first to the second."""
    ports = [
        port
        for a, b in links
        for port in lab.topology.links_between(a, b)[0].ends
        if port.node == a or not one_way
    ]
    set_loss(lab, ports, share, larger_than_bytes)
    try:
        yield
    finally:
        set_loss(lab, ports, 0)


def listed(lab):
    """The links that each host holds to have failed, as sets of two names."""
    reports = (host.ask("status")["failed_links"] for host in hosts_of(lab))
    return [{frozenset((row["a"], row["b"])) for row in rows} for rows in reports]


def flows_of(lab, host, protocol):
    return [flow for flow in Host(lab, host).ask("flows")["flows"] if flow["protocol"] == protocol]


def crosses(flow, link):
    return set(link) in map(set, itertools.pairwise(flow["path"]))


@contextlib.contextmanager
def pinging(lab, source, destination, gap_s=0.02):
    """Ping steadily. Gives a function that lists when replies came, by `time.time`."""
    command = ["ping", "-D", "-i", str(gap_s), lab.tenant_address(destination)]
    with (
        tempfile.NamedTemporaryFile() as output,
        subprocess.Popen(inside(lab.tenant_namespace(source), command), stdout=output) as ping,
    ):

        def replies_s():
            text = Path(output.name).read_text()
            return [float(s) for s in re.findall(r"\[([\d.]+)] \d+ bytes from", text)]

        try:
            yield replies_s
        finally:
            ping.send_signal(signal.SIGINT)


@contextlib.contextmanager
def sending(lab, transfers, seed=0):
    """Run endless transfers in the background."""
    stop = threading.Event()

    def serve():
        while not stop.is_set() and not load.done:
            load.run_until(load.now_s + 0.2)

    with Load(lab, transfers, seed) as load:
        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield load
        finally:
            stop.set()
            thread.join()
