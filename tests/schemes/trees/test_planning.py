import json
from dataclasses import replace

import pytest
from hypothesis import given

from tests.schemes.trees.test_genome import topologies
from tpm.errors import InputError
from tpm.schemes.trees.evolution import EvolutionSettings
from tpm.schemes.trees.plan import format_vlans, parse_vlans, read_plan, write_plan
from tpm.schemes.trees.planning import make_plan, structural_plan
from tpm.topology import load_topology

QUICK = EvolutionSettings(generations=3)
FATTREE = load_topology("fattree:4")


@pytest.mark.parametrize(
    ("source", "trees"),
    [
        *((f"fattree:{k}", k * k // 4) for k in (4, 6, 10, 16)),
        ("leafspine:8,4,2", 4),
        ("leafspine:3,7,1", 7),
        ("threetier", 4),
        ("clos:8,8", 8),
        ("star:3", 1),
    ],
)
def test_trees_cover_every_link_of_a_structured_fabric_with_shortest_paths(source, trees):
    plan, cover = make_plan(load_topology(source), search=QUICK)
    assert (len(plan.trees), cover.coverage, cover.stretch) == (trees, 1, 1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", ["20,4,8,2", "20,4,16,1", "35,6,10,2", "50,8,50,2"])
def test_trees_cover_jellyfish(shape, seed):
    _, cover = make_plan(load_topology(f"jellyfish:{shape},{seed}"), search=QUICK)
    assert cover.coverage >= 0.95


@given(topologies())
def test_a_plan_passes_its_own_check_beside_the_one_it_replaces(topology):
    old = structural_plan(topology)
    new, _ = make_plan(
        topology, search=EvolutionSettings(plain_start=True, generations=1), replaces=old
    )
    old.check(topology)
    new.check(topology)
    assert new.untagged == old.untagged
    before, after = old.links_by_vlan(), new.links_by_vlan()
    assert all(before[vlan] == after[vlan] for vlan in before.keys() & after.keys())


def test_too_few_vlans_are_refused_unless_less_coverage_is_accepted():
    with pytest.raises(InputError, match=r"10-11 is too small.*75.0%.*4 trees cover 100"):
        make_plan(FATTREE, range(10, 12), QUICK)
    with pytest.raises(InputError, match=r"less than the 90\.0% asked for"):
        make_plan(FATTREE, range(10, 12), QUICK, min_coverage=0.9)
    assert make_plan(FATTREE, range(10, 12), QUICK, min_coverage=0.7)[0].vlans == (10, 11)


def test_a_disconnected_topology_is_refused():
    links = tuple(link for link in FATTREE.links if link.a != "e7")
    with pytest.raises(InputError, match="no path leads from h0 to h14"):
        make_plan(replace(FATTREE, links=links))


@pytest.fixture
def file(tmp_path):
    write_plan(structural_plan(FATTREE), tmp_path / "plan.json")
    return tmp_path / "plan.json"


def test_a_plan_is_read_as_it_was_written_and_survives_a_change_of_rates(file):
    plan = read_plan(file, FATTREE.with_default_rate(10**9))
    assert plan.links_by_vlan() == structural_plan(FATTREE).links_by_vlan()


def test_a_plan_for_another_topology_is_refused(file):
    with pytest.raises(InputError, match=r"made for fattree:4.*fattree:6"):
        read_plan(file, load_topology("fattree:6"))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda plan: plan.update(version=2), "version 2 is unknown"),
        (lambda plan: plan.update(trees=[]), "trees: .*at least 1"),
        (lambda plan: plan["trees"][1].update(vlan=4095), r"trees\.1\.vlan"),
        (lambda plan: plan["trees"][1].update(vlan=100), "VLAN 100 has 2 trees"),
        (lambda plan: plan["trees"][1]["links"].pop(), "VLAN 101 does not join"),
        (lambda plan: plan["untagged"].extend(plan["trees"][1]["links"]), "untagged.*a loop"),
        (lambda plan: plan["untagged"].append(["a0", 9, "e0", 9]), "which the topology lacks"),
    ],
)
def test_an_edited_plan_is_refused_with_the_cause(file, spoil, cause):
    document = json.loads(file.read_text())
    spoil(document)
    file.write_text(json.dumps(document))
    with pytest.raises(InputError, match=cause):
        read_plan(file, FATTREE)


def test_vlan_ranges_are_read_and_written_as_operators_type_them():
    assert parse_vlans("100 - 103") == range(100, 104)
    assert format_vlans([7, 101, 100, 102, 200, 201]) == "7,100-102,200-201"
    for text in ("0-5", "9-3", "1-4095", "ten", "5-"):
        with pytest.raises(InputError):
            parse_vlans(text)


def test_a_fabric_too_large_for_trees_is_refused_at_once():
    with pytest.raises(InputError, match=r"6,912 links .* make one with `tpmctl trees`"):
        structural_plan(load_topology("fattree:24"))
    with pytest.raises(InputError, match="searched for up to 20,000"):
        make_plan(load_topology("fattree:36"))
