"""Silent failures on the routed fabric. As root: python -m benchmarks.routed_failures --help"""

import argparse
import contextlib
import random
import time
from concurrent.futures import ThreadPoolExecutor
from statistics import median

from tests.edge.faults import dropping, pinging, sending
from tests.edge.overlay.routed import SmallFlows, blamed, counters, trace
from tests.labs import lab_of
from tests.support import wait_until
from tpm.lab.hosts import Host, hosts_of
from tpm.lab.links import links_between, set_carrier
from tpm.topology import shortest_paths
from tpm.units import parse_rate
from tpm.workload import load_workload

DEAD_S = 1.5


def spread(values_s):
    return f"median {median(values_s):.3f} s, worst {max(values_s):.3f} s"


def bijection(lab, seed):
    return load_workload(lab.topology, "bijection:other-pod", 10).transfers(seed)


def trace_both_ways(lab, pairs):
    ways = [way for pair in pairs for way in (pair, pair[::-1])] if hosts_of(lab) else []
    with ThreadPoolExecutor(16) as threads:
        list(threads.map(lambda way: trace(lab, *way), ways))


def locate(lab, arguments):
    """Each host pings one in another pod. Break links, until just those are named."""
    topology, rng = lab.topology, random.Random(arguments.seed)
    trunks = [(link.a, link.b) for link in topology.links if not topology.is_host(link.a)]
    rng.shuffle(trunks)
    cases = {
        "one dead link": [([link], {}) for link in trunks[: arguments.trials or None]],
        "two at once": [(trunks[i : i + 2], {}) for i in range(0, 6, 2)],
        "one way": [([link], {"one_way": True}) for link in trunks[6:9]],
        "large packets": [([link], {"larger_than_bytes": 1000}) for link in trunks[9:12]],
        "1% dropped": [([link], {"share": 0.01}) for link in trunks[12:15]],
    }
    pairs = [(each.source, each.destination) for each in bijection(lab, arguments.seed)]
    trace_both_ways(lab, pairs)
    with contextlib.ExitStack() as stack:
        for pair in pairs:
            stack.enter_context(pinging(lab, *pair, gap_s=0.2))
        time.sleep(3)
        for name, faults in cases.items():
            if arguments.case in name:
                times_s = [_time_to_locate(lab, links, fault) for links, fault in faults]
                right = [time_s for time_s in times_s if time_s is not None]
                print(f"{name}: {len(right)} of {len(faults)} named; {spread(right or [0])}")


def _time_to_locate(lab, links, fault):
    """The next fault need not wait for this one's hold to end, so older entries are let be."""
    wanted = {
        way for link in links for way in ([link] if "one_way" in fault else (link, link[::-1]))
    }
    wait_until(lambda: not wanted & blamed(lab).keys(), 120)
    allowed = wanted | blamed(lab).keys()
    with dropping(lab, *links, **fault):
        began_s = time.monotonic()
        while time.monotonic() - began_s < (90 if "share" in fault else 15):
            listed = blamed(lab)
            if wrong := listed.keys() - allowed:
                print(f"  {links}: blamed {[listed[link] for link in wrong]}, which is {wrong}")
                return None
            if wanted <= listed.keys():
                return time.monotonic() - began_s
            time.sleep(0.2)
    print(f"  {links}: named only {wanted & listed.keys()}")
    return None


def outage(lab, arguments):
    """Sixteen small flows between two tenants. Kill one link of their paths after another."""
    topology, rng = lab.topology, random.Random(arguments.seed)
    source, destination = topology.hosts[0], topology.hosts[-1]
    paths = shortest_paths(topology, source).to(destination)
    links = sorted({hop for p in paths for hop in zip(p.nodes[1:-2], p.nodes[2:-1], strict=True)})
    transfers = bijection(lab, arguments.seed) if arguments.loaded else []
    trace_both_ways(lab, [(source, destination)])
    gaps_s = []
    with (
        sending(lab, transfers) as load,
        SmallFlows(lab, source, destination, gap_s=arguments.gap) as flows,
    ):
        time.sleep(6 if transfers else 2)
        for link in rng.sample(links, min(len(links), arguments.trials or len(links))):
            flows.wait_for_all()
            with dropping(lab, link):
                died_s = time.monotonic()
                time.sleep(DEAD_S)
                gaps_s.append(flows.longest_gap_s(died_s))
            wait_until(lambda: not blamed(lab), 120)
            time.sleep(1 + rng.random())
        broken = sum(connection.broken for connection in load.connections)
    print(f"the longest wait for a reply, each link dead for {DEAD_S} s: {spread(gaps_s)}")
    print(" ".join(f"{gap_s:.3f}" for gap_s in gaps_s))
    print(f"{broken} of {len(load.connections)} TCP connections broke")


def calm(lab, arguments):
    """Full load and no fault, but for one host that is switched off halfway."""
    victim = Host(lab, lab.topology.hosts[-1])
    with sending(lab, bijection(lab, arguments.seed)) as load:
        for second in range(round(arguments.duration)):
            if second == arguments.duration // 2:
                victim.agent.stop()
                tor = lab.topology.tor_of(victim.name)
                set_carrier(lab, links_between(lab, victim.name, tor)[0], up=False)
            time.sleep(1)
        rate_bps = 8 * load.delivered_bytes / load.now_s
    victim.start_agent()
    total = counters(lab)
    print(
        f"{arguments.duration:.0f} s at {rate_bps / 1e6:.0f} Mbit/s: "
        f"{total['links_located']} links "
        f"blamed, {total['path_failures']} paths left, {total['trials']} trials, "
        f"{total['probes_sent']} probes, {total['moves']} moves"
    )


def main():
    experiments = {each.__name__: each for each in (locate, outage, calm)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=experiments)
    parser.add_argument("--topology", default="fattree:4")
    parser.add_argument("--scheme", default="adaptive")
    parser.add_argument("--rate", type=parse_rate, default="10M")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--trials", type=int, help="links to kill; by default all")
    parser.add_argument("--case", default="", help="of locate: only those with this in their name")
    parser.add_argument("--gap", type=float, default=0.02, help="of outage: between requests")
    parser.add_argument("--loaded", action="store_true", help="outage, under bijection traffic")
    parser.add_argument("--duration", type=float, default=600, help="of calm, in seconds")
    arguments = parser.parse_args()
    options = {"fabric": "routed", "rate_bps": arguments.rate, "seed": arguments.seed}
    with lab_of(arguments.topology, arguments.scheme, **options) as lab:
        experiments[arguments.experiment](lab, arguments)


if __name__ == "__main__":
    main()
