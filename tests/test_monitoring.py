"""The shipped alert rules and dashboard are valid, and ask only for what agents serve."""

import json
import re
import tomllib
import urllib.request

import tomli_w
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.edge.overlay.routed import trace
from tests.edge.overlay.transfers import Transfer
from tests.labs import lab_of
from tests.support import CHECKOUT, needs_root, wait_until
from tpm.lab.hosts import Host
from tpm.lab.processes import run
from tpm.switches.namespace import call_in

ALERTS = CHECKOUT / "monitoring/alerts.yaml"


def dashboard_queries():
    panels = json.loads((CHECKOUT / "monitoring/dashboard.json").read_text())["panels"]
    queries = (target["expr"] for panel in panels for target in panel["targets"])
    return [query.replace("$__rate_interval", "1m").replace("$instance", ".*") for query in queries]


def scrape(host):
    """The names of the metrics, each with those of its labels."""

    def get():
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open("http://127.0.0.1:9469/metrics") as page:
            return page.read().decode()

    families = text_string_to_metric_families(call_in(host.namespace, get))
    return {sample.name: set(sample.labels) for family in families for sample in family.samples}


def test_promtool_accepts_the_rules_and_the_dashboards_queries(tmp_path):
    rules = [{"record": f"panel{n}", "expr": query} for n, query in enumerate(dashboard_queries())]
    (file := tmp_path / "rules").write_text(json.dumps({"groups": [{"name": "a", "rules": rules}]}))
    assert run(["promtool", "check", "rules", ALERTS, file]).count("SUCCESS") == 2


def test_a_failed_link_raises_one_alert_however_many_hosts_avoid_it(tmp_path):
    series = [
        {"series": f'tpm_agent_{name}{{instance="{host}"{labels}}}', "values": "1 1 1 1"}
        for host in ("h0", "h1")
        for name, labels in [("link_failed", ',link="10.0.0.1"'), ("avoided_links", "")]
    ]
    firing = {
        "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": "3m",
        "exp_samples": [{"labels": '{alertname="TpmLinkFailed"}', "value": 1}],
    }
    test = {"interval": "1m", "input_series": series, "promql_expr_test": [firing]}
    (file := tmp_path / "test").write_text(
        json.dumps({"rule_files": [str(ALERTS)], "tests": [test]})
    )
    assert "SUCCESS" in run(["promtool", "test", "rules", file])


@needs_root
def test_live_agents_serve_every_metric_and_label_that_is_asked_for():
    with lab_of("leafspine:2,2,1", "adaptive") as lab:
        served = scrape(Host(lab, "h0"))
    with lab_of("leafspine:2,2,1", "adaptive", fabric="routed") as lab:
        host = Host(lab, "h0")
        file = tomllib.loads(host.config_file.read_text()) | {"metrics": "127.0.0.1:9469"}
        host.config_file.write_text(tomli_w.dumps(file))
        host.agent.stop()
        host.start_agent()
        with Transfer(lab, "h0", "h1").start():
            trace(lab, "h0", "h1")
            wait_until(lambda: "tpm_agent_link_elephants" in scrape(host))
            served |= scrape(host)

    (group,) = yaml.safe_load(ALERTS.read_text())["groups"]
    for query in [*dashboard_queries(), *(rule["expr"] for rule in group["rules"])]:
        names = re.findall(r"\b(?:tpm_agent|process)_\w+", query)
        assert names or query.startswith("up{")
        assert set(names) <= served.keys(), query
        for label in re.findall(r"by \((\w+)\)", query):
            assert label in served[names[0]], query
