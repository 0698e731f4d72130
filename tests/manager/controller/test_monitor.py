import pytest

from tpm.manager.controller.monitor import Counter, Monitor, Snapshot
from tpm.topology import Port


@pytest.mark.parametrize(
    ("old", "new", "rate_bps"),
    [
        (Counter(1000, 10), Counter(6000, 15), 8000),
        (None, Counter(1000, 2), 4000),
        (Counter(9000, 10), Counter(1000, 1), 8000),
        (Counter(9000, 10), Counter(1000, 15), 1600),
        (Counter(9000, None), Counter(1000, None), 1600),
    ],
    ids=["steady", "new", "made again", "cleared", "cleared, with no age"],
)
def test_a_rate_comes_from_the_two_latest_snapshots(old, new, rate_bps):
    monitor = Monitor()
    for sequence, counter in enumerate([Counter(77, 1), old, new]):
        ports = {0: counter} if counter else {}
        monitor.record("A", Snapshot(sequence, 5.0 * sequence, {}, {}, ports))
    assert [snapshot.sequence for snapshot in monitor.snapshots["A"]] == [1, 2]
    assert monitor.measurement().loads_bps == {Port("A", 0): rate_bps}
