import pytest

from tpm.workload import NON_BLOCKING, Outcome, Run, Transfer, summarise
from tpm.workload.results import confidence


def test_a_share_is_of_the_runs_own_baseline_with_the_same_seed():
    runs = [
        Run("ecmp", 0, 50, []),
        Run("ecmp", 1, 140, []),
        Run("mptcp", 0, 60, [], baseline="linux"),
        Run(NON_BLOCKING, 0, 100, []),
        Run(NON_BLOCKING, 1, 200, []),
        Run("linux", 0, 80, [], baseline="linux"),
    ]
    shares = [summary.share_of_non_blocking for summary in summarise(runs)]
    assert shares == pytest.approx([0.6, 0.75, 1, 1])


def test_unfinished_transfers_are_counted_and_endless_ones_are_not():
    outcomes = [
        Outcome(Transfer("a", "b", 1000), 1000, fct_s=2, ideal_fct_s=0.5, moves=1),
        Outcome(Transfer("a", "b", 10**7), 5),
        Outcome(Transfer("a", "b"), 5, moves=2),
    ]
    (summary,) = summarise([Run("ecmp", 0, 1, outcomes)])
    assert (summary.mean_fct_s, summary.unfinished, summary.path_moves) == (2, 1, 3)
    assert [(size.size_class, size.mean_slowdown) for size in summary.by_size] == [("small", 4)]


def test_confidence_follows_students_t():
    assert confidence([1]) is None
    assert confidence([1, 2, 3, 4, 5]) == pytest.approx(1.963, abs=0.001)
    assert confidence(range(21)) == pytest.approx(2.824, abs=0.002)
