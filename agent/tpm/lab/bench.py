"""A benchmark: each scheme in its own lab under the same transfers, beside one large switch."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from tpm.lab import building
from tpm.lab.fabrics.base import fabric_type, make_plan
from tpm.lab.measuring import measure
from tpm.lab.plan import LabPlan
from tpm.topology import Link, Port, Topology
from tpm.workload import Run, Workload

ShowProgress = Callable[[str, float], None]
"""Takes the present step's name, and the share of the whole benchmark that is done."""


def bench(
    name: str,
    plans: Sequence[LabPlan],
    workload: Workload,
    seeds: Sequence[int],
    progress: ShowProgress = lambda step, share: None,
) -> list[Run]:
    """Run each plan with each seed, and likewise each non-blocking switch that they are held to.

    Those baselines run first, as they show whether the machine can fill the links at all.
    """
    stars: dict[str, LabPlan] = {}
    baselines: dict[str, str] = {}
    for plan in plans:
        label, fabric, scheme, routed = fabric_type(plan.fabric, plan.scheme.name).baseline(plan)
        stars[label] = make_plan(
            _star(plan.topology), scheme, fabric, mtu=plan.mtu, seed=plan.seed, routed=routed
        )
        baselines |= {label: label, str(plan.scheme): label}
    labs = stars | {str(plan.scheme): plan for plan in plans}

    runs: list[Run] = []
    for label, plan in labs.items():

        def report(step: str, part: float = 0.0, label: str = label) -> None:
            progress(f"{label}: {step}", (len(runs) + min(part, 1)) / len(labs) / len(seeds))

        with building.temporary(name, plan, report) as lab:
            for seed in seeds:

                def tick(now_s: float, seed: int = seed) -> None:
                    report(f"sending, seed {seed}", now_s / workload.duration_s)

                run = measure(lab, workload.transfers(seed), workload.duration_s, seed, tick)
                runs.append(replace(run, scheme=label, baseline=baselines[label]))
    return sorted(runs, key=lambda run: run.scheme in stars)


def _star(topology: Topology) -> Topology:
    """The same hosts, with the same links, on one switch."""
    switch = "-".join(["switch", max(topology.hosts, key=len)])  # longer than any host's name
    ports = (Port(host, number) for host in topology.hosts for number in topology.peers(host))
    links = tuple(
        Link(*port, switch, number, topology.link_at(port).rate_bps)
        for number, port in enumerate(ports)
    )
    return Topology(f"star:{len(topology.hosts)}", topology.hosts, (switch,), links)
