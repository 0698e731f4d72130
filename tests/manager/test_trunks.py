"""`tpm-manager trees` against real OVS bridges."""

import json
import os
import signal
import subprocess
import sys
from dataclasses import replace
from functools import partial

import pytest

from tests.certificates import issue
from tests.labs import lab_of
from tests.streams import Stream
from tests.support import needs_root, wait_until
from tpm.lab.bridges import MANAGED_FILE
from tpm.lab.fabrics.learning import PLAN_FILE
from tpm.lab.hosts import hosts_of
from tpm.lab.openvswitch import OpenVSwitch
from tpm.lab.processes import inside
from tpm.schemes.trees.plan import Tree, read_plan, write_plan
from tpm.schemes.trees.planning import structural_plan
from tpm.topology import load_topology


def manage(*arguments, status=0, namespace=None):
    command = [sys.executable, "-m", "tpm.manager", "trees", *map(str, arguments)]
    result = subprocess.run(inside(namespace, command), capture_output=True, text=True, check=False)
    assert result.returncode == status, result.stderr
    assert "Traceback" not in result.stderr
    return result.stderr if status else result.stdout


@pytest.fixture(scope="module")
def lab():
    with lab_of("leafspine:2,2,1", "tpm", fabric="ovs") as lab:
        yield lab


@pytest.fixture
def managed(lab):
    return lab.directory / MANAGED_FILE


def trunks(lab):
    table = OpenVSwitch(lab).vsctl(
        ["--columns=name,trunks list Port"], "--format=csv", "--data=bare"
    )
    return dict(line.split(",") for line in table.splitlines()[1:])


def test_other_switches_vlans_are_printed():
    assert "l0 port 2 to s1: VLANs 101; untagged blocked" in manage("leafspine:2,2,1")
    ports = json.loads(manage("fattree:4", "--json"))["ports"]
    assert len(ports) == 80 and not any(port["installed"] for port in ports)


@needs_root
def test_applying_twice_changes_nothing_and_the_sites_own_vlans_stay(lab, managed):
    ovs = OpenVSwitch(lab)
    ovs.vsctl(["set Port s0p2 trunks=55"])
    assert "changed 1 ports" in manage(managed, lab.directory / PLAN_FILE, "--prune")
    assert trunks(lab)["s0p2"].split()[0] == "55" and len(trunks(lab)["s0p2"].split()) == 2
    serial = ovs.vsctl(["get Open_vSwitch . next_cfg"])
    assert "changed 0 ports" in manage(managed, lab.directory / PLAN_FILE)
    assert ovs.vsctl(["get Open_vSwitch . next_cfg"]) == serial
    ovs.vsctl(["remove Port s0p2 trunks 55"])


@needs_root
def test_what_cannot_be_installed_is_refused_and_the_trees_stay(lab, managed, tmp_path):
    before, file, plan = trunks(lab), tmp_path / "plan.json", read_plan(lab.directory / PLAN_FILE)
    write_plan(structural_plan(load_topology("fattree:4")), file)
    assert "made for fattree:4" in manage(managed, file, status=2)

    first, second = plan.trees
    swapped = Tree(first.vlan, second.links), Tree(second.vlan, first.links)
    write_plan(replace(plan, trees=swapped), file)
    assert "--replaces" in manage(managed, file, status=2)

    write_plan(replace(plan, trees=(Tree(900, first.links),)), file)
    topology = tmp_path / "topology.yaml"
    for old, new, cause in [
        ("datapath_id: 4", "datapath_id: 9", "has no bridge"),
        ("db.sock", "none.sock", "no OVSDB server answers"),
        (OpenVSwitch(lab).remote, "ssl:127.0.0.1:1", "needs --private-key"),
        (OpenVSwitch(lab).remote, "db.sock", "no OVSDB address"),
    ]:
        topology.write_text(new.join(managed.read_text().rsplit(old, 1)))
        assert cause in manage(topology, file, status=2)
    assert trunks(lab) == before


@needs_root
def test_a_new_plan_replaces_the_old_host_by_host_and_no_packet_is_lost(lab, managed):
    file = lab.directory / PLAN_FILE
    old = read_plan(file)
    trees = tuple(Tree(tree.vlan + 100, tree.links) for tree in old.trees)
    write_plan(new := replace(old, trees=trees), file)
    with Stream(lab, "h0", "h1") as there, Stream(lab, "h1", "h0") as back:
        assert "VLANs 100-101 are of earlier plans" in manage(managed, file)
        for host in hosts_of(lab):
            os.kill(host.agent.process.pid, signal.SIGHUP)
            wait_until(lambda host=host: "200" in host.ovs.vsctl(["get Port uplink0 trunks"]))
            host.wait_until_ready()
            wait_until(lambda host=host: host.ask("status")["flows"])
            assert host.ask("status")["trees"] == list(new.vlans)
            there.wait_for_more(5)
            back.wait_for_more(5)
        manage(managed, file, "--prune")
    assert (there.lost, back.lost) == (0, 0)
    assert {vlan for vlans in trunks(lab).values() for vlan in vlans.split()} == {"0", "200", "201"}


@needs_root
def test_over_tls_both_sides_must_be_signed_by_the_authority(lab, managed, tmp_path):
    authority, stranger = issue(tmp_path, "authority"), issue(tmp_path, "stranger")
    server, client = issue(tmp_path, "server", authority), issue(tmp_path, "client", authority)
    ovs, topology = OpenVSwitch(lab), tmp_path / "topology.yaml"
    topology.write_text(managed.read_text().replace(ovs.remote, "ssl:localhost:6640"))

    def credentials(identity, trusted=authority):
        own = f"--private-key={identity.key}", f"--certificate={identity.certificate}"
        return *own, f"--ca-cert={trusted.certificate}"

    listeners = "--remote=pssl:6640:127.0.0.1", f"--remote=p{ovs.remote}"
    command = ["ovsdb-server", str(ovs.directory / "conf.db"), *listeners, *credentials(server)]
    ovs.database.stop()
    ovs.database.start(command, ovs.namespace, ovs.environment)
    ovs.vsctl(["set Port s0p0 trunks=0"])
    attempt = partial(manage, topology, lab.directory / PLAN_FILE, namespace=ovs.namespace)
    assert "certificates" in attempt(*credentials(stranger), status=2)
    assert "certificates" in attempt(*credentials(client, stranger), status=2)
    assert trunks(lab)["s0p0"] == "0"
    assert "changed 1 ports" in attempt(*credentials(client))
    assert len(trunks(lab)["s0p0"].split()) == 3
