import math
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tpm.sim.network import Network
from tpm.topology import Port, load_topology, shortest_paths


def progressive_filling(routes, capacities):
    """The textbook's max-min fair rates, worked out from nothing."""
    rates, left = {}, dict(enumerate(capacities))
    while waiting := [flow for flow in routes if flow not in rates]:
        users = {link: [f for f in waiting if link in routes[f]] for link in left}
        share, full = min((left[link] / len(flows), link) for link, flows in users.items() if flows)
        for flow in users[full]:
            rates[flow] = share
            for link in routes[flow]:
                left[link] -= share
    return rates


@given(st.integers(0, 10**6))
def test_rates_stay_max_min_fair_as_flows_and_links_change(seed):
    rng = random.Random(seed)
    network = Network(load_topology("star:5", 1000))
    capacities, routes = [1000] * 10, {}
    for step in range(60):
        route = np.array(rng.sample(range(10), rng.randint(1, 4)))
        action = rng.choice(["start", "start", "move", "end", "link"]) if routes else "start"
        if action == "start":
            routes[network.start(route, math.inf, float(step))] = route.tolist()
        elif action == "move":
            network.move(slot := rng.choice(list(routes)), route, float(step))
            routes[slot] = route.tolist()
        elif action == "end":
            network.end(slot := rng.choice(list(routes)), float(step))
            del routes[slot]
        else:
            link, rate = rng.randrange(10), rng.choice([0, 300, 1000, 2500])
            network.set_link(network.ports[link], rate, rate > 0, float(step))
            capacities[link] = rate
        rates = {slot: network.rate_bps(slot) for slot in routes}
        assert rates == pytest.approx(progressive_filling(routes, capacities), abs=0.5)


def test_flows_end_in_order_and_leave_their_share_to_the_rest():
    topology = load_topology("star:4", 8000)
    network = Network(topology)
    for source, size_bytes in [("h0", 3000), ("h1", 1000), ("h2", 2000)]:
        path = shortest_paths(topology, source).nth("s0", 0)
        network.start(network.route(path, "h3"), size_bytes, 0.0)
    ends = []
    while network.next_end_s < math.inf:
        ends.append((network.next_to_end, network.next_end_s))
        network.end(*ends[-1])
    assert ends == [(1, pytest.approx(3)), (2, pytest.approx(5)), (0, pytest.approx(6))]
    assert network.delivered_bits(7.0) == pytest.approx(48_000)
    assert network.link_bits(7.0)[network.numbers[Port("s0", 3)]] == pytest.approx(48_000)
