"""Draws docs/throughput.svg, the plot in docs/benchmarks.md: python -m benchmarks.plot"""

from functools import partial

from tests.support import CHECKOUT
from tpm.report.page import draw_svg
from tpm.report.plots import draw_timelines
from tpm.sim.experiment import Contender, Experiment
from tpm.sim.jobs import run_all
from tpm.topology import load_topology
from tpm.workload import NON_BLOCKING, load_workload

SCHEMES = NON_BLOCKING, "adaptive", "hedera-sa", "tpm", "pflbs", "dard", "ecmp"


def draw(figure, runs):
    draw_timelines(figure, runs)
    figure.axes[0].set_title("128 hosts of a simulated fat-tree, each sending to one other")


def main():
    experiment = Experiment(load_workload(load_topology("fattree:8", 10**9), "bijection", 40))
    jobs = [(experiment, Contender.parse(scheme), 0) for scheme in SCHEMES]
    runs = {run.scheme: [run] for run in run_all(jobs)}
    (CHECKOUT / "docs" / "throughput.svg").write_text(draw_svg(partial(draw, runs=runs)))


if __name__ == "__main__":
    main()
