"""The bridge datapath on Debian's kernel and Open vSwitch: python -m benchmarks.bridge_guest

Two agents in the guest of tests/vm each own a bridge, and one cable joins them. The figures are
shares of the same bridges under OVS's NORMAL action. The guest's clock counts instructions.
Its one slow CPU runs both agents too, so each figure is taken again with those stopped.
"""

import tempfile
from pathlib import Path

import typer

from tests.vm import image
from tests.vm.bridges import bridges_in
from tests.vm.guest import booted


def main(schemes: str = "tpm,adaptive", rounds: int = 15):
    with (
        tempfile.TemporaryDirectory() as directory,
        booted(image.build(Path(directory)), Path(directory)) as guest,
    ):
        for scheme in schemes.split(","):
            with bridges_in(guest, scheme) as bridges:
                running = bridges.measure(rounds)
                bridges.stop_agents()
                stopped = bridges.measure(rounds)
                bridges.make_plain()
                plain = bridges.measure(rounds)
            for name, rate in plain.items():
                print(
                    f"{scheme}, {name}: {running[name] / rate:.2f} of {rate}, "
                    f"and {stopped[name] / rate:.2f} with the agents stopped",
                    flush=True,
                )


if __name__ == "__main__":
    typer.run(main)
