import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.schemes.controller.routing.graphs import graph
from tpm.report.layout import place_sites, short_labels


def in_a_row(names):
    return short_labels({name: (x, 0) for x, name in enumerate(names)})


def test_long_names_lose_what_they_share_and_keep_what_differs():
    assert list(in_a_row(["ams1-leaf-01", "ams1-leaf-02"]).values()) == [
        "ams1-leaf-01",
        "ams1-leaf-02",
    ]
    assert in_a_row(f"ams1-leaf-{n:02}" for n in range(12))["ams1-leaf-03"] == "…03"


@settings(derandomize=True, deadline=None)
@given(st.sets(st.text("ab…", min_size=1, max_size=30), min_size=1, max_size=24))
def test_labels_always_differ(names):
    assert len(set(in_a_row(names).values())) == len(names)


def test_a_ring_of_sites_is_drawn_without_crossings():
    places = place_sites(graph("AC CE EB BD DF FA"))
    sides = [math.dist(places[a], places[b]) for a, b in zip("ACEBDF", "CEBDFA", strict=True)]
    assert sides == pytest.approx([sides[0]] * 6, rel=0.02)
    assert math.dist(places["A"], places["B"]) == pytest.approx(2 * sides[0], rel=0.02)
