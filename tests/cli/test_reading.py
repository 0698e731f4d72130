"""What the commands make of users' files and units, and what they say about it."""

import json

import pytest
import yaml

from tests.reading import SAMPLES
from tests.support import tpmctl, tpmctl_json


def with_notes(*arguments):
    """Run a command among the samples. Its notes must be on standard error and in its JSON."""
    result = tpmctl(*arguments, "--json", cwd=SAMPLES)
    document = json.loads(result.stdout)
    printed = [line for line in result.stderr.splitlines() if line.startswith("note: ")]
    assert printed == [f"note: {text}" for text in document["notes"]]
    return document, "\n".join(document["notes"])


def test_a_bare_rate_gets_a_warning():
    _, notes = with_notes("topo", "show", "bare-rate.yaml")
    assert "line 2: the rate 10000 has no unit, so it is 10 kbit/s; Mbit/s was probably" in notes


def test_output_names_interfaces():
    assert "Ethernet1/2" in tpmctl("topo", "show", SAMPLES / "ifnames.yaml").stdout
    paths = tpmctl("topo", "paths", SAMPLES / "topology.dot", "hv1", "hv2").stdout
    assert "hv1:eth1 > leaf1:swp2 > hv2" in paths


def test_export_keeps_a_graphs_rate_and_delay():
    exported = yaml.safe_load(tpmctl("topo", "export", SAMPLES / "node-link-delay.json").stdout)
    assert (exported["links"][0]["rate"], exported["links"][0]["delay_s"]) == (10**11, 0.02)


def test_a_long_table_has_every_row_in_its_columns():
    _, heading, _, *rows = tpmctl("topo", "show", "fattree:10", "--rate", "1G").stdout.splitlines()
    assert len(rows) == 750
    assert {row.index("1 Gbit/s") for row in rows} == {heading.index("rate")}


def test_wan_says_what_the_rate_replaced_and_that_demands_are_random():
    arguments = "wan", "node-link-attrs.json", "--rate", "1G", "--propagation"
    document, notes = with_notes(*arguments)
    assert all(result["mean_latency_s"] > 0.005 for result in document["results"])
    assert "capacities of 3 edges (100 to 10,000) have no unit, so --rate replaces them" in notes
    assert "1 Gbit/s is taken for 3 links of 3" in notes
    assert "the demands are random" in notes
    assert "--rate" not in with_notes(*arguments, "--capacity-unit", "M")[1]


def test_wan_takes_an_sndlib_network_for_its_demands_too():
    document, notes = with_notes("wan", "sndlib-demands.xml", "--demands", "sndlib-demands.xml")
    assert (document["pairs"], document["results"][0]["max_utilisation"]) == (1, pytest.approx(0.2))
    assert "random" not in notes


def test_sim_prints_the_unit_that_it_took():
    arguments = "--schemes", "ecmp", "--duration", "100ms", "--traffic", "permutation"
    document, notes = with_notes("sim", "star:2", *arguments, "--sizes", "packets.cdf")
    assert document["duration_s"] == 0.1
    assert "packets of 1,460 bytes" in notes


@pytest.mark.parametrize(
    ("option", "complaint"),
    [("--duration", "--duration: 'soon' is not a time"), ("--size-unit", "takes a unit like")],
)
def test_a_wrong_unit_names_its_option(option, complaint):
    assert complaint in tpmctl("sim", "star:2", option, "soon", status=2).stderr


def test_json_has_notes_even_when_there_are_none():
    assert tpmctl_json("topo", "show", "star:2")["notes"] == []
