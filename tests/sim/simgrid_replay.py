"""Replays flows over fixed links in SimGrid's plain max-min model. Debian's own Python runs this.

Reads {"rates_bps": [...], "flows": [[start_s, bytes, [link, ...]], ...]} from standard input, with
the flows in the order of their starts, and prints their completion times and the CPU time.
"""

import json
import sys
import time

import simgrid

IS_4 = hasattr(simgrid.NetZone, "add_netzone_full")
MODEL = {
    "network/model": "CM02",
    "network/crosstraffic": "0",
    "network/TCP-gamma": "0",
    "network/weight-S": "0",
    "precision/timing" if IS_4 else "surf/precision": "1e-12",
}


class Fabric3:
    """A full zone, in the words of SimGrid 3."""

    def __init__(self, _):
        self.zone = simgrid.NetZone.create_full_zone("fabric")
        self.add_link, self.add_host = self.zone.create_link, self.zone.create_host
        self.add_actor = simgrid.Actor.create

    def add_route(self, source, sink, links):
        self.zone.add_route(source.netpoint, sink.netpoint, None, None, links, False)


class Fabric4:
    def __init__(self, engine):
        self.zone = engine.netzone_root.add_netzone_full("fabric")
        self.add_link, self.add_host = self.zone.add_link, self.zone.add_host
        self.add_actor = engine.add_actor

    def add_route(self, source, sink, links):
        self.zone.add_route(source, sink, links, False)


def main():
    job = json.load(sys.stdin)
    flags = [f"--cfg={key}:{value}" for key, value in MODEL.items()]
    engine = simgrid.Engine(["replay", "--log=root.thres:error", *flags])
    fabric = (Fabric4 if IS_4 else Fabric3)(engine)
    links = [
        simgrid.LinkInRoute(fabric.add_link(f"link{n}", rate_bps / 8).seal())
        for n, rate_bps in enumerate(job["rates_bps"])
    ]
    # SimGrid has one route for a pair of hosts, so each route gets a pair of its own: from a grid,
    # since a full zone's table grows with the square of its hosts.
    routes = list(dict.fromkeys(tuple(route) for _, _, route in job["flows"]))
    side = int(len(routes) ** 0.5) + 1
    hosts = [fabric.add_host(f"host{n}", 1e9).seal() for n in range(2 * side)]
    pairs = {route: (hosts[n // side], hosts[side + n % side]) for n, route in enumerate(routes)}
    for route, (source, sink) in pairs.items():
        fabric.add_route(source, sink, [links[n] for n in route])
    fabric.zone.seal()

    times_s = []

    def send():
        transfers = []
        for start_s, size_bytes, route in job["flows"]:
            simgrid.this_actor.sleep_until(start_s)
            transfers.append(simgrid.Comm.sendto_async(*pairs[tuple(route)], size_bytes))
        for transfer, (start_s, _, _) in zip(transfers, job["flows"], strict=True):
            transfer.wait()
            times_s.append(transfer.finish_time - start_s)

    fabric.add_actor("sender", hosts[0], send)
    began_s = time.process_time()
    engine.run()
    json.dump({"fct_s": times_s, "cpu_s": time.process_time() - began_s}, sys.stdout)
    sys.stdout.flush()


if __name__ == "__main__":
    main()
