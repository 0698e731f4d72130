"""The overlay datapath on Debian's kernel and Open vSwitch, in the guest of tests/vm.

checksums   steer a million shapes of packet through Geneve, and count the checksum errors
cost        throughput and new flows with the tc programs, over those without
bonds       two elephants over a bond, over one member's rate; then a member fails
"""

import argparse
import tempfile
from collections import Counter
from pathlib import Path

from tests.vm import image
from tests.vm.guest import booted
from tests.vm.overlay import BONDS, ENDPOINTS, overlay_in

PARTS, FLOWS = 8, 11
"""Each flow sends 8 kinds of packet in 1,441 lengths."""
COST_ROUNDS = 5
"""The flows of more would overflow the guest's conntrack table."""


def checksums(overlay):
    overlay.cable_directly()
    total = Counter()
    for part in range(PARTS):
        version = 6 if part % 2 else 4
        overlay.tunnel(version)
        found = overlay.guest.run_module(
            "sweep", ENDPOINTS[version][1], 2000 + part * FLOWS, FLOWS, 1
        )
        assert found.pop("steered")
        total.update(found)
        print(f"after IPv{version}:", dict(total), flush=True)


def cost(overlay):
    overlay.cable_directly()
    overlay.tunnel(4)
    for name, rates in overlay.guest.run_module("cost", COST_ROUNDS).items():
        shares = (f"{state} {rate / rates['without']:.3f}" for state, rate in rates.items())
        print(f"{name}: {rates}, or", ", ".join(shares), flush=True)


def bonds(overlay):
    for policy, vlan, version in BONDS:
        overlay.cable_to_router(policy, vlan)
        overlay.tunnel(version)
        overlay.start_agents()
        with overlay.elephants(2):
            overlay.guest.run("sleep 5")  # as `tpmctl bench` does
            share = overlay.cables_filled(5)
            began_s = overlay.silence("cable0")
            overlay.wait_until(lambda: overlay.elephants_cables() == ["cable1"] * 2)
            left_s = overlay.clock_s() - began_s
        print(f"{policy}, VLAN {vlan}, IPv{version}: {share:.2f}; left within {left_s:.1f} s")


def main():
    benchmarks = {each.__name__: each for each in (checksums, cost, bonds)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="+", choices=benchmarks)
    names = parser.parse_args().names
    with tempfile.TemporaryDirectory() as directory:
        built = image.build(Path(directory))
        with booted(built, Path(directory)) as guest:
            for name in names:
                with overlay_in(guest) as overlay:
                    benchmarks[name](overlay)


if __name__ == "__main__":
    main()
