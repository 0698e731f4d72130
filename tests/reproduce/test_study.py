import pytest

from tpm.reproduce.study import Claim


@pytest.mark.parametrize(
    ("ours", "verdict"),
    [
        (-0.1, "does not hold"),
        (0.0, "does not hold"),
        (0.1, "smaller"),
        (0.28, "holds"),
        (0.5, "larger"),
    ],
)
def test_a_gain_is_judged_against_the_claim(ours, verdict):
    assert Claim.of("", "", [ours], "share").against(0.3).verdict == verdict


def test_anything_within_a_claimed_range_holds():
    claim = Claim.of("", "", [0.6, 0.7], "share").against(0.21, up_to=0.72)
    assert (claim.claimed, claim.verdict) == ("21% to 72%", "holds")
