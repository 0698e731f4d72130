import pytest

from tests.sim.oracle import has_simgrid, ours_and_simgrids
from tests.sim.runs import RATE_BPS, moves, share, simulate
from tpm.schemes.base import Scheme, Settings
from tpm.schemes.events import Probe, ProbeLost
from tpm.schemes.paths import TopologyPaths
from tpm.schemes.registry import SCHEMES
from tpm.sim.changes import read_changes
from tpm.sim.clock import Delays
from tpm.sim.experiment import Contender, Experiment
from tpm.sim.jobs import run_all
from tpm.sim.simulation import Simulation
from tpm.topology import load_topology
from tpm.workload import Transfer, load_workload

GIGABIT_BYTES = RATE_BPS // 8
LAB_BPS = 10**7


@pytest.mark.skipif(not has_simgrid(), reason="python3-simgrid is not installed")
def test_completion_times_are_simgrids():
    topology, _ = read_changes(load_topology("fattree:4", RATE_BPS), ["a0,c0=300M"])
    ours, theirs = ours_and_simgrids(load_workload(topology, "random", 1, "lognormal:12,2", 0.7), 0)
    assert len(ours.fct_s) > 500
    assert ours.fct_s == pytest.approx(theirs.fct_s, rel=0.01)


def test_a_transfer_shares_its_receiver_and_goes_on_after_the_duration():
    run = simulate("ecmp", [("h0", "h8", 2 * GIGABIT_BYTES), ("h4", "h8", GIGABIT_BYTES, 1.0)], 2)
    assert [o.fct_s for o in run.outcomes] == pytest.approx([3, 2])
    assert [o.slowdown for o in run.outcomes] == pytest.approx([1.5, 2])


def test_the_non_blocking_bound_keeps_the_hosts_links_and_no_others():
    links = ["l0,s0=10M", "h0,l0=500M"]
    run = simulate("non-blocking", "stride:2", source="leafspine:2,1,2", links=links)
    assert run.throughput_bps == pytest.approx(3 * RATE_BPS)


def test_a_link_that_changes_rate_or_dies_holds_its_flows_back():
    links = ["l0,s0=500M@1", "l0,s0=down@2", "l0,s0=up@5"]
    flow = [("h0", "h1", 2 * GIGABIT_BYTES)]
    run = simulate("ecmp", flow, source="leafspine:2,1,1", links=links)
    assert run.outcomes[0].fct_s == pytest.approx(6)


def test_a_transfer_that_is_cut_off_is_reported_and_the_run_ends():
    flow = [("h0", "h1", 2 * GIGABIT_BYTES)]
    run = simulate("ecmp", flow, 2, "leafspine:2,1,1", links=["l0,s0=down@1"])
    assert run.outcomes[0].unfinished and run.outcomes[0].delivered_bytes == GIGABIT_BYTES
    assert "never finished" in run.notes[0]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_finishes_every_transfer(scheme):
    run = simulate(scheme, "random", 3, rate_bps=LAB_BPS, sizes="lognormal:11,1.5", load=0.3)
    assert run.outcomes and all(outcome.slowdown >= 0.999 for outcome in run.outcomes)


@pytest.mark.parametrize("scheme", ["pflbs", "tpm", "dard", "adaptive"])
def test_what_a_scheme_is_told_lets_it_beat_a_hash(scheme):
    options = {"duration_s": 8, "rate_bps": LAB_BPS}
    assert share(scheme, "bijection", **options) > share("ecmp", "bijection", **options) + 0.1


@pytest.mark.parametrize("scheme", ["pflbs", "tpm", "dard", "adaptive"])
def test_flows_leave_a_link_that_dies_unannounced(scheme):
    for spine in ("s0", "s1"):
        links = [f"l0,{spine}=down@2"]
        run = simulate(scheme, "stride:2", 8, "leafspine:2,2,2", links=links, rate_bps=LAB_BPS)
        assert moves(run) and all(o.delivered_bytes > LAB_BPS / 8 * 3 for o in run.outcomes)


class Witness(Scheme):
    """Probes its only path at every tick, and notes what it is shown."""

    def __init__(self, topology, host):
        super().__init__(TopologyPaths(topology, host), Settings(period_s=0.05), None)
        self.flows, self.heard = [], []

    def tick(self, now_s, flows):
        self.flows += [(now_s, flow.sent_bytes, flow.elephant) for flow in flows]
        return [Probe(self.candidates("l1")[0], timeout_s=0.3)]

    def hear(self, now_s, observation):
        self.heard.append((now_s, observation))
        return ()


def test_a_host_learns_things_as_late_as_the_agent_would():
    topology, (death,) = read_changes(load_topology("leafspine:2,1,1", RATE_BPS), ["s0,l1=down@4"])
    witness = Witness(topology, "h0")
    simulation = Simulation(topology, [witness], Delays(), seed=0)
    simulation.schedule(death)
    simulation.run(
        "", [Transfer("h0", "h1", 2 * GIGABIT_BYTES), Transfer("h0", "h1", None, 4.9)], 5
    )

    assert len({sent for at_s, sent, _ in witness.flows if at_s < 2}) <= 5  # twice a second
    links = [(at_s, o.links[0]) for at_s, o in witness.heard if not isinstance(o, ProbeLost)]
    assert {(k.utilisation, k.elephants, k.queue_bytes) for t, k in links if 1 < t < 2} == {
        (1, 1, 0)
    }
    assert {(k.utilisation, k.elephants) for t, k in links if 2.3 < t < 2.5} == {(0, 1)}
    assert {k.elephants for t, k in links if t > 2.51} == {0}
    assert 4.3 <= min(at_s for at_s, o in witness.heard if isinstance(o, ProbeLost)) < 4.36


def test_results_do_not_depend_on_the_number_of_processes():
    experiment = Experiment(load_workload(load_topology("fattree:4", RATE_BPS), "bijection", 3))
    jobs = [(experiment, Contender.parse("adaptive"), seed) for seed in (1, 2)]
    first, second = run_all(jobs, 1)
    assert [first, second] == list(run_all(jobs, 2))
    assert first.timeline != second.timeline
