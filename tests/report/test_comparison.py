import csv
from html.parser import HTMLParser

from tpm.report.comparison import write_report
from tpm.sim.experiment import Contender, Experiment
from tpm.topology import Topology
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
