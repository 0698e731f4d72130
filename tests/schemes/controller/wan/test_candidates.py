from itertools import islice, pairwise, permutations

import networkx as nx
from hypothesis import given, settings

from tests.schemes.controller.routing.graphs import graphs
from tpm.schemes.controller.routing.route import Pair
from tpm.schemes.controller.wan.candidates import Candidates


@settings(max_examples=40, derandomize=True, deadline=None)
@given(graphs())
def test_the_search_finds_the_paths_that_networkx_finds_shortest_first(topology):
    reference = nx.Graph((link.a, link.b) for link in topology.links)
    for pair in islice(permutations(topology.switches, 2), 0, None, 5):
        found = list(Candidates(topology, 5).shortest_first(*pair))
        assert sorted(found) == sorted(map(tuple, nx.all_simple_paths(reference, *pair)))
        assert found == sorted(found, key=len)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(graphs())
def test_a_pairs_candidates_form_no_cycle(topology):
    candidates = Candidates(topology, 8)
    for pair in permutations(topology.switches, 2):
        paths = candidates[Pair(*pair)]
        assert {(path[0], path[-1]) for path in paths} == {pair}
        assert nx.is_directed_acyclic_graph(nx.DiGraph(h for p in paths for h in pairwise(p)))
