"""Each tutorial's commands run as they are written. tests/switches has the BMv2 testbed's."""

import re
import subprocess
import sys

import pytest

from tests.labs import unique_name
from tests.pages import assert_shown, blocks, run_shell
from tests.support import needs_root, tpmctl


@pytest.fixture
def follow(tmp_path, monkeypatch):
    monkeypatch.setenv("TPM_LAB", unique_name())
    yield lambda page: run_shell("".join(blocks(page, "sh")), "timeout", "280", cwd=tmp_path)
    tpmctl("lab", "down")


@needs_root
def test_beside_ovn_flows_collide_are_parted_and_the_agents_come_off(follow):
    printed = follow("docs/tutorials/ovn.md")
    assert "shares the link" in printed
    assert printed.count("took the tc programs off uplink0") == 3


@needs_root
def test_the_vlan_fabric_is_planned_as_shown_and_carries_traffic(follow):
    page = "docs/tutorials/vlan-trees.md"
    printed = follow(page)
    assert_shown(page, printed, varying="^$")
    assert "leaf0 port swp3 to spine0: VLANs 100; untagged passes" in printed
    assert "leaf0 port swp4 to spine1: VLANs 101; untagged blocked" in printed
    assert "is valid: h0 runs tpm" in printed


def test_a_scheme_of_ones_own_lands_between_ecmp_and_adaptive():
    program = "".join(blocks("docs/tutorials/own-scheme.md", "python"))
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    ecmp, own, adaptive = map(float, re.findall(r" ([\d.]+) Gbit/s", printed))
    assert 1.2 * ecmp < own < adaptive <= 16
