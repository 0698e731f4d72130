import csv
import json

import pytest
from typer.testing import CliRunner

from tests.support import tpmctl_json
from tpm.cli.main import app
from tpm.errors import InputError


def in_process(*arguments):
    """Spares each test the seconds that a new process takes to load the compiled code."""
    return CliRunner().invoke(app, [*map(str, arguments), "--jobs", "1", "--json"])


def test_each_scheme_is_a_share_of_non_blocking_with_an_interval_and_a_report(tmp_path):
    options = "--schemes", "ecmp,adaptive", "--duration", 8, "--seeds", 3, "--jobs", 1
    results = tpmctl_json("sim", "fattree:4", *options, "--report", tmp_path / "new")["results"]
    ecmp, adaptive, bound = results
    assert ecmp["throughput_bps"] < adaptive["throughput_bps"] <= bound["throughput_bps"] + 1
    assert bound["throughput_bps"] == pytest.approx(16e9)
    assert ecmp["ci95"]["share_of_non_blocking"] > 0 and ecmp["mean_fct_s"] is None
    with (tmp_path / "new" / "results.csv").open() as stream:
        rows = [(row["scheme"], float(row["throughput_bps"])) for row in csv.DictReader(stream)]
    assert rows == [(each["scheme"], each["throughput_bps"]) for each in results]


def test_slow_links_get_the_labs_timers():
    options = "--schemes", "dard", "--rate", "10M", "--duration", 1
    settings = json.loads(in_process("sim", "fattree:4", *options).stdout)["settings"]
    assert settings["dard"]["elephant_age_s"] < 10


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--schemes", "mptcp"], "tpmctl bench"),
        (["--schemes", "hedera-sa:period_s=0"], "period_s"),
        (["--link", "e0,c0=down"], "no link joins e0 and c0"),
        (["--link", "e0,a0=down@99"], "raise --duration"),
        (["--duration", "86400", "--schemes", "ecmp:period_s=0.001"], "the limit is"),
        (["--fabric", "routed", "--schemes", "dard"], "needs a topology"),
        (["--fabric", "routed", "--schemes", "hedera-sa"], "programs switches"),
        (["--fabric", "routed", "--link", "e0,a0=down@1"], "no routed link can go down"),
        (["--no-broker"], "needs --fabric routed"),
        (["--report", __file__], "it is a file"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, cause):
    error = in_process("sim", "fattree:4", *arguments).exception
    assert isinstance(error, InputError) and cause in str(error)


@pytest.mark.parametrize(
    "arguments",
    [
        ["tpm", "--duration", 0.1],
        ["dard", "--largest", 4, "--duration", 2],
        ["pflbs", "--arity", 4, "--duration", 0.5],
    ],
)
def test_a_papers_claims_stand_beside_our_figures(arguments):
    claims = json.loads(in_process("reproduce", *arguments, "--seeds", 1).stdout)["claims"]
    assert len({claim["ours"] for claim in claims if claim["verdict"]}) > 3
    assert all((claim["claimed"] is None) == (claim["verdict"] is None) for claim in claims)


def test_a_schemes_name_may_be_in_capitals():
    options = "--schemes", "ECMP,ecmp,Hedera-GFF", "--duration", 1
    results = json.loads(in_process("sim", "fattree:4", *options).stdout)["results"]
    assert [each["scheme"] for each in results][:3] == ["ecmp", "hedera-gff", "non-blocking"]
