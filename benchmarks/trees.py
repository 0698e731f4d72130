"""What the search for VLAN trees finds on each family of topologies, and how long it takes."""

import sys
import time

from tpm.cli.output import print_table
from tpm.schemes.trees.evolution import EvolutionSettings
from tpm.schemes.trees.planning import make_plan
from tpm.topology import load_topology

TOPOLOGIES = [
    *(f"fattree:{k}" for k in range(4, 17, 2)),
    *("leafspine:4,2,2", "leafspine:32,8,4", "threetier", "clos:4,4", "clos:8,8"),
    *("jellyfish:20,4,8,2", "jellyfish:20,4,16", "jellyfish:30,6,20", "jellyfish:40,6,20,2"),
    *("jellyfish:50,4,25", "jellyfish:50,8,50,2"),
]


def measure(name: str, plain_start: bool) -> list[object]:
    topology, began_s = load_topology(name), time.perf_counter()
    _, cover = make_plan(topology, search=EvolutionSettings(plain_start=plain_start))
    figures = (
        f"{cover.coverage:.3f}",
        f"{cover.stretch:.3f}",
        f"{time.perf_counter() - began_s:.1f}",
    )
    return [name, len(cover.trees), *figures]


if __name__ == "__main__":
    names = [word for word in sys.argv[1:] if word != "--plain-start"] or TOPOLOGIES
    rows = (measure(name, "--plain-start" in sys.argv) for name in names)
    print_table(["topology", "trees", "coverage", "stretch", "seconds"], rows)
