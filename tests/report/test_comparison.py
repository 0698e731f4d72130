import csv
import re
from html.parser import HTMLParser

from tests.sim.runs import simulate
from tpm.report.comparison import write_report
from tpm.sim.experiment import Contender, Experiment
from tpm.topology import Topology, load_topology
from tpm.topology.graph import cable
from tpm.workload import load_workload

HOSTS = "=1+1", "@<i>h"
SWITCHES = "<script>", r"$\oops$", "交换机"


class Reader(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.references = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.references += [value for key, value in attributes if key.endswith(("href", "src"))]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_page_stands_alone_and_names_stay_text(tmp_path):
    left, right, spine = SWITCHES
    links = cable([(HOSTS[0], left), (HOSTS[1], right), (left, spine), (right, spine)])
    topology = Topology("<b>&net", HOSTS, SWITCHES, links).with_default_rate(10**8)
    experiment = Experiment(load_workload(topology, "random", 2, "lognormal:11,2"))
    runs = [experiment.run(Contender.parse(s), n) for s in ("ecmp", "non-blocking") for n in (0, 1)]

    page = Reader(write_report(tmp_path, "A run", topology, runs, {"of": "<u>"}).read_text())
    assert page.tags.count("svg") == 4
    assert not {"script", "b", "i", "u", "link"} & set(page.tags)
    assert {*SWITCHES, "A run of <b>&net", "of: <u>"} <= set(page.texts)
    assert all(reference.startswith(("#", "data:")) for reference in page.references)

    with (tmp_path / "transfers.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert {row["src"] for row in rows} == {f"'{host}" for host in HOSTS}
    assert len(rows) == sum(len(run.outcomes) for run in runs)


def report(folder, *schemes):
    runs = [simulate(scheme, "stride:4", 6) for scheme in schemes]
    return write_report(folder, "A run", load_topology("fattree:4"), runs, {}).read_text()


def test_a_scheme_keeps_its_colour_whatever_it_is_compared_with(tmp_path):
    def colours(*schemes):
        legend = report(tmp_path, *schemes).partition('id="legend_1"')[2].partition("</svg>")[0]
        return {n: c for c, n in re.findall(r"stroke: (#\w+).*?>([\w-]+)</text>", legend, re.S)}

    first, second = colours("ecmp", "pvlb"), colours("non-blocking", "pvlb", "ecmp")
    assert first.items() < second.items()
    assert len(set(second.values())) == 3


def test_a_full_link_is_contended_only_where_flows_queue_for_it(tmp_path):
    report(tmp_path, "ecmp", "adaptive")
    with (tmp_path / "links.csv").open() as stream:
        rows = [row for row in csv.DictReader(stream) if not row["from"].startswith("h")]

    def count(scheme, column):
        return sum(float(row[column]) > 0.99 for row in rows if row["scheme"] == scheme)

    assert count("adaptive", "load") > count("ecmp", "load")
    assert count("ecmp", "queued") > count("adaptive", "queued") == 0
