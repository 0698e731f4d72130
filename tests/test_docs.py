"""The manual's examples run, and its links lead somewhere."""

import os
import re
import subprocess

import pytest

from tests.labs import unique_name
from tests.pages import blocks, run_shell
from tests.support import CHECKOUT, needs_root, tpmctl
from tpm.edge.daemon.config import (
    BridgeFile,
    BridgeSection,
    OverlaySection,
    TenantsSection,
    load_config,
)
from tpm.lab.processes import search_path
from tpm.schemes.registry import SCHEMES, scheme_type
from tpm.topology import load_topology

DOCS = CHECKOUT / "docs"
PAGES = [
    CHECKOUT / "README.md",
    CHECKOUT / "CONTRIBUTING.md",
    CHECKOUT / "bmv2/README.md",
    *sorted(DOCS.rglob("*.md")),
]


def example(page, language):
    return blocks(DOCS / page, language)[0]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(CHECKOUT)))
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_every_key_and_setting_is_documented():
    manual = "".join(page.read_text() for page in PAGES)
    models = [BridgeFile, BridgeSection, TenantsSection, OverlaySection]
    models += (scheme_type(name).settings_type for name in SCHEMES)
    keys = {key for model in models for key in model.model_fields} - {
        "bridge",
        "tenants",
        "schemes",
    }
    assert {key for key in keys | set(SCHEMES) if f"`{key}`" not in manual} == set()


def test_the_map_of_the_p4_program_names_every_table_register_and_counter():
    source = "".join(file.read_text() for file in CHECKOUT.glob("p4src/*.p4"))
    names = re.findall(r"(?:table|(?:register|counter)<.*>\(.*\)) (\w+)(?: {|;)", source)
    page = (CHECKOUT / "bmv2/README.md").read_text()
    assert len(names) > 10 and [name for name in names if f"`{name}`" not in page] == []


def test_the_configuration_example_loads(tmp_path):
    (file := tmp_path / "agent.toml").write_text(example("configuration.md", "toml"))
    assert load_config(file).settings.elephant_bytes == 1_000_000


def test_the_topology_example_loads(tmp_path):
    (file := tmp_path / "site.yaml").write_text(example("topologies.md", "yaml"))
    assert [link.rate_bps for link in load_topology(file).links] == [10e9, 25e9, 10e9, 10e9]


def test_the_api_example_holds_and_the_public_names_exist():
    exec(example("api.md", "python"))
    for module, names in re.findall(
        r"^\| `(tpm\.\w+)` \|(.*)", (DOCS / "api.md").read_text(), re.M
    ):
        exec(f"from {module} import {', '.join(re.findall('`([A-Za-z_]+)`', names))}")


@pytest.mark.parametrize("page", ["adaptive.md", "dfsm.md", "simulator.md"])
def test_the_examples_that_need_no_root_run(page, tmp_path):
    assert "ecmp" in run_shell(example(page, "sh"), cwd=tmp_path)


@needs_root
def test_the_lab_example_runs():
    environment = os.environ | {"PATH": search_path(), "TPM_LAB": unique_name()}
    try:
        command = ["sh", "-e", "-c", example("lab.md", "sh")]
        assert "receiver" in subprocess.check_output(command, env=environment, text=True)
    finally:
        tpmctl("lab", "down", env=environment)
