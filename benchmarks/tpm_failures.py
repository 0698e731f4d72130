"""How `tpm` bears dead links and a dead broker, in a lab of fattree:4.

As root: python -m benchmarks.tpm_failures
"""

import contextlib
import itertools
import random
import signal
import time
from collections import Counter
from statistics import median

from tests.edge.faults import crosses, dropping, sending
from tests.labs import lab_of
from tests.streams import Stream
from tests.support import wait_until
from tpm.lab.broker import Broker
from tpm.lab.hosts import hosts_of
from tpm.workload import load_workload

LINKS, OUTAGES = 5, 3
OUTAGE_S = 4
"""Long enough for every host to forget the others' counts."""


def seconds_until(condition):
    began_s = time.monotonic()
    wait_until(condition)
    return time.monotonic() - began_s


def spread(values_s):
    return f"median {median(values_s):.2f} s, worst {max(values_s):.2f} s of {len(values_s)}"


def dead_links(lab):
    """Under bijection traffic, kill links in use, and wait until no flow crosses them."""
    hosts, rng, times_s = hosts_of(lab), random.Random(0), []

    def flows(hosts):
        return [flow for host in hosts for flow in host.ask("flows")["flows"]]

    with sending(lab, load_workload(lab.topology, "bijection", 10).transfers(0)):
        time.sleep(2)
        for _ in range(LINKS):
            used = {
                link for flow in flows(hosts) for link in itertools.pairwise(flow["path"][1:-1])
            }
            link = rng.choice(sorted(used))

            def is_clear(link=link):
                time.sleep(0.05)
                return not any(crosses(flow, link) for flow in flows(hosts))

            with dropping(lab, link):
                times_s.append(seconds_until(is_clear))
            wait_until(lambda: not any(host.ask("status")["blacklists"] for host in hosts))
    print(f"every flow has left a silently dead link: {spread(times_s)}")


def dead_broker(lab):
    """Kill the broker under datagrams that fill no link, and start flows while it is away."""
    hosts, broker, times_s, streams = hosts_of(lab), Broker(lab).daemon, [], []
    names = lab.topology.hosts

    def counts_are_true():
        reports = [host.ask("status") for host in hosts]
        flows = +Counter({report["host"]: report["flows"] for report in reports})
        return all(report["counted_flows"] == flows for report in reports)

    with contextlib.ExitStack() as stack:

        def start_flows(stride):
            for pair in zip(names[::2], (names[stride:] + names[:stride])[::2], strict=True):
                streams.append(stack.enter_context(Stream(lab, *pair)))

        start_flows(8)
        for outage in range(OUTAGES):
            wait_until(counts_are_true)
            broker.stop(signal.SIGKILL)
            start_flows(3 + outage)
            time.sleep(OUTAGE_S)
            assert not counts_are_true()
            broker.resume()
            times_s.append(seconds_until(counts_are_true))
    lost, sent = (sum(getattr(stream, key) for stream in streams) for key in ("lost", "sent"))
    print(f"{lost} of {sent} datagrams were lost while the broker died and came back")
    print(f"all hosts' counts equal the flows after its return: {spread(times_s)}")


if __name__ == "__main__":
    with lab_of("fattree:4", "tpm") as lab:
        dead_broker(lab)
        dead_links(lab)
