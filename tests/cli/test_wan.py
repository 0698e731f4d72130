import csv
from collections import Counter

import pytest

from tests.support import tpmctl, tpmctl_json

# A diamond from A to D, and a site that nothing reaches.
GRAPH = """graph [
  node [ id 0 label "A" ] node [ id 1 label "B" ] node [ id 2 label "=<b>C" ]
  node [ id 3 label "D" ] node [ id 4 label "Island" ]
  edge [ source 0 target 1 dist 200 ] edge [ source 1 target 3 dist 200 ]
  edge [ source 0 target 2 dist 2000 ] edge [ source 2 target 3 dist 2000 ]
]"""


@pytest.fixture
def command(tmp_path):
    def command(*rows, rate=("--rate", "12M")):
        (graph := tmp_path / "graph.gml").write_text(GRAPH)
        (demands := tmp_path / "demands.csv").write_text("\n".join(["src,dst,rate", *rows]))
        return "wan", graph, "--demands", demands, *rate

    return command


def results(*arguments):
    return {result["scheme"]: result for result in tpmctl_json(*arguments)["results"]}


def test_a_diamond_gives_the_latencies_and_entries_worked_by_hand(command):
    found = results(*command("A,D,12M"))
    # Half of each link is spare: two hops of 12,000 bits at 6 Mbit/s.
    assert [each["mean_latency_s"] for each in found.values()] == pytest.approx([0.004] * 5, 0.01)
    entries = {name: (each["flow_entries"], each["group_entries"]) for name, each in found.items()}
    assert entries == {
        "dfsm": (4, 1),
        "ecmp": (4, 1),
        "tunnels": (5, 1),
        "per-flow": (60, 0),
        "even": (4, 1),
    }
    shares = Counter()
    for hop in found["dfsm"]["hops"]:
        shares[hop["at"]] += hop["share"]
    assert shares == pytest.approx({"A": 1, "B": 1, "=<b>C": 1})


def test_with_propagation_a_light_pair_keeps_to_the_near_way(command):
    found = results(*command("A,D,6M"), "--propagation")
    assert [hop["to"] for hop in found["dfsm"]["hops"]] == ["B", "D"]
    assert found["dfsm"]["mean_latency_s"] == pytest.approx(0.004 + 0.002)


def test_overload_is_told_by_link_on_the_screen_and_in_the_report(command, tmp_path):
    output = tpmctl(*command("A,D,36M"), "--report", folder := tmp_path / "report").stdout
    assert "ecmp: A > B is overloaded with 18 Mbit/s, 150% of its rate" in output
    page = (folder / "report.html").read_text()
    assert "A &gt; B is overloaded" in page and "<b>" not in page and "<svg" in page
    with (folder / "results.csv").open() as stream:
        assert [row["mean_latency_s"] for row in csv.DictReader(stream)] == [""] * 5


def test_the_report_has_a_map_and_the_tables_units(command, tmp_path):
    tpmctl(*command("A,D,12M"), "--report", tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "<td>4 ms</td>" in page and ">4 ms</text>" in page
    assert ">Island</text>" in page.partition("<h2>Map</h2>")[2]


def test_no_plan_overloads_the_near_way_of_a_square_that_ecmp_fits(tmp_path):
    (square := tmp_path / "square.yaml").write_text(
        "version: 1\nrate: 1G\nswitches: [a, b, c, d]\nlinks:\n"
        "- {a: a, b: b, delay_s: 0.001}\n- {a: b, b: d, delay_s: 0.001}\n"
        "- {a: a, b: c, delay_s: 0.020}\n- {a: c, b: d, delay_s: 0.020}\n"
    )
    (demands := tmp_path / "demands.csv").write_text("src,dst,rate\na,d,1.5G\n")
    found = results("wan", square, "--demands", demands, "--propagation")
    assert found["ecmp"]["max_utilisation"] == 0.75
    assert [each["overloaded"] for each in found.values()] == [[]] * 5


@pytest.mark.parametrize(
    "arguments", [["jellyfish:201,4,201"], ["jellyfish:60,4,60", "--paths", 64]]
)
def test_a_plan_past_the_limit_is_refused(arguments):
    assert "limit of 200,000 paths" in tpmctl("wan", *arguments, "--rate", "1G", status=2).stderr


def test_without_demands_all_pairs_fill_ecmps_busiest_link_to_the_load():
    found = results("wan", "jellyfish:6,4,6", "--rate", "1G", "--load", 0.7)
    assert found["ecmp"]["max_utilisation"] == pytest.approx(0.7)
    assert len({(hop["src"], hop["dst"]) for hop in found["dfsm"]["hops"]}) == 30


@pytest.mark.parametrize(
    ("row", "options", "complaint"),
    [
        ("A,Z,1M", {}, "demands.csv, line 3: unknown site 'Z'"),
        ("A,Island,1M", {}, "demands.csv, line 3: no path leads from A to Island"),
        ("A,B,1M", {"rate": ()}, "has no rate with a unit; give --rate"),
    ],
)
def test_bad_input_is_named(command, row, options, complaint):
    assert complaint in tpmctl(*command("A,D,1M", row, **options), status=2).stderr


def test_reproduce_sets_our_figures_at_three_loads_beside_each_claim():
    claims = tpmctl_json("reproduce", "dfsm", "jellyfish:6,4,6", "--seeds", 1)["claims"]
    ours = {claim["figure"]: claim["ours"] for claim in claims}
    light, _, heavy = ours["latency over ECMP's"]
    assert heavy < light < 1.01
    assert all(ratio > 10 for ratio in ours["per-flow entries over DFSM's"])
