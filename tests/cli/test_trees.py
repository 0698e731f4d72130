from tests.support import tpmctl, tpmctl_json
from tpm.schemes.trees.plan import read_plan
from tpm.topology import load_topology


def test_trees_are_printed_written_and_drawn(tmp_path):
    plan, picture = tmp_path / "plan.json", tmp_path / "trees.svg"
    result = tpmctl_json("trees", "fattree:4", "--vlans", "10-19", "-o", plan, "--draw", picture)
    assert (result["coverage"], result["stretch"]) == (1, 1)
    assert [tree["vlan"] for tree in result["trees"]] == [10, 11, 12, 13]
    assert len({tuple(link) for tree in result["trees"] for link in tree["links"]}) == 32
    assert read_plan(plan, load_topology("fattree:4")).vlans == (10, 11, 12, 13)
    assert "VLAN 13" in picture.read_text()


def test_a_refused_range_leaves_the_plan_file_alone(tmp_path):
    plan = tmp_path / "plan.json"
    plan.write_text("the old plan")
    assert "too small" in tpmctl("trees", "fattree:4", "--vlans", "7", "-o", plan, status=2).stderr
    assert plan.read_text() == "the old plan"


def test_a_population_that_would_take_hours_to_rank_is_refused():
    assert "1000" in tpmctl("trees", "fattree:4", "--population", 10**8, status=2).stderr


def test_the_ends_of_a_link_are_told_apart_whatever_their_names_hold(tmp_path):
    (file := tmp_path / "site.yaml").write_text(
        "version: 1\nhosts: [hv1, hv2]\nswitches: [ams1-leaf-01, ams1-leaf-02]\nlinks:\n"
        "- {a: hv1, b: ams1-leaf-01}\n- {a: hv2, b: ams1-leaf-02}\n"
        "- {a: ams1-leaf-01, b: ams1-leaf-02}\n"
    )
    assert "ams1-leaf-01<->ams1-leaf-02" in tpmctl("trees", file).stdout
