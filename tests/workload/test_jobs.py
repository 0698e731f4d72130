"""Jobs that go in steps, from their transfers to their times in the simulator and under TCP."""

from collections import Counter
from itertools import permutations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.labs import lab_of
from tests.support import needs_root
from tpm.errors import InputError
from tpm.lab.load import Load
from tpm.lab.measuring import measure
from tpm.sim.experiment import Contender, Experiment
from tpm.topology import load_topology
from tpm.workload import load_workload, summarise
from tpm.workload.steps import Barriers, JobStep, step_times_s

FATTREE = load_topology("fattree:4", 10**9)
seeds = st.integers(0, 1000)


def steps_of(traffic, seed=0, topology=FATTREE):
    steps = {}
    for transfer in load_workload(topology, traffic, 1).transfers(seed):
        steps.setdefault(transfer.step, []).append((transfer.source, transfer.destination))
    return steps


def simulate(traffic, scheme, seed=0, duration_s=1):
    experiment = Experiment(load_workload(FATTREE, traffic, duration_s))
    return experiment.run(Contender.parse(scheme), seed)


def assert_each_step_waits_for_the_one_before(outcomes):
    ends_s = Counter()
    for outcome in outcomes:
        step = outcome.transfer.step
        ends_s[step] = max(ends_s[step], outcome.transfer.start_s + outcome.fct_s)
    for outcome in outcomes:
        job, number = outcome.transfer.step
        assert outcome.transfer.start_s >= ends_s[JobStep(job, number - 1)] - 1e-9


@given(seeds)
def test_a_ring_passes_through_every_host_and_is_the_same_in_every_step(seed):
    first, *others = steps_of("ring", seed).values()
    assert others == [first] * 29
    following, host, visited = dict(first), "h0", set()
    for _ in FATTREE.hosts:
        visited.add(host := following[host])
    assert visited == set(FATTREE.hosts)


@given(seeds)
def test_all_to_all_joins_each_pair_once_and_no_two_senders_share_a_receiver(seed):
    steps = steps_of("all-to-all", seed).values()
    assert Counter(pair for step in steps for pair in step) == Counter(
        permutations(FATTREE.hosts, 2)
    )
    assert all(len({destination for _, destination in step}) == 16 for step in steps)


@pytest.mark.parametrize(("source", "racks"), [("fattree:4", 3), ("leafspine:2,1,2", 1)])
def test_a_block_goes_to_three_other_hosts_in_as_many_other_racks_as_there_are(source, racks):
    topology = load_topology(source)
    steps = steps_of("replication:1MB,5", topology=topology)
    assert len(steps) == 5 * len(topology.hosts)
    for copies in steps.values():
        (writer,), replicas = map(set, zip(*copies, strict=True))
        assert len(replicas - {writer}) == 3
        assert len(set(map(topology.tor_of, replicas)) - {topology.tor_of(writer)}) == racks


def test_under_incast_all_others_answer_one_host():
    pairs = Counter(pair for step in steps_of("incast:64KiB,3").values() for pair in step)
    assert len({destination for _, destination in pairs}) == 1
    assert list(pairs.values()) == [3] * 15


@given(seeds)
def test_half_of_the_hosts_send_and_each_to_a_host_of_its_own(seed):
    (pairs,) = steps_of("bijection:half", seed).values()
    assert [len(set(hosts)) for hosts in zip(*pairs, strict=True)] == [8, 8]


def test_a_step_is_released_by_the_last_transfer_of_its_own_job():
    barriers = Barriers(
        [JobStep(0, 0), JobStep(0, 0), JobStep(1, 0), JobStep(0, 1), JobStep(1, 1), None]
    )
    assert [barriers.holds(place) for place in range(6)] == [False] * 3 + [True] * 2 + [False]
    assert [barriers.finish(place) for place in (0, 2, 1, 3, 5)] == [[], [4], [3], [], []]


def test_a_step_takes_as_long_as_its_slowest_transfer_and_an_unfinished_one_has_no_time():
    first, second = JobStep(0, 0), JobStep(0, 1)
    assert step_times_s([(first, 1), (first, 3), (second, 1), (second, None), (None, 9)]) == [3]


@pytest.mark.parametrize(
    ("traffic", "options", "complaint"),
    [
        ("ring:big", {}, "like ring:1MB,10"),
        ("ring:0", {}, "like ring:1MB,10"),
        ("incast:1MB,0", {}, "like incast:1MB,10"),
        ("incast:1MB,2,3", {}, "like incast:1MB,10"),
        ("ring:1MB,1000000", {}, "give fewer STEPS"),
        ("ring", {"sizes": "fixed:1000"}, "takes no --sizes"),
        ("replication", {}, "needs 4 hosts"),
    ],
)
def test_a_job_that_cannot_run_is_refused(traffic, options, complaint):
    with pytest.raises(InputError, match=complaint):
        load_workload(load_topology("star:3", 10**9), traffic, 1, **options)


@pytest.mark.parametrize(
    ("traffic", "step_s"), [("ring:125MB", 1), ("all-to-all:125MB", 1), ("incast:125MB,3", 15)]
)
def test_on_one_switch_a_simulated_step_takes_what_the_hosts_links_allow(traffic, step_s):
    (summary,) = summarise([simulate(traffic, "non-blocking")])
    assert (summary.mean_step_s, summary.unfinished) == (pytest.approx(step_s), 0)


@pytest.mark.parametrize("scheme", ["adaptive", "tpm", "dard"])
@pytest.mark.parametrize("kind", ["ring", "all-to-all", "replication", "incast"])
def test_simulated_steps_follow_each_other(kind, scheme):
    assert_each_step_waits_for_the_one_before(simulate(f"{kind}:10MB,4", scheme).outcomes)


def test_a_rings_collisions_last_under_ecmp_and_adaptive_resolves_them_for_good():
    def times_s(scheme):
        outcomes = simulate("ring:125MB,12", scheme).outcomes
        return step_times_s((outcome.transfer.step, outcome.fct_s) for outcome in outcomes)

    hashed, placed = times_s("ecmp"), times_s("adaptive")
    assert hashed == pytest.approx([hashed[0]] * 12) and hashed[0] >= 2 - 1e-9
    assert sum(placed) < 0.8 * sum(hashed)


@needs_root
def test_under_tcp_a_job_keeps_its_connections_and_runs_past_the_duration():
    with lab_of("leafspine:2,1,2", "ecmp", fabric="routed") as lab:
        transfers = load_workload(lab.topology, "all-to-all:20kB,6", 1).transfers(0)
        with Load(lab, transfers, seed=0) as load:
            load.run_until(60)
        assert load.delivered_bytes == 24 * 20_000
        assert list(Counter(each.source_port for each in load.connections).values()) == [2] * 12
        assert_each_step_waits_for_the_one_before(load.connections)

        transfers = load_workload(lab.topology, "incast:50kB,12", 1).transfers(0)
        run = measure(lab, transfers, duration_s=1, seed=1)
    (summary,) = summarise([run])
    assert summary.unfinished == 0
    assert summary.mean_step_s > 3 * 50_000 * 8 / 10e6
