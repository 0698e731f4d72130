"""Graphs for the controller's schemes."""

from hypothesis import strategies as st

from tpm.topology import Topology
from tpm.topology.graph import cable
from tpm.workload.demands import Demand

RATE_BPS = 1_000_000
# The test bed of the re-routing paper.
PAPER = "AB AC BC BD BE CD CE DE DF EF"


def graph(links):
    """Switches named by one letter, from links like "AB BC"."""
    pairs = [tuple(link) for link in links.split()]
    switches = tuple(sorted({switch for pair in pairs for switch in pair}))
    return Topology("test", (), switches, cable(pairs)).with_default_rate(RATE_BPS)


def without(topology, links):
    gone = [set(link) for link in links.split()]
    kept = tuple(link for link in topology.links if {link.a, link.b} not in gone)
    return Topology("test", (), topology.switches, kept)


@st.composite
def graphs(draw):
    """Connected, and now and then with parallel links."""
    names = "ABCDEFGH"[: draw(st.integers(3, 8))]
    tree = [draw(st.sampled_from(names[:i])) + name for i, name in enumerate(names) if i]
    extra = draw(st.lists(st.permutations(names).map(lambda p: p[0] + p[1]), max_size=10))
    return graph(" ".join(tree + extra))


def demands_on(topology):
    pairs = st.permutations(topology.switches).map(lambda order: tuple(order[:2]))
    rates = st.dictionaries(pairs, st.integers(0, 2 * RATE_BPS), min_size=1, max_size=6)
    return rates.map(lambda rates: [Demand(*pair, rate) for pair, rate in rates.items()])
