"""The comparison of wide-area plans, in words and as a table."""

from collections.abc import Sequence

from tpm.report.tables import format_duration
from tpm.schemes.controller.wan.evaluation import Evaluation
from tpm.topology import Topology
from tpm.units import format_rate
from tpm.workload.demands import Demand

MAX_LINKS_SHOWN = 10

HEADINGS = (
    *("scheme", "mean latency", "spread", "busiest link", "its load"),
    *("flow entries", "group entries"),
)


def describe(topology: Topology, demands: Sequence[Demand], are_random: bool) -> str:
    offered = format_rate(sum(demand.rate_bps for demand in demands))
    how = ", at random rates" if are_random else ""
    return f"{topology.name}: {len(demands)} pairs send {offered} in all{how}"


def row(evaluation: Evaluation) -> list[object]:
    latency_s, spread = evaluation.mean_latency_s, evaluation.latency_spread
    busiest = evaluation.links[0]
    return [
        evaluation.scheme,
        "overloaded" if latency_s is None else format_duration(latency_s),
        None if spread is None else f"{spread:.1%}",
        f"{busiest.at} > {busiest.to}",
        f"{busiest.utilisation:.1%}",
        evaluation.flow_entries,
        evaluation.group_entries,
    ]


def overloads(evaluations: Sequence[Evaluation]) -> list[str]:
    lines = []
    for evaluation in evaluations:
        for link in evaluation.overloaded[:MAX_LINKS_SHOWN]:
            offered = f"{format_rate(link.load_bps)}, {link.utilisation:.0%} of its rate"
            lines.append(f"{evaluation.scheme}: {link.at} > {link.to} is overloaded with {offered}")
        if (more := len(evaluation.overloaded) - MAX_LINKS_SHOWN) > 0:
            lines.append(f"{evaluation.scheme}: so are {more} more, which --json and --report list")
    return lines
