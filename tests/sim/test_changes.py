from contextlib import suppress

from hypothesis import given
from hypothesis import strategies as st

from tpm.errors import InputError
from tpm.sim.changes import read_changes
from tpm.topology import load_topology

TOPOLOGY = load_topology("fattree:4", 10**9)


def test_hosts_know_a_rate_that_holds_from_the_start_and_nothing_else():
    topology, changes = read_changes(TOPOLOGY, ["a0, e0 = 5M", "a0,c0=2M@1.5", "a0,c1=down"])
    assert [link.rate_bps for link in topology.links if link.rate_bps != 10**9] == [5_000_000]
    assert [(c.at_s, c.alive, c.rate_bps) for c in changes] == [(1.5, True, 2e6), (0, False, None)]


@given(st.lists(st.sampled_from([*",=@- ", "e0", "a0", "down", "1", "M", "nan", "1e99"])))
def test_damaged_changes_are_read_or_refused(parts):
    with suppress(InputError):
        _, changes = read_changes(TOPOLOGY, ["e0,a0=" + "".join(parts), "".join(parts)])
        assert all(change.at_s >= 0 for change in changes)
