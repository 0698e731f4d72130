"""Silent failures in a lab of fattree:4. As root: python -m benchmarks.failures --help"""

import argparse
import itertools
import random
import time
from collections import Counter
from functools import partial
from statistics import median

from tests.edge.faults import crosses, dropping, flows_of, listed, pinging, sending
from tests.labs import lab_of
from tests.support import wait_until
from tpm.lab.hosts import hosts_of
from tpm.units import parse_rate
from tpm.workload import load_workload

PATIENCE_S = 30


def bijection(lab, seed):
    return load_workload(lab.topology, "bijection", 10).transfers(seed)


def spread(values_s):
    return f"median {median(values_s):.2f} s, worst {max(values_s):.2f} s"


def locate(lab, arguments):
    """Break links of an idle fabric, until every host lists them and no other."""
    topology, rng = lab.topology, random.Random(arguments.seed)
    trunks = [(link.a, link.b) for link in topology.links if not topology.is_host(link.a)]
    rng.shuffle(trunks)
    cases = {
        "one dead link": [([link], {}) for link in trunks],
        "two at once": [(trunks[i : i + 2], {}) for i in range(0, 6, 2)],
        "a fifth dropped": [([link], {"share": 0.2}) for link in trunks[6:9]],
        "one way": [([link], {"one_way": True}) for link in trunks[9:12]],
    }
    for name, faults in cases.items():
        times_s = [_time_to_locate(lab, links, fault) for links, fault in faults]
        right = [time_s for time_s in times_s if time_s is not None]
        print(f"{name}: {len(right)} of {len(faults)} located; all hosts knew: {spread(right)}")


def _time_to_locate(lab, links, fault):
    """The next fault need not wait for this one's hold to end, so older entries are let be."""
    wanted = set(map(frozenset, links))
    wait_until(lambda: not wanted & set().union(*listed(lab)), PATIENCE_S)
    allowed = wanted.union(*listed(lab))
    with dropping(lab, *links, **fault):
        began_s = time.monotonic()
        while time.monotonic() - began_s < PATIENCE_S:
            tables = listed(lab)
            if wrong := set().union(*tables) - allowed:
                print(f"  {links}: blamed {[sorted(link) for link in wrong]}")
                return None
            if all(wanted <= table for table in tables):
                return time.monotonic() - began_s
            time.sleep(0.1)
    print(f"  {links}: not found")
    return None


def outage(lab, arguments):
    """Kill each link of a ping's path in turn, then repair it."""
    hosts = lab.topology.hosts
    with sending(lab, bijection(lab, arguments.seed) if arguments.loaded else []) as load:
        trials = [
            _one_outage(lab, hosts[trial % 16], hosts[trial % 16 - 8], hop=1 + trial % 4)
            for trial in range(arguments.trials)
        ]
        broken = sum(connection.broken for connection in load.connections)
    left_s, gaps_s, returns_s = zip(*trials, strict=True)
    print(f"the last flow left the link: {spread(left_s)}")
    print(f"the longest wait for a ping's reply: {spread(gaps_s)}")
    print(f"the repaired link carried a flow again: {spread(returns_s)}")
    print(f"{broken} of {len(load.connections)} TCP connections broke")


def _one_outage(lab, source, destination, hop):
    def ping_flow():
        flows = flows_of(lab, source, "icmp")
        return next((flow for flow in flows if flow["host"] == destination), None)

    with pinging(lab, source, destination) as replies_s:
        time.sleep(1.5)
        link = wait_until(ping_flow)["path"][hop : hop + 2]
        users = [host for host in hosts_of(lab) if _sends_over(host, link)]
        before = len(replies_s())
        with dropping(lab, link):
            died_s = time.monotonic()
            time.sleep(1.5)
            last = len(replies_s())
            wait_until(lambda: len(replies_s()) > last)
            left_s = max(wait_until(partial(_listed_at_s, host, link)) for host in users) - died_s
        repaired_s = time.monotonic()
        gap_s = max(b - a for a, b in itertools.pairwise(replies_s()[before - 1 :]))
        wait_until(lambda: crosses(ping_flow(), link))
        return_s = time.monotonic() - repaired_s
    wait_until(lambda: not any(listed(lab)))
    return left_s, gap_s, return_s


def _sends_over(host, link):
    return any(flow["rate_bps"] and crosses(flow, link) for flow in host.ask("flows")["flows"])


def _listed_at_s(host, link):
    """When the host listed the link, which is when it moved its flows."""
    rows = host.ask("status")["failed_links"]
    ages_s = (row["age_s"] for row in rows if {row["a"], row["b"]} == set(link))
    return next((time.monotonic() - age_s for age_s in ages_s), None)


def calm(lab, arguments):
    """Full load and no fault."""
    with sending(lab, bijection(lab, arguments.seed)) as load:
        time.sleep(arguments.duration)
        rate_bps = 8 * load.delivered_bytes / load.now_s
    total = Counter()
    for host in hosts_of(lab):
        status = host.ask("status")
        total.update(status["counters"] | status["failure_counters"])
    print(
        f"{arguments.duration:.0f} s at {rate_bps / 1e6:.0f} Mbit/s: {total['located']} links "
        f"blamed, {total['searches']} searches, {total['probes_lost']} of "
        f"{total['probes_sent']} probes timed out"
    )


def main():
    experiments = {each.__name__: each for each in (locate, outage, calm)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=experiments)
    parser.add_argument("--scheme", default="adaptive")
    parser.add_argument("--rate", type=parse_rate, default="10M")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--trials", type=int, default=8, help="of outage")
    parser.add_argument("--loaded", action="store_true", help="outage, under bijection traffic")
    parser.add_argument("--duration", type=float, default=300, help="of calm, in seconds")
    arguments = parser.parse_args()
    with lab_of("fattree:4", arguments.scheme, rate_bps=arguments.rate) as lab:
        experiments[arguments.experiment](lab, arguments)


if __name__ == "__main__":
    main()
