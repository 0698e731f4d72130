import random

from hypothesis import given
from hypothesis import strategies as st

from tpm.schemes.failures.hold_down import HoldDown
from tpm.schemes.failures.settings import GuardedSettings
from tpm.schemes.failures.tomography import Fault, Tomography
from tpm.topology import load_topology, shortest_paths

FAT_TREE = load_topology("fattree:4")
PATHS = [
    [str(port) for port in path.exits]
    for source in FAT_TREE.hosts[::2]
    for destination in FAT_TREE.hosts[::2]
    if source != destination
    for path in shortest_paths(FAT_TREE, source).to(destination)
]
TRUNKS = sorted({link for path in PATHS for link in path[1:-1]})


@given(st.sampled_from(TRUNKS), st.sampled_from(Fault), st.integers())
def test_the_failed_link_is_never_cleared_and_ends_as_the_only_suspect(failed, fault, seed):
    tomography, paths = Tomography(), random.Random(seed).sample(PATHS, len(PATHS))
    failing = next(path for path in paths if failed in path)
    for path in paths:
        if failed not in path:
            tomography.clear(2, path, fault)
        assert failing.index(failed) in tomography.suspects(failing, fault, since_s=1)
    assert tomography.suspects(failing, fault, since_s=1) == [failing.index(failed)]


def test_a_pass_clears_nothing_from_before_the_failure_or_of_another_fault():
    tomography = Tomography()
    tomography.clear(1, ["a"], Fault.LOSSY)
    tomography.clear(3, ["b"], Fault.DEAD)
    tomography.clear(3, ["c"], Fault.LOSSY)
    assert tomography.suspects(["a", "b", "c", None], Fault.LOSSY, since_s=2) == [0, 1, 3]
    assert tomography.suspects(["a", "b", "c"], Fault.DEAD, since_s=2) == [0]


def test_among_suspects_the_one_that_most_failing_paths_cross_is_blamed():
    tomography = Tomography()
    for link in "ab":
        tomography.accuse(1, link, Fault.LOSSY, "h0")
    assert tomography.most_accused(["a", "b"], Fault.LOSSY, since_s=0) is None
    tomography.accuse(1, "b", Fault.LOSSY, "h1")
    assert tomography.most_accused(["a", "b"], Fault.LOSSY, since_s=0) == 1


def test_each_relapse_doubles_the_hold_down_until_the_link_has_lasted():
    hold_down, now_s, holds_s = HoldDown(GuardedSettings(max_link_hold_s=10)), 0, []
    for working_s in (1, 1, 1, 1, 10, 0):
        holds_s.append(hold_down.hold_s(now_s, "link"))
        hold_down.note_repair(now_s, "link", holds_s[-1])
        now_s += working_s
    assert holds_s == [2, 4, 8, 10, 10, 2]
