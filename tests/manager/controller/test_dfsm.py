"""DFSM's plans on real switches."""

import re
import signal
import socket
from collections import defaultdict
from itertools import permutations

import pytest

from tests.manager.controller.rig import Stream, controlled, network
from tests.support import needs_root, tpmctl_json, wait_until
from tpm.lab.links import sent_bytes
from tpm.manager.controller.pipeline import Priority, TableId
from tpm.topology import Port

pytestmark = needs_root

FLOWS = 2000
LINKS = "AB AC BD BE CE CF DG EG EH FH GH"
"""A mesh of eight sites, in which distant sites have paths that part more than once."""
BUSY = dict.fromkeys(["AG", "AH", "BH", "CD", "DF", "EA"], "700M")


@pytest.fixture(scope="module")
def wan(tmp_path_factory):
    topology = network(LINKS, "ABCDEFGH", 10**9)
    declare(demands := tmp_path_factory.mktemp("wan") / "demands.csv", topology, {})
    # OVS takes up new rules in the background, and a loaded machine does so late.
    with controlled(topology, "dfsm:measure=false:drain_s=0.2", demands) as rig:
        yield rig


def declare(file, topology, rates):
    pairs = permutations(topology.switches, 2)
    rows = (f"{a},{b},{rates.get(a + b, '1M')}\n" for a, b in pairs)
    file.write_text("src,dst,rate\n" + "".join(rows))


def follow(rig, rates):
    """Declare other demands, and wait until what `tpmctl wan` plans for them is installed."""
    declare(demands := rig.lab.plan.demands, rig.topology, rates)
    plan = tpmctl_json("wan", rig.lab.topology_file, "--demands", demands)["results"][0]
    planned = {(h["src"], h["dst"], h["at"], h["to"]): h["share"] for h in plan["hops"]}
    rig.fabric.reload()

    def installed():
        return {
            (route["source"], route["destination"], hop["at"], hop["to"]): hop["share"]
            for route in rig.ask("routes")
            if route["kind"] == "pair"
            for hop in route["hops"]
        }

    wait_until(lambda: installed() == pytest.approx(planned))
    return plan


def test_all_pairs_reach_each_other(wan):
    assert wan.all_reach_each_other()


def test_the_switches_hold_as_many_entries_as_wan_reports(wan):
    plan = follow(wan, BUSY)
    rules = [
        rule for s in wan.topology.switches for rule in wan.rules(s, f"table={TableId.ROUTE:d}")
    ]
    groups = sum(wan.ofctl("dump-groups", s).count("group_id=") for s in wan.topology.switches)
    assert sum(f"priority={Priority.ROUTE:d}," in rule for rule in rules) == plan["flow_entries"]
    assert groups == plan["group_entries"] > 0


def test_a_split_that_returns_does_not_take_the_id_of_a_deleted_group(wan):
    def groups():
        dumps = {switch: wan.ofctl("dump-groups", switch) for switch in wan.topology.switches}
        return {(s, n) for s, dump in dumps.items() for n in re.findall(r"group_id=(\d+)", dump)}

    follow(wan, BUSY)
    first = groups()
    follow(wan, {})
    deleted = first - groups()
    follow(wan, BUSY)
    assert deleted
    assert groups().isdisjoint(deleted)


def test_flows_divide_as_planned_where_a_pair_splits_twice_in_a_row(wan):
    plan = follow(wan, BUSY)
    hops = [hop for hop in plan["hops"] if (hop["src"], hop["dst"]) == ("B", "H")]
    splits = [hop for hop in hops if hop["share"] < 1]
    assert {hop["to"] for hop in splits} & {hop["at"] for hop in splits}
    assert max(abs(hop["share"] - 0.5) for hop in splits) > 0.1

    source, destination = "b", "h"
    assert wan.reaches(source, destination)
    receiver = wan.open_socket(destination, socket.AF_INET, socket.SOCK_DGRAM)
    receiver.bind((wan.address(destination), 9))
    sender = wan.open_socket(source, socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_UDP)
    before = sent_bytes(wan.lab)
    for port in range(10_000, 10_000 + FLOWS):
        header = b"".join(field.to_bytes(2) for field in (port, 9, 1408, 0))
        sender.sendto(header + bytes(1400), (wan.address(destination), 0))
        receiver.recv(2048)
    after = sent_bytes(wan.lab)

    sent = defaultdict(dict)
    for hop in splits:
        port = Port(hop["at"], hop["port"])
        sent[hop["at"]][hop["port"]] = after[port] - before[port]
    shares = [sent[hop["at"]][hop["port"]] / sum(sent[hop["at"]].values()) for hop in splits]
    print([(hop["at"], hop["to"], hop["share"], n) for hop, n in zip(splits, shares, strict=True)])
    assert shares == pytest.approx([hop["share"] for hop in splits], abs=0.05)


def test_changing_the_plan_under_traffic_loses_no_ping(wan):
    follow(wan, {})
    pings = []
    for source, destination in map(str.lower, BUSY):
        assert wan.reaches(source, destination)
        command = "ping", "-i0.02", wan.address(destination)
        pings.append(wan.spawn(*command, host=source))
    moves = wan.ask("status")["moves"]
    follow(wan, BUSY)
    follow(wan, dict.fromkeys(["AB", "CE", "DG", "FH"], "950M"))
    follow(wan, {})
    assert wan.ask("status")["moves"] - moves > len(BUSY)
    for ping in pings:
        ping.send_signal(signal.SIGINT)
        answered = sorted(map(int, re.findall(r"icmp_seq=(\d+) ttl", ping.stdout.read())))
        assert answered == list(range(1, answered[-1] + 1))


def test_a_busy_pair_gains_a_path_and_outlives_a_link():
    def links():
        routes = (r for r in rig.ask("routes") if r.get("source") == "A")
        return {hop["at"] + hop["to"] for route in routes for hop in route["hops"]}

    with controlled(network("AB BD AC CD", "AD"), "dfsm:period_s=0.5") as rig:
        rig.settle()
        assert len(links()) == 2
        streams = [Stream(rig, "a", "d", 100_000) for _ in range(8)]
        wait_until(lambda: len(links()) == 4)
        rig.pull("B", "D")
        wait_until(lambda: links() == {"AC", "CD"})
        assert all(stream.arrives() for stream in streams)
